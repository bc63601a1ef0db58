// A row's terms of Lewis's integral, and their noise: `Integrand` and `Graded.smile`, up to their sums.
#pragma once

#include "fourier_sum.h"
#include "row_model.h"

namespace {

// The terms of one block of points. Result 0 is the value, and any other its slope in that number. The half
// after the block's centre comes first, and each half runs outwards from there.
struct BlockOfTerms {
  double *y, *data;

  double* real(int result) const { return data + 2 * result * BLOCK; }
  double* imaginary(int result) const { return real(result) + BLOCK; }
};

struct Band {
  double step, centre;
};

// A lane is a point.
template <bool SLOPES>
class Integrand {
  enum PointRow { PLACE, WINDOW, EDGE, SIGN };
  // Vectors of points that go through a series together, which keeps the multipliers busy.
  static constexpr int ACROSS = BLOCK / LANES < 4 ? BLOCK / LANES : 4;

 public:
  const BlockOfTerms terms;
  double variance = 0;  // Black's

  Integrand(const RowTables& tables, Arena& arena)
      : terms{arena.take<double>(BLOCK), arena.take<double>(2 * BLOCK * (SLOPES ? tables.numbers : 1))},
        t(tables),
        model(t, nullptr),
        interpolated(SLOPES ? model.first_law : 1),
        whole((t.nodes + LANES - 1) / LANES * LANES),
        heights(arena.take<double>(3 * whole)),
        rates(arena.take<double>(2 * whole)),
        series(arena.take<double>(2 * t.nodes * interpolated)) {}

  void set(const RowModel& given, const Line& given_line, const AtNodes& at_nodes) {
    model = given, line = given_line, over_top = 1 / quarter(splat(line.cutoff / line.width))[0];
    for (int at = 0; at < t.nodes; at += LANES) {
      const Real node = load(t.at_nodes + at, t.nodes - at), y = height_of(line, node),
                 over = 1 / (y * y + 0.25);
      store(y, heights + at, LANES), store(over, heights + whole + at, LANES),
          store(over / node, heights + 2 * whole + at, LANES);
    }
    for (int result = interpolated - 1; result >= 0; result--) find_series(at_nodes, result);
    // Written out, since GCC 12 vectorises a loop over these four wrongly.
    const double *re = series + t.nodes - 2, *im = re + t.nodes;
    rate_error = root(re[0] * re[0] + re[1] * re[1] + im[0] * im[0] + im[1] * im[1]);
    double farthest_centre = 0;
    for (int number = 0; number < t.bands; number++) {
      const double centre = band(number).centre;
      farthest_centre = larger(farthest_centre, centre * centre);
    }
    const double least = 2 * t.constants[RowTables::DECAY] / (line.cutoff * line.cutoff);
    variance = larger(-2 * rates[0], least) + smaller(farthest_centre, 1);
  }

  // With `centres`.
  Band band(int number) const {
    constexpr double MIDDLE = 10;
    if (t.is_graded()) return {line.step, 0};
    Band found = {line.cutoff * t.constants[RowTables::FIRST_STEP + number], 0};
    for (int k = 0; k < model.laws; k++) {
      const Law law = model.law(k);
      found.centre +=
          model.maturity() * law.rate * law.at({splat(0.5), splat(MIDDLE * found.step)}).in_u.re[0];
    }
    return found;
  }

  // Over the blocks of a band, each lane's sums.
  struct Noise {
    Real level, at_half_period, truncation;
  };

  // Of the block from this point on. `is_last` in its band.
  void find_terms(const Band& own, int start, bool is_last, Noise& noise) const {
    for (int first = 0; first < BLOCK; first += ACROSS * LANES) {
      Point points[ACROSS];
      Real x[ACROSS];
      UNROLLED for (int v = 0; v < ACROSS; v++) {
        const int at = start + first + v * LANES;
        const Real place = of_points(PLACE, at);
        points[v] = t.is_graded() ? graded_point(own.step, place)
                                  : Point{place * own.step, of_points(WINDOW, at) * own.step};
        x[v] = quarter(points[v].y * (1 / line.width)) * over_top;
      }
      Complex rate[1][ACROSS], lost[ACROSS];
      sum_series<1>(0, x, rate);
      put_values(own, points, rate[0], start, first, is_last, noise, lost);
      if (!SLOPES) continue;
      int result = 1;
      for (; result + 2 <= interpolated; result += 2) put_slopes<2>(result, x, rate[0], lost, first);
      if (result < interpolated) put_slopes<1>(result, x, rate[0], lost, first);
    }
  }

 private:
  const RowTables& t;
  RowModel model;
  const int interpolated, whole;  // the second is the nodes, in whole vectors
  double* heights;                // y at the nodes, and the factors of the real and the imaginary part
  double *rates, *series;         // real parts, and then imaginary ones over x
  Line line = {};
  double over_top = 0, rate_error = 0;

  Real of_points(int row, int at) const { return load(t.at_points + row * t.points + at, LANES); }

  // `normalised_log_transform`, `rate_on_line` and `chebyshev_series`
  void find_series(const AtNodes& at_nodes, int result) const {
    const double *re = at_nodes.real(result), *im = at_nodes.imaginary(result);
    const double at_zero = re[t.nodes], at_one = re[t.nodes + 1];
    for (int at = 0; at < t.nodes; at += LANES) {
      const auto own = [&](int row) { return load(heights + row * whole + at, LANES); };
      const int left = t.nodes + 2 - at;
      store((load(re + at, left) - (at_zero + at_one) / 2) * own(1), rates + at, LANES);
      store((load(im + at, left) - own(0) * (at_one - at_zero)) * own(2), rates + whole + at, LANES);
    }
    for (int at = 0; at < t.nodes; at += LANES) {
      // The last vector overlaps the one before, so that it is whole.
      const int from = at + LANES <= t.nodes || t.nodes < LANES ? at : t.nodes - LANES, left = t.nodes - from;
      Complex sum = {};
      for (int i = 0; i < t.nodes; i++) {
        const Real weights = load(t.at_nodes + (1 + i) * t.nodes + from, left);
        sum += {weights * rates[i], weights * rates[whole + i]};
      }
      store(sum.re, series + 2 * result * t.nodes + from, left);
      store(sum.im, series + (2 * result + 1) * t.nodes + from, left);
    }
  }

  // For R results from the first on. The terms are T₀, T₂, T₄ and so on.
  template <int R>
  void sum_series(int first, const Real* x, Complex (*sums)[ACROSS]) const {
    const double* own = series + 2 * first * t.nodes;
    Real factor[ACROSS], now[ACROSS], before[ACROSS], re[R][ACROSS] = {}, im[R][ACROSS] = {};
    UNROLLED for (int v = 0; v < ACROSS; v++) now[v] = splat(1), before[v] = 2 * x[v] * x[v] - 1,
                                              factor[v] = 2 * before[v];
    UNROLLED_TWICE_OR_MORE for (int j = 0; j < t.nodes; j++) {
      UNROLLED for (int v = 0; v < ACROSS; v++) {
        UNROLLED for (int r = 0; r < R; r++) {
          re[r][v] += now[v] * own[2 * r * t.nodes + j];
          im[r][v] += now[v] * own[(2 * r + 1) * t.nodes + j];
        }
        const Real next = factor[v] * now[v] - before[v];
        before[v] = now[v], now[v] = next;
      }
    }
    UNROLLED for (int r = 0; r < R; r++) UNROLLED for (int v = 0; v < ACROSS; v++)
        sums[r][v] = {re[r][v], im[r][v] * x[v]};
  }

  void put(int result, int at, Complex term) const {
    store(term.re, terms.real(result) + at, LANES);
    store(term.im, terms.imaginary(result) + at, LANES);
  }

  // `jump_term`. The slopes in its numbers are left in the places of their terms.
  void add_jumps(const Point* points, int at, Complex* logarithm) const {
    for (int k = 0; k < model.laws; k++) {
      const Law law = model.law(k);
      const double time = model.maturity();
      UNROLLED for (int v = 0; v < ACROSS; v++) {
        const Law::Term term = law.at({splat(0.5), points[v].y});
        logarithm[v] += term.value * (law.rate * time);
        if (!SLOPES) continue;
        put(model.first_law + 2 * k, at + v * LANES, term.value * time);
        put(model.first_law + 2 * k + 1, at + v * LANES, term.in_mean * (law.sign * law.rate * time));
      }
    }
  }

  // Also the slopes in the jumps' numbers, and each term's in the rate.
  void put_values(const Band& own, const Point* points, const Complex* rate, int start, int first,
                  bool is_last, Noise& noise, Complex* in_rate) const {
    constexpr double ROUNDINGS = 4, NEGLIGIBLE = -60;
    Real weight[ACROSS], share[ACROSS], modulus[ACROSS], black[ACROSS] = {};
    Complex logarithm[ACROSS], lost[ACROSS], control[ACROSS] = {};
    Mask has_black = {};
    UNROLLED for (int v = 0; v < ACROSS; v++) {
      weight[v] = points[v].y * points[v].y + 0.25, share[v] = points[v].step / (PI * weight[v]);
      logarithm[v] = {at_most(rate[v].re * weight[v], 0), rate[v].im * weight[v] - own.centre * points[v].y};
      has_black |= -variance / 2 * weight[v] > NEGLIGIBLE;
    }
    add_jumps(points, first, logarithm);
    UNROLLED for (int v = 0; v < ACROSS; v++) modulus[v] = exp(logarithm[v].re);
    UNROLLED for (int v = 0; v < ACROSS; v++) lost[v] = scaled(cis(logarithm[v].im), -modulus[v] * share[v]);
    if (any(has_black)) {
      UNROLLED for (int v = 0; v < ACROSS; v++) control[v].re = black[v] = exp(-variance / 2 * weight[v]);
      if (own.centre != 0)
        UNROLLED for (int v = 0; v < ACROSS; v++) control[v] =
            scaled(cis(-own.centre * points[v].y), black[v]);
    }
    UNROLLED for (int v = 0; v < ACROSS; v++) {
      const int at = first + v * LANES;
      const Complex term = lost[v] + scaled(control[v], share[v]);
      put(0, at, term);
      store(points[v].y, terms.y + at, LANES);
      in_rate[v] = scaled(lost[v], weight[v]);
      for (int result = model.first_law; SLOPES && result < t.numbers; result++)
        put(result, at,
            lost[v] *
                Complex{load(terms.real(result) + at, LANES), load(terms.imaginary(result) + at, LANES)});

      noise.level += modulus[v] * abs(share[v]) * (rate_error * weight[v] + ROUNDINGS * EPSILON) +
                     of_points(EDGE, start + at) * (abs(term.re) + abs(term.im));
      noise.at_half_period += of_points(SIGN, start + at) * term.im;
      if (!is_last || at >= PAIRS || at + LANES < PAIRS) continue;
      const Real left_out = t.is_graded() ? modulus[v] * (1 / t.constants[RowTables::DECAY])
                                          : (modulus[v] + black[v]) / (2 - log(modulus[v] + 1e-30));
      noise.truncation = lane_numbers() == double(PAIRS - 1 - at) ? left_out * abs(share[v]) : Real{};
    }
  }

  template <int R>
  void put_slopes(int first, const Real* x, const Complex* rate, const Complex* in_rate, int at) const {
    Complex slopes[R][ACROSS];
    sum_series<R>(first, x, slopes);
    UNROLLED for (int r = 0; r < R; r++) UNROLLED for (int v = 0; v < ACROSS; v++) {
      put(first + r, at + v * LANES,
          in_rate[v] * Complex{rate[v].re > 0 ? Real{} : slopes[r][v].re, slopes[r][v].im});
    }
  }
};

}  // namespace
