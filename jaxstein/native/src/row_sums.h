// The end of a row: the sums at its strikes, and from them what engine/smile.py makes of raw prices.
#pragma once

#include "black.h"
#include "row_terms.h"

namespace {

// Strikes whose waves are held at once. A GPU's shared memory holds those of one warp.
constexpr int TILE = LANES == 32 ? 32 : 256;

// A lane is a strike.
template <bool SLOPES>
class RowSums {
  // For each vector of strikes: exp(iθ(d + ½)), the wave at the block's centre, and the step to the next.
  enum { AT_CENTRE = PAIRS, TO_NEXT, WAVES };

 public:
  RowSums(const RowTables& tables, Arena& arena)
      : t(tables),
        results(SLOPES ? t.numbers : 1),
        most_vectors(int(((t.strikes < TILE ? t.strikes : TILE) + LANES - 1) / LANES)),
        integrand(t, arena),
        waves(arena.take_for_lanes<Complex>(t.is_graded() ? BLOCK : WAVES * most_vectors)),
        sums(arena.take_for_lanes<Real>((results + 2) * most_vectors)) {}

  void set(const RowModel& model, const Line& line, const AtNodes& at_nodes) {
    integrand.set(model, line, at_nodes);
  }

  // The tile of strikes from `start` on.
  void price(const RowModel& model, const Item& item, int64_t start) {
    const int size = int(t.strikes - start < TILE ? t.strikes - start : TILE);
    const double* given = item[LOG_STRIKES] + start;
    double* const found[] = {item[VALUE] + start, item[NOISE] + start, item[SIDE] + start};
    double* in_numbers = SLOPES ? item[IN_NUMBERS] + start : nullptr;
    // Padding repeats one strike at the end of a row.
    int count = size;
    while (count > 1 && given[count - 2] == given[size - 1]) count--;
    if (!model.is_skipped()) {
      vectors = (count + LANES - 1) / LANES;
      for (int v = 0; v < vectors; v++) log_strikes()[v] = load(given + v * LANES, count - v * LANES);
      integrate(model);
      for (int v = 0; v < vectors; v++) finish(model, v, found, in_numbers, count - v * LANES);
    }
    const auto pad = [&](double* row) {
      const int first = model.is_skipped() ? 0 : count;
      const Real last = splat(first ? row[first - 1] : 0);
      for (int at = first; at < size; at += LANES) store(last, row + at, size - at);
    };
    UNROLLED for (int k = 0; k < 3; k++) pad(found[k]);
    for (int number = 0; SLOPES && number < t.numbers; number++) pad(in_numbers + number * t.strikes);
  }

 private:
  const RowTables& t;
  const int results, most_vectors;
  Integrand<SLOPES> integrand;
  Complex* waves;
  Real* sums;
  int vectors = 0;

  Real* sums_of(int result) const { return sums + result * most_vectors; }
  Real* noise() const { return sums_of(results); }
  Real* log_strikes() const { return sums_of(results + 1); }

  void integrate(const RowModel& model) {
    for (int result = 0; result <= results; result++)
      for (int v = 0; v < vectors; v++) sums_of(result)[v] = Real{};
    for (int number = 0, start = 0; number < t.bands; number++) {
      const Band band = integrand.band(number);
      const int size = int(t.band_sizes[number]);
      for (int v = 0; !t.is_graded() && v < vectors; v++) aim(angle(band, v), waves + v * WAVES);
      typename Integrand<SLOPES>::Noise found = {};
      for (const int end = start + size; start < end; start += BLOCK) {
        // Only the first band ends with the line, and so is cut off.
        integrand.find_terms(band, start, number == 0 && start + BLOCK == end, found);
        t.is_graded() ? add_unevenly() : add_evenly();
      }
      add_noise(band, size, found, model.laws > 0);
    }
  }

  Real angle(const Band& band, int v) const { return (log_strikes()[v] - band.centre) * band.step; }

  static void aim(Real angle, Complex* to) {
    Waves aimed;
    aimed.aim_at(angle);
    UNROLLED for (int d = 0; d < PAIRS; d++) to[d] = aimed.offsets[d];
    to[AT_CENTRE] = scaled(aimed.to_centre, aimed.outside ? Real{} : splat(1)), to[TO_NEXT] = aimed.to_next;
  }

  // Terms at equal distances from the centre share a cosine and a sine, so they are folded first.
  void add_evenly() const {
    for (double* terms = integrand.terms.data; terms < integrand.terms.real(results); terms += BLOCK)
      for (int d = 0; d < PAIRS; d += LANES) {
        const Real after = load(terms + d, PAIRS - d), before = load(terms + PAIRS + d, PAIRS - d);
        store(after + before, terms + d, PAIRS - d);
        store(after - before, terms + PAIRS + d, PAIRS - d);
      }
    int v = 0;
    // A GPU has too few registers for two.
    for (; LANES < 32 && v + 2 <= vectors; v += 2) add_pairs<2>(v);
    for (; v < vectors; v++) add_pairs<1>(v);
  }

  template <int N>
  void add_pairs(int first) const {
    int result = 0;
    for (; SLOPES && result + 3 <= results; result += 3) add_pairs<N, 3>(first, result);
    for (; result < results; result++) add_pairs<N, 1>(first, result);
    for (Complex* own = waves + first * WAVES; own < waves + (first + N) * WAVES; own += WAVES)
      own[AT_CENTRE] = own[AT_CENTRE] * own[TO_NEXT];
  }

  // For N vectors of strikes and R results, which share their loads.
  template <int N, int R>
  void add_pairs(int first, int result) const {
    const Complex* own = waves + first * WAVES;
    Real even_re[R][N] = {}, even_im[R][N] = {}, odd_re[R][N] = {}, odd_im[R][N] = {};
    UNROLLED_TWICE_OR_MORE for (int d = 0; d < PAIRS; d++) UNROLLED for (int r = 0; r < R; r++) {
      const double *re = integrand.terms.real(result + r) + d, *im = re + BLOCK;
      UNROLLED for (int v = 0; v < N; v++) {
        const Complex wave = own[v * WAVES + d];
        even_re[r][v] += wave.re * re[0], even_im[r][v] += wave.re * im[0];
        odd_re[r][v] += wave.im * re[PAIRS], odd_im[r][v] += wave.im * im[PAIRS];
      }
    }
    UNROLLED for (int r = 0; r < R; r++) UNROLLED for (int v = 0; v < N; v++) {
      const Complex block = {even_re[r][v] + odd_im[r][v], even_im[r][v] - odd_re[r][v]};
      sums_of(result + r)[first + v] += (block * own[v * WAVES + AT_CENTRE]).re;
    }
  }

  void add_unevenly() const {
    for (int v = 0; v < vectors; v++) {
      for (int j = 0; j < BLOCK; j++) waves[j] = cis(log_strikes()[v] * integrand.terms.y[j]);
      for (int result = 0; result < results; result++) {
        const double *re = integrand.terms.real(result), *im = integrand.terms.imaginary(result);
        Real parts[4] = {};
        for (int j = 0; j < BLOCK; j += 2) UNROLLED for (int k = 0; k < 2; k++) {
            parts[2 * k] += waves[j + k].re * re[j + k];
            parts[2 * k + 1] += waves[j + k].im * im[j + k];
          }
        sums_of(result)[v] += (parts[0] + parts[1]) + (parts[2] + parts[3]);
      }
    }
  }

  // `Integrand._noise`
  void add_noise(const Band& band, int size, const typename Integrand<SLOPES>::Noise& found,
                 bool has_jumps) const {
    constexpr double CANCELLING = 8;
    const Real level = sum_over_lanes(found.level),
               truncation = sum_over_lanes(found.truncation) * double(size);
    const Real at_half_period = abs(sum_over_lanes(found.at_half_period));
    for (int v = 0; v < vectors; v++) {
      const Real turn = t.is_graded() ? Real{} : abs(angle(band, v));
      Real power = at_most(turn * (1 / PI), 1);
      for (int doubling = 0; doubling < 3; doubling++) power *= power;
      const Real cancelling = has_jumps ? 1 + turn * (size / CANCELLING) : splat(1);
      noise()[v] += level + truncation / cancelling + 2 * at_half_period * power;
    }
  }

  // `settled`, and perhaps `implied`
  void finish(const RowModel& model, int v, double* const* found, double* in_numbers, int left) const {
    constexpr double LEAST_NOISE = 1.2213386697554620e-77, RESOLUTION = 30;
    const Real x = -abs(log_strikes()[v]), bound = exp(x / 2);
    const Real raw = sums[v] + black_price(x, splat(root(integrand.variance)));
    Real error = raw == raw ? at_least(noise()[v], LEAST_NOISE) : raw, side = {};
    const Mask lost = raw <= error;
    const Real ratio = error / raw, kept = 1 - ratio * ratio, faded = lost ? Real{} : raw * kept * kept;
    const Real of_fading = model.laws ? splat(1) : lost ? Real{} : kept * (4 - 3 * kept);
    Real value = faded > bound ? bound : faded, slope = faded > bound ? Real{} : of_fading;
    if (t.constants[RowTables::INVERTS] != 0) {
      const Real price = value, least = RESOLUTION * error, margin = least > bound / 4 ? bound / 4 : least;
      const Real most = bound * (1 - 8 * EPSILON) - margin;
      const Mask is_resolved = (price > least) & (bound - price > least),
                 low = price<margin, high = price> most;
      value = deviation(x, low ? margin : high ? most : price);
      const Real per_vega = 1 / at_least(exp(log_vega(x, value)), 0x1p-1022);
      slope = (low | high) ? Real{} : slope * per_vega;
      side = is_resolved ? Real{} : splat(1) - (low ? splat(2) : Real{});
      error *= is_resolved ? per_vega : Real{};
    }
    const int at = v * LANES;
    store(value, found[0] + at, left), store(error, found[1] + at, left), store(side, found[2] + at, left);
    if (!SLOPES) return;
    Real in_log_time = {};
    for (int number = 1; number < t.numbers; number++) {
      const Real own = sums_of(number)[v] * slope;
      store(own, in_numbers + number * t.strikes + at, left);
      in_log_time += own * (model.v[number] * power_of_time(model, number));
    }
    store(in_log_time * (1 / model.maturity()), in_numbers + at, left);
  }

  // A model at T has the prices of one at a year, whose numbers are its own times these powers of T.
  static double power_of_time(const RowModel& model, int number) {
    const double alpha = model.hurst() + 0.5;
    if (number >= model.first_law) return (number - model.first_law) % 2 ? 0 : 1;
    if (number >= model.kappa_at) return number == model.kappa_at + 2 ? 0 : alpha;
    if (number == RowModel::HURST || !model.has_drift()) return 0;
    return number == RowModel::CURVE ? 0.5 : alpha + 0.5;
  }
};

// On a GPU, with a warp for each tile of a row's strikes.
template <bool SLOPES>
INLINE void row_sums(const Job& job, Task task) {
  const RowTables t(job);
  const int64_t parts = (t.strikes + TILE - 1) / TILE;
  const Item item(job, task.first / parts);
  const RowModel model(t, item[NUMBERS]);
  const Workspace workspace(job, item, t, SLOPES);
  auto sums = with_memory([&](Arena& arena) { return RowSums<SLOPES>(t, arena); });
  if (!model.is_skipped()) sums.set(model, *workspace.line, workspace.at_nodes);
  sums.price(model, item, task.first % parts * TILE);
}

}  // namespace
