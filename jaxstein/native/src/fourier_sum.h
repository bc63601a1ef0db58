// Fourier sums at many strikes, as fourier_sum.py describes them.
#pragma once

#include "arrays.h"
#include "routines.h"

namespace {

using namespace jaxstein;

// The points are cut into blocks, and taken in pairs around a block's centre. A pair shares its cosine and
// sine.
constexpr int PAIRS = 16, BLOCK = 2 * PAIRS;

// The sum and the difference of a pair of terms.
struct Pair {
  double even_re, even_im, odd_re, odd_im;
};

INLINE void fold(const double* terms, int64_t points, Pair* pairs) {
  double padded[2 * BLOCK];
  for (int64_t start = 0; start < points; start += BLOCK) {
    const double* block = terms + 2 * start;
    if (points - start < BLOCK) {
      for (int k = 0; k < 2 * BLOCK; k++) padded[k] = k < 2 * (points - start) ? block[k] : 0;
      block = padded;
    }
    for (int d = 0; d < PAIRS; d++) {
      const double *after = block + 2 * (PAIRS + d), *before = block + 2 * (PAIRS - 1 - d);
      *pairs++ = {after[0] + before[0], after[1] + before[1], after[0] - before[0], after[1] - before[1]};
    }
  }
}

// The waves of one vector of angles.
struct Waves {
  Mask outside;
  Complex offsets[PAIRS];      // exp(iθ(d + ½))
  Complex to_centre, to_next;  // exp(−iθ·PAIRS) and its square

  void aim_at(Real angle) {
    outside = abs(angle) >= PI;
    offsets[0] = cis(angle / 2);
    for (int done = 1; done < PAIRS; done *= 2) {
      const Complex turn = cis(angle * double(done));
      for (int d = 0; d < done; d++) offsets[done + d] = offsets[d] * turn;
    }
    to_centre = cis(angle * double(-PAIRS));
    to_next = cis(angle * double(-BLOCK));
  }
};

// Horner's rule over the blocks, for N vectors of angles that share each load of a term.
template <int N>
INLINE void sum_blocks(const Pair* pairs, int64_t blocks, const Waves* waves, Real* sums) {
  Complex total[N] = {};
  for (const Pair* block = pairs + blocks * PAIRS; block > pairs;) {
    block -= PAIRS;
    Complex even[N] = {}, odd[N] = {};
#pragma GCC unroll 2
    for (int d = 0; d < PAIRS; d++)
      for (int v = 0; v < N; v++) {
        const Complex wave = waves[v].offsets[d];
        even[v] += {wave.re * block[d].even_re, wave.re * block[d].even_im};
        odd[v] += {wave.im * block[d].odd_re, wave.im * block[d].odd_im};
      }
    for (int v = 0; v < N; v++)
      total[v] = total[v] * waves[v].to_next + Complex{even[v].re + odd[v].im, even[v].im - odd[v].re};
  }
  for (int v = 0; v < N; v++) sums[v] += waves[v].outside ? Real{} : (total[v] * waves[v].to_centre).re;
}

INLINE int64_t blocks_in(int64_t points) { return (points + BLOCK - 1) / BLOCK; }

void fourier_sum(const Vectors& vectors, const Bands& bands, Allocate allocate) {
  int64_t each = 0;
  for (int64_t band = 0; band < bands.count; band++) each += blocks_in(bands.sizes[band]) * PAIRS;
  Pair* pairs = static_cast<Pair*>(allocate(vectors.count * each * int64_t(sizeof(Pair))));
  for (int64_t band = 0, point = 0, pair = 0; band < bands.count; band++) {
    for (int r = 0; r < vectors.count; r++)
      fold(vectors.from[r] + 2 * point, bands.sizes[band], pairs + r * each + pair);
    point += bands.sizes[band], pair += blocks_in(bands.sizes[band]) * PAIRS;
  }
  for (int64_t start = 0; start < bands.strikes; start += 2 * LANES) {
    const int64_t left = bands.strikes - start;
    const int width = left > LANES ? 2 : 1;
    Real sums[MOST_VECTORS][2];
    for (int r = 0; r < vectors.count; r++) sums[r][0] = sums[r][1] = Real{};
    for (int64_t band = 0, pair = 0; band < bands.count; pair += blocks_in(bands.sizes[band++]) * PAIRS) {
      Waves waves[2];
      for (int v = 0; v < width; v++)
        waves[v].aim_at(load(bands.angles + band * bands.strikes + start + v * LANES, left - v * LANES));
      if (!any(!waves[0].outside) && !any(!waves[width - 1].outside)) continue;
      for (int r = 0; r < vectors.count; r++) {
        if (width == 2)
          sum_blocks<2>(pairs + r * each + pair, blocks_in(bands.sizes[band]), waves, sums[r]);
        else
          sum_blocks<1>(pairs + r * each + pair, blocks_in(bands.sizes[band]), waves, sums[r]);
      }
    }
    for (int r = 0; r < vectors.count; r++)
      for (int v = 0; v < width; v++) store(sums[r][v], vectors.to[r] + start + v * LANES, left - v * LANES);
  }
}

// Σ weight·exp(−iθ(j + ½)) over the angles, for each j. Here a lane is a point.
INLINE void sum_waves(const double* weights, const double* angles, int64_t count, int64_t points, double* to,
                      Allocate allocate) {
  constexpr int WIDTH = BLOCK / LANES;
  const int64_t blocks = blocks_in(points);
  Complex* sums = static_cast<Complex*>(allocate(blocks * WIDTH * int64_t(sizeof(Complex))));
  for (int64_t i = 0; i < blocks * WIDTH; i++) sums[i] = Complex{};
  Real first_points = {};
  for (int lane = 0; lane < LANES; lane++) first_points[lane] = lane + 0.5;
  for (int64_t k = 0; k < count; k++) {
    if (weights[k] == 0 || __builtin_fabs(angles[k]) >= PI) continue;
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
void waves(const Vectors& vectors, const Bands& bands, Allocate allocate) {
  for (int r = 0; r < vectors.count; r++)
    for (int64_t band = 0, point = 0; band < bands.count; point += bands.sizes[band++])
      sum_waves(vectors.from[r], bands.angles + band * bands.strikes, bands.strikes, bands.sizes[band],
                vectors.to[r] + 2 * point, allocate);
}

// Re Σⱼ fⱼ·exp(−i·yⱼ·k) at each k.
void uneven_sum(const Vectors& vectors, const double* y, int64_t points, const double* k, int64_t count,
                Allocate allocate) {
  constexpr int WIDTH = 4;
  Complex* turns = static_cast<Complex*>(allocate(points * int64_t(sizeof(Complex))));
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
