// `Real` on a GPU, with all that lanes.h has for a CPU. A task takes LANES × TEAM threads, in one of three
// ways.
//
// - One thread.
// - A warp whose threads are the lanes. They take the same branches, and write to memory only in `store` and
//   `for_each`, which wait for all of them.
// - A warp of a few lanes, each with a team of threads. Those wait only where they are told to.
#pragma once

#include "job.h"

#define INLINE static __forceinline__
// Arrays stay in registers only if no loop over them is left.
#define UNROLLED _Pragma("unroll")
#define UNROLLED_ON_GPU UNROLLED
#define UNROLLED_TWICE_OR_MORE UNROLLED

namespace {

typedef bool Mask;

constexpr double PI = 3.14159265358979323846, LOG_TWO = 0.69314718055994530942;
constexpr int MOST_VECTORS = 1;
constexpr unsigned WHOLE_WARP = 0xffffffff;
constexpr bool IN_STEP = LANES == 32;

// One lane of what is a vector on a CPU.
struct Real {
  double value;

  Real() = default;
  Real(double x) : value(x) {}
  // For a number that is the same in every lane.
  double operator[](int) const { return value; }

  friend Real operator-(Real x) { return -x.value; }
  friend Real operator+(Real x, Real y) { return x.value + y.value; }
  friend Real operator-(Real x, Real y) { return x.value - y.value; }
  friend Real operator*(Real x, Real y) { return x.value * y.value; }
  friend Real operator/(Real x, Real y) { return x.value / y.value; }
  friend Mask operator<(Real x, Real y) { return x.value < y.value; }
  friend Mask operator>(Real x, Real y) { return x.value > y.value; }
  friend Mask operator<=(Real x, Real y) { return x.value <= y.value; }
  friend Mask operator>=(Real x, Real y) { return x.value >= y.value; }
  friend Mask operator==(Real x, Real y) { return x.value == y.value; }
  void operator+=(Real y) { value += y.value; }
  void operator-=(Real y) { value -= y.value; }
  void operator*=(Real y) { value *= y.value; }
};

INLINE int lane() { return LANES == 1 ? 0 : int(threadIdx.x / TEAM); }
INLINE int member() { return int(threadIdx.x % TEAM); }
INLINE Real lane_numbers() { return lane(); }

INLINE void wait_for_lanes() {
  if (IN_STEP) __syncwarp();
}

INLINE void wait_for_team() {
  if (TEAM > 1) __syncwarp();
}

INLINE bool any(Mask mask) { return IN_STEP ? __any_sync(WHOLE_WARP, mask) : mask; }

template <int THREADS>
INLINE Real sum_over_neighbours(Real x) {
  UNROLLED for (int gap = THREADS / 2; gap > 0; gap /= 2) x += __shfl_xor_sync(WHOLE_WARP, x.value, gap);
  return x;
}

INLINE Real sum_over_lanes(Real x) { return sum_over_neighbours<LANES>(x); }
INLINE Real sum_over_team(Real x) { return sum_over_neighbours<TEAM>(x); }

template <class Work>
INLINE void for_each(int64_t count, Work work) {
  wait_for_lanes();
  for (int index = lane(); index < count; index += LANES) work(index);
  wait_for_lanes();
}

INLINE void require_room(bool has_room) {
  if (!has_room) __trap();
}

template <class T>
INLINE T* allocate(int64_t count) {
  require_room(count * int64_t(sizeof(T)) <= shared_bytes());
  return static_cast<T*>(shared_memory());
}

// An odd length keeps the lanes' parts in different banks.
INLINE int64_t for_all_lanes(int64_t count) { return LANES * (count | 1); }
INLINE int64_t own_lanes_start(int64_t count) { return lane() * (count | 1); }

INLINE Real load(const double* from, int64_t count, int stride = 1) {
  return from[(LANES == 1 || lane() < count ? lane() : int(count) - 1) * stride];
}

INLINE Real load_or_zero(const double* from, int64_t count) { return lane() < count ? from[lane()] : 0; }

INLINE void store(Real x, double* to, int64_t count) {
  wait_for_lanes();
  if (LANES == 1 || lane() < count) to[lane()] = x.value;
  wait_for_lanes();
}

INLINE void store_pairs(Real first, Real second, double* to, int64_t count) {
  wait_for_lanes();
  if (LANES == 1 || lane() < count) to[2 * lane()] = first.value, to[2 * lane() + 1] = second.value;
  wait_for_lanes();
}

INLINE double not_a_number() { return ::nan(""); }
INLINE Real splat(double x) { return x; }
INLINE Real abs(Real x) { return ::fabs(x.value); }
INLINE Real at_least(Real x, double low) { return x < low ? splat(low) : x; }
INLINE Real at_most(Real x, double high) { return x > high ? splat(high) : x; }
INLINE Real sqrt(Real x) { return ::sqrt(x.value); }
INLINE Real exp(Real x) { return ::exp(x.value); }
INLINE Real log(Real x) { return ::log(x.value); }
INLINE Real atan2(Real y, Real x) { return ::atan2(y.value, x.value); }
INLINE void sincos(Real angle, Real* sine, Real* cosine) {
  ::sincos(angle.value, &sine->value, &cosine->value);
}

// Near one, what rounding took from x is put back to first order.
INLINE Real log(Real x, Real excess) {
  return log(x) + (abs(excess) < 0.4 ? (excess - (x - 1)) * (1 - excess) : Real{});
}

template <int N>
INLINE Real polynomial(Real x, const double (&coefficients)[N]) {
  Real sum = coefficients[N - 1];
  UNROLLED for (int k = N - 2; k >= 0; k--) sum = sum * x + coefficients[k];
  return sum;
}

}  // namespace
