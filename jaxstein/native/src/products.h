// The normal equations of some rows of residuals, as products.py describes them.
#pragma once

#include "arrays.h"

namespace {

// to += factor·from
INLINE void add_multiple(double factor, const double* from, int64_t count, double* to) {
  for_each(count, [&](int64_t k) { to[k] += factor * from[k]; });
}

// Of one row's slopes and, last, its residuals. Padding leaves zeros at their end. Returns false if that is
// all.
INLINE bool local_products(const double* slopes, const double* residuals, int size, int64_t width,
                           double* products) {
  const auto own = [&](int i) { return i + 1 < size ? slopes + i * width : residuals; };
  const auto is_padding = [&](int64_t at) {
    for (int i = size - 1; i >= 0; i--)
      if (any(load_or_zero(own(i) + at, width - at) != 0)) return false;
    return true;
  };
  int64_t end = (width + LANES - 1) / LANES * LANES;
  while (end > 0 && is_padding(end - LANES)) end -= LANES;
  if (end == 0) return false;
  if (width == 1) {
    for (int i = 0; i < size; i++)
      for (int j = 0; j < size; j++) products[i * size + j] = *own(i) * *own(j);
    return true;
  }
  for (int i = 0; i < size; i++)
    for (int j = 0; j <= i; j++) {
      Real sum = {};
      for (int64_t at = 0; at < end; at += LANES)
        sum += load_or_zero(own(i) + at, width - at) * load_or_zero(own(j) + at, width - at);
      products[i * size + j] = products[j * size + i] = sum_over_lanes(sum)[0];
    }
  return true;
}

// A run is an item. Most of a chain's entries are zero.
void normal_products(const Job& job, Task task) {
  enum { SLOPES, RESIDUALS, CHAIN, RESULT };
  const Item item(job, task.run);
  const int size = int(last_axis(job, CHAIN, 1));
  const int64_t width = last_axis(job, SLOPES), n = last_axis(job, CHAIN), chains = last_axis(job, CHAIN, 2);
  struct Link {
    int64_t from, to;
    double slope;
  };
  Link* links = allocate<Link>(size * n + size * size + size * n);
  double *local = reinterpret_cast<double*>(links + size * n), *chained = local + size * size,
         *result = item[RESULT];
  int64_t count = 0;
  for_each(n * n, [&](int64_t k) { result[k] = 0; });
  for (int64_t row = 0; row < last_axis(job, SLOPES, 2); row++) {
    if (row < chains) {
      const double* chain = item[CHAIN] + row * size * n;
      count = 0;
      for (int64_t i = 0; i < size; i++)
        for (int64_t k = 0; k < n; k++)
          links[count] = {i, k, chain[i * n + k]}, count += chain[i * n + k] != 0;
    }
    if (!local_products(item[SLOPES] + row * (size - 1) * width, item[RESIDUALS] + row * width, size, width,
                        local))
      continue;
    for_each(size * n, [&](int64_t k) { chained[k] = 0; });
    for (const Link* link = links; link < links + count; link++)
      for (int i = 0; i < size; i++) chained[i * n + link->to] += link->slope * local[link->from * size + i];
    for (const Link* link = links; link < links + count; link++)
      add_multiple(link->slope, chained + link->from * n, n, result + link->to * n);
  }
}

}  // namespace
