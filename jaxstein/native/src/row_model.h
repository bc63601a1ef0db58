// What the steps of a row share: its numbers, its tables and its memory. engine/row.py passes the first two.
#pragma once

#include "fractional.h"

namespace {

enum RowArray {
  NUMBERS,
  LOG_STRIKES,
  KERNEL_TABLES,
  OUTLINE_TABLES = KERNEL_TABLES + 6,
  CONSTANTS = OUTLINE_TABLES + 2,
  NODES,
  POINTS,
  VALUE,
  NOISE,
  SIDE,
  IN_NUMBERS
};

constexpr double EPSILON = 0x1p-52;

struct RowTables {
  enum Constant { IS_GRADED, INVERTS, DECAY, LONGEST_LINE, FIRST_STEP };  // steps are shares of the cutoff

  FractionalTables kernel, two_modes;
  int numbers, curve_size, nodes, points, bands;
  int64_t strikes;
  const int64_t* band_sizes;
  const double *constants, *at_nodes, *at_points;

  // The job's counts are the two levels, the outline's one, the curve's size, and the bands.
  explicit RowTables(const Job& job) {
    const Item item(job, 0);
    kernel = fractional_tables(job, item, KERNEL_TABLES, 2);
    two_modes = {};
    two_modes.n = 2, two_modes.level_count = 1, two_modes.levels = job.counts + 2;
    two_modes.terms = last_axis(job, OUTLINE_TABLES, 1), two_modes.series = item[OUTLINE_TABLES];
    two_modes.samples = last_axis(job, OUTLINE_TABLES + 1, 1), two_modes.sampling = item[OUTLINE_TABLES + 1];
    numbers = int(last_axis(job, NUMBERS)), strikes = last_axis(job, LOG_STRIKES);
    nodes = int(last_axis(job, NODES)), points = int(last_axis(job, POINTS));
    curve_size = int(job.counts[3]), bands = job.count_size - 4, band_sizes = job.counts + 4;
    constants = item[CONSTANTS], at_nodes = item[NODES], at_points = item[POINTS];
  }

  bool is_graded() const { return constants[IS_GRADED] != 0; }
  bool moves_reversion() const { return kernel.times > 0; }
};

// Jumps of exponential size.
struct Law {
  double rate, sign, mean;

  // ψ(u) − u·ψ(1) for each unit of the rate, and its slopes in the mean and in u.
  struct Term {
    Complex value, in_mean, in_u;
  };

  Term at(Complex u) const {
    const Complex over = reciprocal(u * -mean + 1), square = over * over;
    const double at_one = 1 / (1 - mean);
    return {u * (over + -at_one) * mean, u * (square + -at_one * at_one), (square + -at_one) * mean};
  }
};

// The maturity, and then the model's leaves. A curve is x₀ and θ, or else its coordinates and its variance.
struct RowModel {
  enum { MATURITY, HURST, CURVE };

  const double* v;
  int kappa_at, first_law, laws;

  RowModel(const RowTables& t, const double* numbers)
      : v(numbers),
        kappa_at(CURVE + t.curve_size),
        first_law(kappa_at + 3),
        laws((t.numbers - first_law) / 2) {}

  bool is_skipped() const { return v[MATURITY] == 0; }
  bool has_drift() const { return kappa_at == CURVE + 2; }
  double maturity() const { return v[MATURITY]; }
  double hurst() const { return v[HURST]; }
  const double* curve() const { return v + CURVE; }
  double curve_variance() const { return v[kappa_at - 1]; }
  double kappa() const { return v[kappa_at]; }
  double nu() const { return v[kappa_at + 1]; }
  double rho() const { return v[kappa_at + 2]; }
  double reversion() const { return kappa() + rho() * nu() / 2; }

  // The second law's jumps are rises.
  Law law(int number) const {
    const double *own = v + first_law + 2 * number, sign = number == 1 ? 1 : -1;
    return {own[0], sign, sign * own[1]};
  }
};

// Where on Lewis's line the nodes and the points lie. Only `Graded` has a step of its own.
struct Line {
  double width, cutoff, step;
};

// tanh(¼·asinh z)
INLINE Real quarter(Real z) {
  const Real half = sqrt((1 + sqrt(1 + z * z)) / 2);
  return z / (2 * half * (1 + half));
}

// `Line.nodes`
INLINE Real height_of(const Line& line, Real node) {
  const Real z = node * quarter(splat(line.cutoff / line.width));
  return line.width * 4 * z * (1 + z * z) / ((1 - z * z) * (1 - z * z));
}

struct Point {
  Real y, step;
};

// `Graded._points`, at the midpoints ½, 1½ and so on.
INLINE Point graded_point(double step, Real place) {
  constexpr double FIRST_STEP = 0.25, GROWTH = 0.5;
  const Real growth = exp(GROWTH * place), over = 1 / growth;
  const double half_ratio = smaller(FIRST_STEP / step, 1) / 2;
  const Real rise = half_ratio * (growth - over), length = sqrt(1 + rise * rise);
  return {step / GROWTH * log(rise + length), step * half_ratio * (growth + over) / length};
}

// log ξ of the diffusion at the nodes and at u = 0 and 1. Result 0 is its value, and any other its slope in
// that number.
struct AtNodes {
  double* data;
  int stride;

  static int64_t size(const RowTables& t, bool slopes) {
    return 2 * (t.nodes + 2) * (slopes ? RowModel(t, nullptr).first_law : 1);
  }

  double* real(int result) const { return data + 2 * result * stride; }
  double* imaginary(int result) const { return real(result) + stride; }
};

// The kernel's fields have slopes in H and in the mean reversion.
constexpr int directions(bool slopes) { return slopes ? 2 : 0; }

// On a GPU each step is a launch with a shape of its own, and this is what one leaves to the next.
struct Workspace {
  Line* line;
  Duals<0> fields;
  AtNodes at_nodes;

  Workspace(const Job& job, const Item& item, const RowTables& t, bool slopes) {
    double* memory = item[job.array_count - 1];
    line = reinterpret_cast<Line*>(memory);
    fields = {memory + 3, FractionalLayout(t.kernel).end};
    at_nodes = {fields.data + (1 + directions(slopes)) * fields.stride, t.nodes + 2};
    require_room(at_nodes.data + AtNodes::size(t, slopes) <= memory + last_axis(job, job.array_count - 1));
  }
};

// Hands out parts of one block of memory. Without a block it only counts.
struct Arena {
  char* block = nullptr;
  int64_t bytes = 0;

  template <class T>
  T* take(int64_t count) {
    const int64_t start = bytes, unit = alignof(Complex);
    bytes += (count * int64_t(sizeof(T)) + unit - 1) / unit * unit;
    return block ? reinterpret_cast<T*>(block + start) : nullptr;
  }

  // For types that are made of `Real`.
  template <class T>
  T* take_for_lanes(int64_t count) {
    T* all = take<T>(for_all_lanes(count));
    return all ? all + own_lanes_start(count) : nullptr;
  }
};

// What `make(arena)` returns once the arena has room for it.
template <class Make>
INLINE auto with_memory(Make make) {
  Arena counted;
  make(counted);
  Arena arena = {allocate<char>(counted.bytes)};
  return make(arena);
}

}  // namespace
