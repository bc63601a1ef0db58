// The damped linear systems of a Gauss-Newton step, as definite.py describes them.
#pragma once

#include "arrays.h"

namespace {

// Only the free entries take part. The solution is NaN unless their matrix is positive definite.
class DampedSystem {
 public:
  static int64_t size(int64_t n, int64_t columns) { return n * (width_for(n + columns) + columns + 3); }

  DampedSystem(int n, int columns, double* memory)
      : n(n),
        columns(columns),
        unit(memory),
        factors(unit + n),
        places(reinterpret_cast<int64_t*>(factors + n)),
        x(factors + 2 * n),
        table(x + n * columns) {}

  // `hessian(i, j)` and `right(i, column)` give the entries, and `put(i, column, value)` takes those that are
  // free.
  template <class Hessian, class Right, class Put>
  void solve(Hessian hessian, const double* scale, double damping, const double* is_free, Right right,
             Put put) {
    double largest = 0;
    int m = 0;
    for (int i = 0; i < n; i++) largest = larger(largest, scale[i]), m += is_free[i] != 0;
    for_each(1, [&](int64_t) {
      for (int i = 0, k = 0; i < n; i++)
        if (is_free[i] != 0) places[k++] = i;
    });
    for_each(m,
             [&](int64_t k) { unit[k] = 1 / root(larger(scale[places[k]], 0x1p-104 * (1e-6 + largest))); });
    const int width = int(width_for(m + columns));
    for (int i = 0; i < m; i++) {
      double* row = table + i * width;
      for (int at = i / LANES * LANES; at < width; at += LANES) store(Real{}, row + at, LANES);
      for_each(m - i, [&](int64_t j) {
        row[i + j] = hessian(places[i], places[i + j]) * unit[i] * unit[i + j] + (j ? 0 : damping);
      });
      for_each(columns, [&](int64_t j) { row[m + j] = right(places[i], j) * unit[i]; });
      eliminate(i, width);
    }
    substitute(m, width);
    for (int j = 0; j < columns; j++)
      for_each(m, [&](int64_t k) { put(places[k], j, x[k * columns + j] * unit[k]); });
  }

 private:
  const int n, columns;
  double *unit, *factors;
  int64_t* places;
  double *x, *table;

  // Rows are padded to whole vectors.
  static int64_t width_for(int64_t count) { return (count + LANES - 1) / LANES * LANES; }

  // Without pivoting. The diagonal gets the pivot's inverse, and what is left of it is never read.
  void eliminate(int i, int width) const {
    double* row = table + i * width;
    for_each(i, [&](int64_t k) { factors[k] = table[k * width + i] * table[k * width + k]; });
    for (int at = i / LANES * LANES; at < width; at += LANES) {
      // Two sums, so that neither waits for the other.
      Real even = load(row + at, LANES), odd = {};
      for (int k = 0; k + 1 < i; k += 2) {
        even -= load(table + k * width + at, LANES) * factors[k];
        odd -= load(table + (k + 1) * width + at, LANES) * factors[k + 1];
      }
      if (i % 2) even -= load(row - width + at, LANES) * factors[i - 1];
      store(even + odd, row + at, LANES);
    }
    store(splat(row[i] > 0 ? 1 / row[i] : not_a_number()), row + i, 1);
  }

  void substitute(int m, int width) const {
    for (int i = m - 1; i >= 0; i--) {
      const double* row = table + i * width;
      for_each(columns, [&](int64_t j) {
        double sum = row[m + j];
        for (int k = m - 1; k > i; k--) sum -= x[k * columns + j] * row[k];
        x[i * columns + j] = sum * row[i];
      });
    }
  }
};

// A run is an item.
INLINE void damped_solve(const Job& job, Task task) {
  enum { HESSIAN, SCALE, DAMPING, FREE, RIGHT, RESULT };
  const Item item(job, task.run);
  const int n = int(last_axis(job, HESSIAN)), columns = int(last_axis(job, RIGHT));
  const double *hessian = item[HESSIAN], *right = item[RIGHT];
  double* result = item[RESULT];
  for_each(n * columns, [&](int64_t k) { result[k] = 0; });
  DampedSystem(n, columns, allocate<double>(DampedSystem::size(n, columns)))
      .solve([&](int64_t i, int64_t j) { return hessian[i * n + j]; }, item[SCALE], *item[DAMPING],
             item[FREE], [&](int64_t i, int64_t j) { return right[i * columns + j]; },
             [&](int64_t i, int64_t j, double value) { result[i * columns + j] = value; });
}

// A run is an item.
INLINE void bounded_step(const Job& job, Task task) {
  enum { CURVATURE, SECANT, WANTS_SECANT, DAMPING, POINT, GRADIENT, SCALE, LOWER, UPPER, TRIAL, USED_SECANT };
  constexpr int ROUNDS = 4, CAREFUL_ROUNDS = 2;
  const Item item(job, task.run);
  const int n = int(last_axis(job, CURVATURE));
  const double *curvature = item[CURVATURE], *secant = item[SECANT], *point = item[POINT],
               *gradient = item[GRADIENT];
  const double *lower = item[LOWER], *upper = item[UPPER];
  double *trial = item[TRIAL], *is_free = allocate<double>(3 * n + DampedSystem::size(n, 1));
  double *slope = is_free + n, *reached = slope + n;
  DampedSystem system(n, 1, reached + n);

  const auto try_with = [&](double share) {
    const auto hessian = [&](int64_t i, int64_t j) {
      return curvature[i * n + j] + (share != 0 ? secant[i * n + j] : 0);
    };
    for_each(n, [&](int64_t i) {
      is_free[i] =
          !((point[i] <= lower[i] && gradient[i] >= 0) || (point[i] >= upper[i] && gradient[i] <= 0));
      trial[i] = point[i], slope[i] = gradient[i];
    });
    for (int round = 0; round < ROUNDS; round++) {
      // The share of its step at which each meets a bound, or more than one if it does not.
      for_each(n, [&](int64_t i) { reached[i] = 2; });
      system.solve(
          hessian, item[SCALE], *item[DAMPING], is_free, [&](int64_t i, int64_t) { return slope[i]; },
          [&](int64_t i, int64_t, double step) {
            const double target = point[i] - step;
            trial[i] = smaller(larger(target, lower[i]), upper[i]);
            if (trial[i] != target) reached[i] = (trial[i] - point[i]) / (target - point[i]);
          });
      double first = 2;
      for (int i = 0; i < n; i++) first = smaller(first, reached[i]);
      if (first != first) return false;
      if (first == 2) break;
      for (int i = 0; i < n; i++) {
        if (reached[i] == 2 || (round < CAREFUL_ROUNDS && reached[i] > first)) continue;
        for_each(n, [&](int64_t j) {
          slope[j] += hessian(j, i) * (trial[i] - point[i]);
          if (j == i) is_free[j] = 0;
        });
      }
    }
    return true;
  };
  const bool used_secant = *item[WANTS_SECANT] != 0 && try_with(1);
  if (!used_secant && !try_with(0)) for_each(n, [&](int64_t i) { trial[i] = not_a_number(); });
  store(splat(used_secant), item[USED_SECANT], 1);
}

}  // namespace
