// The fractional kernel on Legendre polynomials, and its slopes. transform/legendre/projection.py and
// resolvent.py explain it.
#pragma once

#include "arrays.h"
#include "dual.h"

namespace {

// The constants of transform/legendre/projection.py, in its order.
struct FractionalTables {
  int64_t n, level_count, terms, samples, times, contour_nodes;
  const int64_t* levels;
  const double *series, *sampling, *grid, *to_gauss, *overlaps, *contour;
};

// From the six arrays that start at `series`. The job's first counts are the levels.
INLINE FractionalTables fractional_tables(const Job& job, const Item& item, int series, int level_count) {
  const int sampling = series + 1, grid = series + 2, contour = series + 5;
  return {job.counts[level_count - 1],
          level_count,
          last_axis(job, series, 1),
          last_axis(job, sampling, 1),
          last_axis(job, grid),
          last_axis(job, contour),
          job.counts,
          item[series],
          item[sampling],
          item[grid],
          item[grid + 1],
          item[grid + 2],
          item[contour]};
}

// Where each field of a `Projection` starts in one vector of them all.
struct FractionalLayout {
  int64_t scales, kappa, weights, corner, matrices, traces, symbols, step, lost, end;

  explicit FractionalLayout(const FractionalTables& t)
      : scales(0),
        kappa(2),
        weights(3),
        corner(weights + t.level_count),
        matrices(corner + 4),
        traces(matrices + 2 * t.n * t.n),
        symbols(traces + 3 * t.level_count),
        step(symbols + 3 * t.samples * t.level_count),
        lost(step + t.n),
        end(lost + t.level_count) {}
};

INLINE void copy(const double* from, int64_t count, double* to) {
  for_each(count, [&](int64_t i) { to[i] = from[i]; });
}

// to[j] = Σᵢ weights[i]·table[i, j]
INLINE void combine(const double* weights, int64_t rows, const double* table, int64_t columns, double* to) {
  constexpr int WIDTH = 4;
  int64_t at = 0;
  for (; at + WIDTH * LANES <= columns; at += WIDTH * LANES) {
    Real sums[WIDTH] = {};
    for (int64_t i = 0; i < rows; i++)
      for (int v = 0; v < WIDTH; v++)
        sums[v] += load(table + i * columns + at + v * LANES, LANES) * weights[i];
    for (int v = 0; v < WIDTH; v++) store(sums[v], to + at + v * LANES, LANES);
  }
  for_each(columns - at, [&](int64_t j) {
    double sum = 0;
    for (int64_t i = 0; i < rows; i++) sum += table[i * columns + at + j] * weights[i];
    to[at + j] = sum;
  });
}

template <int D>
class Fractional {
  using Number = Dual<D>;
  using Array = Duals<D>;

 public:
  // `memory` has room for `size(tables)` numbers.
  Fractional(const FractionalTables& tables, double* memory)
      : t(tables),
        n(t.n),
        at(t),
        k{memory, size(t) / (1 + D)},
        c(k + n * n),
        out(c + (n * n + 1)),
        spare(out) {}

  static int64_t size(const FractionalTables& t) {
    const int64_t results = FractionalLayout(t).end,
                  spare = t.n * t.n + t.times + 2 * (t.n + t.contour_nodes);
    const int64_t larger = results > spare ? results : spare;
    return (1 + D) * (2 * t.n * t.n + 1 + (larger > t.terms ? larger : t.terms));
  }

  // The fields of the last projection one after the other, and their slopes.
  const Array& results() const { return out; }

  // Of the mean reversion, given that times T^α.
  static Number share_moved(const Number& reversion) {
    const Number x = (reversion * -1 - WEAK) * (1 / (STRONG - WEAK));
    const Number ramp = x.part[0][0] < 0 ? Number(0.0) : x.part[0][0] > 1 ? Number(1.0) : x;
    return ramp * ramp * ramp * ((ramp * 6 - 15.0) * ramp + 10.0);
  }

  // The slopes are in the first D of H, the mean reversion and the maturity.
  void project(double hurst, double given_reversion, double given_maturity) {
    const Number reversion = variable(given_reversion, 1), maturity = variable(given_maturity, 2);
    alpha = variable(hurst + 0.5, 0);
    if (hurst != plain_hurst) sum_series();
    plain_hurst = hurst;
    squared_norm = Number(1.0) / (alpha * (alpha * 4 - 2.0));
    step_variance = Number(1.0) / ((alpha * 2 + 1.0) * (alpha + 1.0) * (alpha + 1.0));
    const Number log_maturity = log(maturity), power = exp(alpha * log_maturity), scale = power * c[n * n];
    const Number share = share_moved(reversion * power), kappa = reversion * share;
    if (t.times > 0 && kappa.part[0][0] < 0) damp(kappa * power);

    out.put(at.scales, scale);
    out.put(at.scales + 1, scale * scale);
    out.put(at.kappa, kappa);
    for (int i = 0; i < 4; i++) out.put(at.corner + i, k[i / 2 * n + i % 2]);
    put_matrices();
    put_levels(scale, scale * exp(log_maturity * 0.5));
    put_samples(power, kappa, share);
  }

 private:
  static constexpr double WEAK = 8, STRONG = 14, RADIUS = 0.55;

  const FractionalTables& t;
  const int64_t n;
  const FractionalLayout at;
  const Array k, c, out, spare;  // 1/Γ(α) follows c. `spare` is done with before `out` is written.
  Number alpha, squared_norm, step_variance;
  double plain_hurst = not_a_number();  // whose matrices k and c hold, unless they have been damped

  static Number variable(double value, int direction) {
    Number x(value);
    if (direction < D) x.part[(1 + direction) % (1 + D)] = splat(1);
    return x;
  }

  void sum_series() {
    const Number x = (alpha - 1.0) * (1 / RADIUS);
    Number before = x, now = 1.0;
    for (int64_t term = 0; term < t.terms; term++) {
      spare.put(term, now);
      const Number next = x * now * 2 - before;
      before = now, now = next;
    }
    for (int d = 0; d <= D; d++)
      combine(spare.data + d * k.stride, d < 2 ? t.terms : 0, t.series, 2 * n * n + 1, k.data + d * k.stride);
  }

  // 2 Re z and |z|² for z = (iω)^−α, each over |1 − κz|², with 2κ|z|² less in the first.
  struct Symbol {
    Number real, squared, kept;
  };

  static Symbol damped_symbol(const Number& modulus, const Number& cosine, const Number& kappa) {
    const Number real = modulus * cosine * 2, squared = modulus * modulus;
    const Number kept = Number(1.0) / (Number(1.0) - kappa * (real - kappa * squared));
    return {(real - kappa * squared * 2) * kept, squared * kept, kept};
  }

  Number cosine_of_symbol() const {
    Number sine, cosine;
    sincos(alpha * (PI / 2), &sine, &cosine);
    return cosine;
  }

  // c = factor·c + sign·kkᵀ
  void add_square(const Number& factor, double sign) {
    const Array transposed = spare;
    for (int64_t i = 0; i < n; i++)
      for_each(n, [&](int64_t j) {
        for (int d = 0; d <= D; d++)
          transposed.data[d * k.stride + i * n + j] = k.data[d * k.stride + j * n + i];
      });
    for (int64_t i = 0; i < n; i++)
      for (int64_t j = 0; j < n; j += LANES) {
        Number sum;
        for (int64_t m = 0; m < n; m++) sum += k[i * n + m] * transposed.get(m * n + j, n - j);
        c.put(i * n + j, c.get(i * n + j, n - j) * factor + sum * sign, n - j);
      }
  }

  // E(α, α) and E(α, α + 1) at x, by the inverse Laplace transform on a contour where z^α = re + i·im.
  void mittag_leffler(const Array& re, const Array& im, const Number& x, Number* values) const {
    values[0] = values[1] = Number();
    for (int64_t j = 0; j < t.contour_nodes; j++) {
      const Number gap = re[j] - x, over = Number(1.0) / (gap * gap + im[j] * im[j]);
      UNROLLED_ON_GPU for (int which = 0; which < 2; which++) {
        const double* weight = t.contour + 2 * ((1 + which) * t.contour_nodes + j);
        values[which] += (gap * weight[0] + im[j] * weight[1]) * over;
      }
    }
  }

  void damp(const Number& strength) {
    plain_hurst = not_a_number();
    const Array step = spare + n * n, at_gauss = step + t.times, re = at_gauss + 2 * n,
                im = re + t.contour_nodes;
    for (int64_t j = 0; j < t.contour_nodes; j += LANES) {
      const int64_t left = t.contour_nodes - j;
      const Complex log_z = load_complex(t.contour + 2 * j, left);
      const Number modulus = exp(alpha * log_z.re);
      Number sine, cosine;
      sincos(alpha * log_z.im, &sine, &cosine);
      re.put(j, cosine * modulus, left);
      im.put(j, sine * modulus, left);
    }
    Number at_zero[2], values[2];
    mittag_leffler(re, im, Number(), at_zero);
    const Number over_first = Number(1.0) / at_zero[0], over_second = Number(1.0) / (at_zero[1] * alpha);

    const double *log_t = t.grid, *weights = t.grid + t.times;
    Number change;
    for (int64_t i = 0; i < t.times; i += LANES) {
      const Real log_time = load(log_t + i, t.times - i), time = exp(log_time);
      const Number power = exp(alpha * log_time), kernel = power * (1 / time);
      mittag_leffler(re, im, strength * power, values);
      step.put(i, power * values[1] * over_second, t.times - i);
      const Number ratio = values[0] * over_first;
      change +=
          kernel * kernel * (ratio * ratio - 1.0) * ((1 - time) * load_or_zero(weights + i, t.times - i));
    }
    squared_norm += total(change);

    add_square(Number(1.0), -1);
    for (int d = 0; d <= D; d++) {
      combine(step.data + d * k.stride, t.times, t.to_gauss, 2 * n, at_gauss.data + d * k.stride);
      combine(at_gauss.data + d * k.stride, 2 * n, t.overlaps, n * n, k.data + d * k.stride);
    }
    add_square(damped_symbol(exp(alpha * -log(splat(2.0 * double(n)))), cosine_of_symbol(), strength).kept,
               1);

    Number spread;
    for (int64_t i = 0; i < t.times; i += LANES) {
      const Number gap = step.get(i, t.times - i) - k[0];
      spread += gap * gap * load_or_zero(weights + i, t.times - i);
    }
    step_variance = total(spread);
  }

  void put_matrices() {
    for (int d = 0; d <= D; d++) {
      const double* from = k.data + d * k.stride;
      double* to = out.data + d * k.stride + at.matrices;
      for (int64_t i = 0; i < n; i++)
        for_each(n, [&](int64_t j) { to[i * n + j] = from[i * n + j] + from[j * n + i]; });
      copy(from + n * n, n * n, to + n * n);
    }
  }

  // The first column of k holds the coordinates of the step response.
  void put_levels(const Number& scale, const Number& step_scale) {
    for (int64_t i = 0; i < n; i++) out.put(at.step + i, k[i * n] * step_scale);
    const Array s = out + at.matrices;
    for (int64_t level = 0; level < t.level_count; level++) {
      const int64_t size = t.levels[level];
      Number of_s, of_c, squares, energy;
      for (int64_t i = 0; i < size; i++) {
        of_s += s[i * n + i], of_c += c[i * n + i];
        if (i > 0) energy += k[i * n] * k[i * n];
        for (int64_t j = 0; j < size; j += LANES) {
          const Number entries = s.get(i * n + j, size - j);
          squares += entries * entries;
        }
      }
      out.put(at.traces + level, of_s * scale);
      out.put(at.traces + t.level_count + level, (squared_norm - of_c) * scale * scale);
      out.put(at.traces + 2 * t.level_count + level, (squared_norm * 2 - total(squares)) * scale * scale);
      out.put(at.lost + level, (step_variance - energy) * step_scale * step_scale);
    }
    Number gain;
    if (t.level_count == 2) {
      gain = Number(1.0) / (exp(alpha * (3 * log(splat(double(n) / double(t.levels[0]))))) - 1.0);
      out.put(at.weights, gain * -1);
    }
    out.put(at.weights + t.level_count - 1, gain + 1.0);
  }

  // The rows of the samples are log ωT, and the counts with none of the share and with all of it.
  void put_samples(const Number& power, const Number& kappa, const Number& share) {
    const int64_t count = t.samples * t.level_count;
    const Number cosine = cosine_of_symbol();
    for (int64_t i = 0; i < count; i += LANES) {
      const auto row = [&](int64_t number) { return load(t.sampling + number * count + i, count - i); };
      const Symbol symbol = damped_symbol(power * exp(alpha * -row(0)), cosine, kappa);
      out.put(at.symbols + i, symbol.real, count - i);
      out.put(at.symbols + count + i, symbol.squared, count - i);
      out.put(at.symbols + 2 * count + i, share * (row(2) - row(1)) + row(1), count - i);
    }
  }
};

// There is one run, and a unit is an item. Neighbours with one H share some of the work.
template <int D>
INLINE void fractional(const Job& job, Task task) {
  enum { GIVEN, TABLES, FIRST_RESULT = 7, SLOPES = 18 };
  const FractionalTables tables = fractional_tables(job, Item(job, task.first), TABLES, job.count_size);
  Fractional<D> kernel(tables, allocate<double>(Fractional<D>::size(tables)));
  const Duals<D> results = kernel.results();
  for (int64_t number = task.first; number < task.last; number++) {
    const Item item(job, number);
    kernel.project(item[GIVEN][0], item[GIVEN][1], item[GIVEN][2]);
    int64_t size = 0;
    for (int field = FIRST_RESULT; field < SLOPES; size += job.arrays[field++].size)
      copy(results.data + size, job.arrays[field].size, item[field]);
    for (int d = 0; d < D; d++) copy(results.data + (1 + d) * results.stride, size, item[SLOPES] + d * size);
  }
}

}  // namespace
