// The loops that are compiled for each instruction set. A complex array is pairs of doubles.
#pragma once

#include <cstdint>

#include "operators.h"

namespace jaxstein {

// Where the results for `nodes` nodes go. The real slopes hold all real parts of a row, then all imaginary
// ones.
struct GaussianArrays {
  int64_t nodes;
  const double* coefficients;
  double *value, *finest;
  double *in_coefficients, *in_matrix, *in_rest;  // null if no slopes are wanted
};

// A linear map is applied to several vectors at once, so that they share the work of building it.
constexpr int MOST_VECTORS = 32;
struct Vectors {
  int count;
  const double* from[MOST_VECTORS];
  double* to[MOST_VECTORS];
};

// Midpoint rules whose terms follow each other in one vector.
struct Bands {
  int64_t count, strikes;
  const int64_t* sizes;
  const double* angles;  // [count, strikes]
};

// The constants of operators/projection.py, in its order.
struct FractionalTables {
  static constexpr int MOST_CONTOUR = 16;
  int64_t n, level_count, terms, samples, times, contour_nodes;
  const int64_t* levels;
  const double *series, *sampling, *grid, *to_gauss, *overlaps, *contour;
};

// Where each field of a `Projection` starts in one vector of them all.
struct FractionalLayout {
  int64_t scales, kappa, weights, corner, matrices, traces, symbols, step, lost, end;

  __attribute__((always_inline)) explicit FractionalLayout(const FractionalTables& t)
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

// The operands of the pilot, as pilot.py passes them.
struct PilotArrays {
  static constexpr int MOST_SAMPLES = 24;
  int samples;
  const double *numbers, *scales, *corner, *matrices, *traces, *real_symbol, *squared_symbol, *counts, *curve,
      *lost_energy, *covariance;
};

// Returns memory of at least so many bytes, aligned for any vector and valid until the next call.
using Allocate = void* (*)(int64_t bytes);

struct Routines {
  void (*gaussian)(const Operators&, const GaussianArrays&, int64_t first, int64_t last, Allocate);
  // Returns the values, in allocated memory. `slopes` may be null. `same_alpha` promises that this thread's
  // last work was this routine with the same tables and α.
  const double* (*fractional)(const FractionalTables&, const double* given, bool same_alpha, double* slopes,
                              Allocate);
  void (*pilot)(const PilotArrays&, double* outline, Allocate);
  void (*interpolate)(const Vectors&, const double* nodes, int64_t count, const double* x, int64_t points,
                      Allocate);
  void (*spread)(const Vectors&, const double* nodes, int64_t count, const double* x, int64_t points,
                 Allocate);
  void (*fourier_sum)(const Vectors&, const Bands&, Allocate);
  void (*waves)(const Vectors&, const Bands&, Allocate);
  void (*uneven_sum)(const Vectors&, const double* y, int64_t points, const double* k, int64_t count,
                     Allocate);
  void (*solve_definite)(const double* matrix, const double* right, int64_t n, int64_t columns, double* x,
                         Allocate);
  void (*exponential)(const double* z, double* to, int64_t count);
  void (*black)(const double* x, const double* s, double* to, int64_t count);
  void (*deviation)(const double* x, const double* price, double* to, int64_t count);
};

// By the number of doubles in a vector.
extern const Routines routines_2, routines_4, routines_8;

}  // namespace jaxstein
