// Solves a symmetric system by elimination without pivoting. The result is NaN unless it is positive
// definite.
#pragma once

#include "arrays.h"

namespace {

// It reads the upper triangle. `right` and `x` are [n, columns]. Rows are padded to whole vectors, and what
// elimination leaves to the left of the diagonal is never read.
INLINE void eliminate(const double* matrix, const double* right, int64_t n, int64_t columns, double* x) {
  const int64_t vectors = (n + columns + LANES - 1) / LANES, width = vectors * LANES;
  double* table = allocate<double>(n * (width + 1));
  double* factors = table + n * width;
  for (int64_t i = 0; i < n; i++) {
    double* row = table + i * width;
    for_each(width, [&](int64_t j) { row[j] = 0; });
    for_each(n - i, [&](int64_t j) { row[i + j] = matrix[i * n + i + j]; });
    for_each(columns, [&](int64_t j) { row[n + j] = right[i * columns + j]; });
    for_each(i, [&](int64_t k) { factors[k] = table[k * width + i] * table[k * width + k]; });
    for (int64_t at = i / LANES * LANES; at < width; at += LANES) {
      // Two sums, so that neither waits for the other.
      Real even = load(row + at, LANES), odd = {};
      for (int64_t k = 0; k + 1 < i; k += 2) {
        even -= load(table + k * width + at, LANES) * factors[k];
        odd -= load(table + (k + 1) * width + at, LANES) * factors[k + 1];
      }
      if (i % 2) even -= load(row - width + at, LANES) * factors[i - 1];
      store(even + odd, row + at, LANES);
    }
    store(splat(row[i] > 0 ? 1 / row[i] : not_a_number()), row + i, 1);
  }
  for (int64_t i = n - 1; i >= 0; i--) {
    const double* row = table + i * width;
    for (int64_t j = 0; j < columns; j += LANES) {
      Real sum = load(row + n + j, columns - j);
      for (int64_t k = i + 1; k < n; k++) sum -= load(x + k * columns + j, columns - j) * row[k];
      store(sum * row[i], x + i * columns + j, columns - j);
    }
  }
}

// A run is an item.
INLINE void solve_definite(const Job& job, Task task) {
  const Item item(job, task.run);
  eliminate(item[0], item[1], last_axis(job, 0), last_axis(job, 1), item[2]);
}

}  // namespace
