// `Real` on a CPU: a vector of LANES doubles, with its elementary functions. They need no C library.
//
// This is compiled once for each instruction set, so nothing in it may be visible to the linker.
#pragma once

#include "routines.h"

#define INLINE static inline __attribute__((always_inline))
// Small arrays stay in registers only if the loops over them are gone early.
#define UNROLLED _Pragma("GCC unroll 32")
#define UNROLLED_TWICE_OR_MORE _Pragma("GCC unroll 2")
#define UNROLLED_ON_GPU

namespace {

typedef double Real __attribute__((vector_size(8 * LANES)));
typedef decltype(Real{} < Real{}) Mask;
typedef uint64_t Bits __attribute__((vector_size(8 * LANES)));

constexpr double PI = 3.14159265358979323846, LOG_TWO = 0.69314718055994530942;
// Adding it rounds a number to a whole one, and leaves that in the lowest bits.
constexpr double ROUNDER = 0x1.8p52;
constexpr int MOST_VECTORS = jaxstein::Job::VECTORS_PER_TASK;

// Several threads of a GPU may share a lane's work. Here one does it all.
constexpr int TEAM = 1;
INLINE int member() { return 0; }
INLINE void wait_for_team() {}
INLINE Real sum_over_team(Real x) { return x; }

INLINE double not_a_number() { return __builtin_nan(""); }
INLINE Real splat(double x) { return x - Real{}; }
INLINE Real abs(Real x) { return Real(Bits(x) & (~uint64_t{0} >> 1)); }
// Both keep a NaN in x.
INLINE Real at_least(Real x, double low) { return x < low ? splat(low) : x; }
INLINE Real at_most(Real x, double high) { return x > high ? splat(high) : x; }

// Into every lane, by halves.
template <class Vector, class Combine>
INLINE Vector across_lanes(Vector x, Combine combine) {
  UNROLLED for (int gap = LANES / 2; gap > 0; gap /= 2) {
    Vector partner;
    UNROLLED for (int lane = 0; lane < LANES; lane++) partner[lane] = x[lane ^ gap];
    x = combine(x, partner);
  }
  return x;
}

INLINE bool any(Mask mask) {
  return across_lanes(mask, [](Mask x, Mask y) { return x | y; })[0];
}

INLINE Real sum_over_lanes(Real x) {
  return across_lanes(x, [](Real x, Real y) { return x + y; });
}

INLINE Real lane_numbers() {
  Real x = {};
  for (int lane = 0; lane < LANES; lane++) x[lane] = lane;
  return x;
}

// For steps that do not depend on each other. A GPU shares them among its lanes.
template <class Work>
INLINE void for_each(int64_t count, Work work) {
  for (int64_t index = 0; index < count; index++) work(index);
}

// Valid until the next allocation of either kind. This one is for numbers that all lanes share.
template <class T>
INLINE T* allocate(int64_t count) {
  return static_cast<T*>(jaxstein::working_memory(count * int64_t(sizeof(T))));
}

// Of an array of a type that is made of `Real`: its whole length, and where this thread's part starts.
INLINE int64_t for_all_lanes(int64_t count) { return count; }
INLINE int64_t own_lanes_start(int64_t) { return 0; }
INLINE void require_room(bool) {}

INLINE Real sqrt(Real x) {
  for (int lane = 0; lane < LANES; lane++) x[lane] = __builtin_sqrt(x[lane]);
  return x;
}

// `count` numbers that lie `stride` apart. Spare lanes repeat the last.
INLINE Real load(const double* from, int64_t count, int stride = 1) {
  Real x = {};
  if (count >= LANES && stride == 1) {
    __builtin_memcpy(&x, from, sizeof x);
  } else if (count >= LANES) {
    for (int lane = 0; lane < LANES; lane++) x[lane] = from[lane * stride];
  } else {
    for (int lane = 0; lane < LANES; lane++) x[lane] = from[(lane < count ? lane : count - 1) * stride];
  }
  return x;
}

INLINE Real load_or_zero(const double* from, int64_t count) {
  if (count >= LANES) return load(from, LANES);
  Real x = {};
  for (int lane = 0; lane < count; lane++) x[lane] = from[lane];
  return x;
}

INLINE void store(Real x, double* to, int64_t count, int stride = 1) {
  if (count >= LANES && stride == 1) {
    __builtin_memcpy(to, &x, sizeof x);
  } else {
    for (int lane = 0; lane < LANES && lane < count; lane++) to[lane * stride] = x[lane];
  }
}

INLINE void store_pairs(Real first, Real second, double* to, int64_t count) {
  if (count < LANES) {
    store(first, to, count, 2);
    store(second, to + 1, count, 2);
    return;
  }
  const Real &x = first, &y = second;
#if LANES == 2
  const Real pairs[] = {{x[0], y[0]}, {x[1], y[1]}};
#elif LANES == 4
  const Real pairs[] = {{x[0], y[0], x[1], y[1]}, {x[2], y[2], x[3], y[3]}};
#else
  const Real pairs[] = {{x[0], y[0], x[1], y[1], x[2], y[2], x[3], y[3]},
                        {x[4], y[4], x[5], y[5], x[6], y[6], x[7], y[7]}};
#endif
  store(pairs[0], to, LANES);
  store(pairs[1], to + LANES, LANES);
}

// Even and odd powers are summed apart, which halves the wait for the result.
template <int N>
INLINE Real polynomial(Real x, const double (&coefficients)[N]) {
  Real square = x * x, sums[2];
  sums[(N - 1) % 2] = splat(coefficients[N - 1]);
  sums[N % 2] = splat(coefficients[N - 2]);
  UNROLLED for (int k = N - 3; k >= 0; k--) sums[k % 2] = sums[k % 2] * square + coefficients[k];
  return sums[0] + sums[1] * x;
}

// Zero where the result would be denormal.
INLINE Real exp(Real x) {
  constexpr double TAYLOR[] = {1. / 2,       1. / 6,        1. / 24,        1. / 120,
                               1. / 720,     1. / 5040,     1. / 40320,     1. / 362880,
                               1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
  Real bounded = at_most(at_least(x, -707.0), 710.0);
  Real shifted = bounded * (1 / LOG_TWO) + ROUNDER, twos = shifted - ROUNDER;
  Real r = bounded - twos * 0x1.62e42feep-1 - twos * 0x1.a39ef35793c76p-33;
  Real half_power = Real((Bits(shifted) + 1022) << 52);
  return x < -707.0 ? Real{} : (2 + 2 * (r + r * r * polynomial(r, TAYLOR))) * half_power;
}

// log x, given x − 1 too: near one that has more digits.
INLINE Real log(Real x, Real excess) {
  constexpr double ATANH[] = {2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11,
                              2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21};
  constexpr double INFINITE = __builtin_inf();
  Bits biased = Bits(x * 1.41421356237309504880) >> 52;
  Real twos = Real(biased + Bits(splat(ROUNDER))) - (ROUNDER + 1023);
  Real f = twos == 0 ? excess : Real(Bits(x) - ((biased - 1023) << 52)) - 1;
  Real s = f / (2 + f), square = s * s;
  Real value = twos * LOG_TWO + (2 * s + s * square * polynomial(square, ATANH));
  Real unusual = x == 0 ? splat(-INFINITE) : x < 0 ? splat(not_a_number()) : x;
  return ((x > 0) & (x < INFINITE)) ? value : unusual;
}

INLINE Real log(Real x) { return log(x, x - 1); }

INLINE Real atan2(Real y, Real x) {
  // Chebyshev's fit of (atan t − t)/t³ in t², up to tan(π/8).
  constexpr double FIT[] = {-0.3333333333333333,  0.19999999999995516,  -0.14285714284665682,
                            0.11111111015187018,  -0.0909090457530649,  0.07692183125376892,
                            -0.06664510525508936, 0.05858140904866328,  -0.050854078345894844,
                            0.03923044778479309,  -0.019175404711104935};
  Mask steep = abs(y) > abs(x);
  Real rise = steep ? abs(x) : abs(y), run = steep ? abs(y) : abs(x);
  Mask turned = rise > 0.41421356237309503 * run;
  Real t = (turned ? rise - run : rise) / at_least(turned ? rise + run : run, 0x1p-1022);
  Real angle = t + t * t * t * polynomial(t * t, FIT);
  angle = turned ? angle + PI / 4 : angle;
  angle = steep ? PI / 2 - angle : angle;
  angle = x < 0 ? PI - angle : angle;
  return y < 0 ? -angle : angle;
}

// To within the rounding of the angle.
INLINE void sincos(Real angle, Real* sine, Real* cosine) {
  constexpr double SINE[] = {-1. / 6,        1. / 120,        -1. / 5040,         1. / 362880,
                             -1. / 39916800, 1. / 6227020800, -1. / 1307674368000};
  constexpr double COSINE[] = {-1. / 2,       1. / 24,        -1. / 720,         1. / 40320,
                               -1. / 3628800, 1. / 479001600, -1. / 87178291200, 1. / 20922789888000};
  // Beyond this, doubles are too far apart to say where on the circle they are.
  angle = abs(angle) > 1e15 ? angle * 0 : angle;
  Real shifted = angle * (2 / PI) + ROUNDER, quarters = shifted - ROUNDER;
  Real r = angle - quarters * 0x1.921fb5p+0 - quarters * 0x1.110b46p-26 - quarters * 0x1.1a62633145c07p-54;
  Real square = r * r, s = r + r * square * polynomial(square, SINE),
       c = 1 + square * polynomial(square, COSINE);
  Bits quadrant = Bits(shifted);
  Mask odd = (quadrant & 1) != 0;
  *sine = Real(Bits(odd ? c : s) ^ ((quadrant & 2) << 62));
  *cosine = Real(Bits(odd ? s : c) ^ (((quadrant + 1) & 2) << 62));
}

}  // namespace
