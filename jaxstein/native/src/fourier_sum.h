// Fourier sums at many strikes, as fourier_sum.py describes them.
#pragma once

#include "arrays.h"

namespace {

// The points are cut into blocks, and taken in pairs around a block's centre. A pair shares its cosine and
// sine.
constexpr int PAIRS = 16, BLOCK = 2 * PAIRS;

// The sum and the difference of a pair of terms.
struct alignas(16) Pair {
  double even_re, even_im, odd_re, odd_im;
};

INLINE int64_t blocks_in(int64_t points) { return (points + BLOCK - 1) / BLOCK; }

// `term(k)` is the kth real number of the terms.
template <class Term>
INLINE Pair pair_at(uint64_t pair, Term term) {
  const uint64_t centre = pair / PAIRS * BLOCK + PAIRS, d = pair % PAIRS;
  const uint64_t after = 2 * (centre + d), before = 2 * (centre - 1 - d);
  return {term(after) + term(before), term(after + 1) + term(before + 1), term(after) - term(before),
          term(after + 1) - term(before + 1)};
}

INLINE void fold(const double* terms, int64_t points, Pair* pairs) {
  const int64_t whole = points / BLOCK * PAIRS;
  for_each(whole, [&](int64_t pair) { pairs[pair] = pair_at(pair, [&](int64_t k) { return terms[k]; }); });
  for_each(points % BLOCK ? PAIRS : 0, [&](int64_t d) {
    pairs[whole + d] = pair_at(whole + d, [&](int64_t k) { return k < 2 * points ? terms[k] : 0; });
  });
}

// The waves of one vector of angles.
struct Waves {
  Mask outside;
  Complex offsets[PAIRS];      // exp(iθ(d + ½))
  Complex to_centre, to_next;  // exp(−iθ·PAIRS) and its square

  void aim_at(Real angle) {
    outside = abs(angle) >= PI;
    offsets[0] = cis(angle / 2);
    // Squaring doubles a turn's error, so every other one is found anew.
    const Complex one = offsets[0] * offsets[0], four = cis(angle * 4.0);
    const Complex turns[] = {one, one * one, four, four * four};
    UNROLLED for (int d = 1; d < PAIRS; d++) {
      const int power = (d >= 2) + (d >= 4) + (d >= 8);
      offsets[d] = offsets[d - (1 << power)] * turns[power];
    }
    to_centre = cis(angle * double(-PAIRS));
    to_next = to_centre * to_centre;
  }
};

// Horner's rule over the blocks, for N vectors of angles that share each load of a term.
template <int N>
INLINE void sum_blocks(const Pair* pairs, int64_t blocks, const Waves* waves, Real* sums) {
  Complex total[N] = {};
  for (const Pair* block = pairs + blocks * PAIRS; block > pairs;) {
    block -= PAIRS;
    Complex even[N] = {}, odd[N] = {};
    UNROLLED_TWICE_OR_MORE for (int d = 0; d < PAIRS; d++) for (int v = 0; v < N; v++) {
      const Complex wave = waves[v].offsets[d];
      even[v] += {wave.re * block[d].even_re, wave.re * block[d].even_im};
      odd[v] += {wave.im * block[d].odd_re, wave.im * block[d].odd_im};
    }
    for (int v = 0; v < N; v++)
      total[v] = total[v] * waves[v].to_next + Complex{even[v].re + odd[v].im, even[v].im - odd[v].re};
  }
  for (int v = 0; v < N; v++) sums[v] += waves[v].outside ? Real{} : (total[v] * waves[v].to_centre).re;
}

// Midpoint rules whose terms follow each other in one vector.
struct Bands {
  int64_t count, strikes;
  const int64_t* sizes;
  const double* angles;  // [count, strikes]

  Bands(const Job& job, Task task)
      : count(job.count_size),
        strikes(last_axis(job, 1)),
        sizes(job.counts),
        angles(shared_by_run(job, task, 1)) {}
};

// At N vectors of strikes from `start` on. Each vector of terms has been folded into `each` pairs.
template <int N>
INLINE void sum_bands(const Vectors& vectors, const Bands& bands, const Pair* pairs, int64_t each,
                      int64_t start) {
  const int64_t left = bands.strikes - start;
  Real sums[MOST_VECTORS][N];
  for (int r = 0; r < vectors.count; r++)
    for (int v = 0; v < N; v++) sums[r][v] = Real{};
  for (int64_t band = 0; band < bands.count; pairs += blocks_in(bands.sizes[band++]) * PAIRS) {
    Waves waves[N];
    UNROLLED_ON_GPU for (int v = 0; v < N; v++) {
      waves[v].aim_at(load(bands.angles + band * bands.strikes + start + v * LANES, left - v * LANES));
    }
    if (!any(!waves[0].outside) && !any(!waves[N - 1].outside)) continue;
    for (int r = 0; r < vectors.count; r++)
      sum_blocks<N>(pairs + r * each, blocks_in(bands.sizes[band]), waves, sums[r]);
  }
  for (int r = 0; r < vectors.count; r++)
    for (int v = 0; v < N; v++) store(sums[r][v], vectors.to[r] + start + v * LANES, left - v * LANES);
}

// A lane is a strike.
INLINE void fourier_sum(const Job& job, Task task) {
  const Vectors vectors(job, task);
  const Bands bands(job, task);
  int64_t each = 0;
  for (int64_t band = 0; band < bands.count; band++) each += blocks_in(bands.sizes[band]) * PAIRS;
  Pair* pairs = allocate<Pair>(vectors.count * each);
  for (int64_t band = 0, point = 0, pair = 0; band < bands.count; band++) {
    for (int r = 0; r < vectors.count; r++)
      fold(vectors.from[r] + 2 * point, bands.sizes[band], pairs + r * each + pair);
    point += bands.sizes[band], pair += blocks_in(bands.sizes[band]) * PAIRS;
  }
  for (int64_t start = 0; start < bands.strikes; start += 2 * LANES) {
    if (bands.strikes - start > LANES)
      sum_bands<2>(vectors, bands, pairs, each, start);
    else
      sum_bands<1>(vectors, bands, pairs, each, start);
  }
}

// Σ weight·exp(−iθ(j + ½)) over the angles, for each j. Here a lane is a point.
INLINE void sum_waves(const double* weights, const double* angles, int64_t count, int64_t points,
                      double* to) {
  constexpr int WIDTH = BLOCK / LANES;
  const int64_t blocks = blocks_in(points);
  Complex* sums = allocate_for_lanes<Complex>(blocks * WIDTH);
  for (int64_t i = 0; i < blocks * WIDTH; i++) sums[i] = Complex{};
  const Real first_points = lane_numbers() + 0.5;
  for (int64_t k = 0; k < count; k++) {
    if (weights[k] == 0 || angles[k] >= PI || angles[k] <= -PI) continue;
    Complex offsets[WIDTH], turn = cis(splat(-LANES * angles[k])), start = Complex{} + weights[k];
    offsets[0] = cis(first_points * -angles[k]);
    for (int done = 1; done < WIDTH; done *= 2, turn = turn * turn)
      for (int v = 0; v < done; v++) offsets[done + v] = offsets[v] * turn;
    for (Complex* sum = sums; sum < sums + blocks * WIDTH; start = start * turn)
      for (int v = 0; v < WIDTH; v++) add_product(*sum++, start, offsets[v]);
  }
  for (int64_t at = 0; at < points; at += LANES) store(sums[at / LANES], to + 2 * at, points - at);
}

// The transpose of `fourier_sum`.
INLINE void waves(const Job& job, Task task) {
  const Vectors vectors(job, task);
  const Bands bands(job, task);
  for (int r = 0; r < vectors.count; r++)
    for (int64_t band = 0, point = 0; band < bands.count; point += bands.sizes[band++])
      sum_waves(vectors.from[r], bands.angles + band * bands.strikes, bands.strikes, bands.sizes[band],
                vectors.to[r] + 2 * point);
}

// Re Σⱼ fⱼ·exp(−i·yⱼ·k) at each k.
INLINE void uneven_sum(const Job& job, Task task) {
  const Vectors vectors(job, task);
  const double *y = shared_by_run(job, task, 1), *k = shared_by_run(job, task, 2);
  const int64_t points = last_axis(job, 1), count = last_axis(job, 2);
  constexpr int WIDTH = 4;
  Complex* turns = allocate_for_lanes<Complex>(points);
  for (int64_t start = 0; start < count; start += LANES) {
    const Real at = load(k + start, count - start);
    for (int64_t j = 0; j < points; j++) turns[j] = cis(at * y[j]);
    for (int r = 0; r < vectors.count; r += WIDTH) {
      const double* terms[WIDTH];
      for (int v = 0; v < WIDTH; v++) terms[v] = vectors.from[r + v < vectors.count ? r + v : r];
      Real re[WIDTH] = {}, im[WIDTH] = {};
      for (int64_t j = 0; j < points; j++)
        for (int v = 0; v < WIDTH; v++) {
          re[v] += turns[j].re * terms[v][2 * j];
          im[v] += turns[j].im * terms[v][2 * j + 1];
        }
      UNROLLED for (int v = 0; v < WIDTH; v++) if (r + v < vectors.count)
          store(re[v] + im[v], vectors.to[r + v] + start, count - start);
    }
  }
}

}  // namespace
