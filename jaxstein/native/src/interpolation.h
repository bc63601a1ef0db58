// Barycentric interpolation of a function with f(−x) = conj f(x), as interpolation.py describes it.
#pragma once

#include "arrays.h"

namespace {

// Vectors of points that go through the nodes together, which keeps the multipliers busy.
constexpr int STRIP = 4;

// The last term is below the rounding of any gap but zero.
INLINE Real gap(Real x, double node) { return (x * x - node * node) + 1e-60; }

// The matrix from the nodes to one strip of points, before each point's column is scaled.
struct Barycentric {
  const double* nodes;
  int64_t count;
  Real* terms;  // [count, STRIP]
  double *weights, *over_nodes;
  Complex scales[STRIP];  // of the real and of the imaginary parts

  static int64_t bytes(int64_t count) { return count * (STRIP + 1) * int64_t(sizeof(Real)); }

  Barycentric(const double* nodes, int64_t count, void* memory) : nodes(nodes), count(count) {
    terms = static_cast<Real*>(memory);
    weights = reinterpret_cast<double*>(terms + count * STRIP);
    over_nodes = weights + count;
    for (int64_t i = 0; i < count; i++) {
      weights[i] = (i % 2 ? -1 : 1) * nodes[i] * __builtin_sqrt(1 - nodes[i] * nodes[i]);
      over_nodes[i] = 1 / nodes[i];
    }
  }

  void aim_at(const double* x, int64_t left) {
    Real at[STRIP], totals[STRIP] = {};
    for (int v = 0; v < STRIP; v++) at[v] = v * LANES < left ? load(x + v * LANES, left - v * LANES) : Real{};
    for (int64_t i = 0; i < count; i++)
      for (int v = 0; v < STRIP; v += 2) {
        // One division serves two vectors.
        const Real first = gap(at[v], nodes[i]), second = gap(at[v + 1], nodes[i]),
                   both = weights[i] / (first * second);
        totals[v] += terms[i * STRIP + v] = both * second;
        totals[v + 1] += terms[i * STRIP + v + 1] = both * first;
      }
    for (int v = 0; v < STRIP; v++) scales[v] = {1 / totals[v], at[v] * (1 / totals[v])};
  }
};

void interpolate(const Job& job, Task task) {
  const Vectors vectors(job, task);
  const double *nodes = shared_by_run(job, task, 1), *x = shared_by_run(job, task, 2);
  const int64_t count = last_axis(job, 1), points = last_axis(job, 2);
  const int64_t own = Barycentric::bytes(count);
  char* memory = allocate<char>(own + vectors.count * count * 16);
  Barycentric matrix(nodes, count, memory);
  double* even_parts = reinterpret_cast<double*>(memory + own);
  for (int r = 0; r < vectors.count; r++)
    for (int64_t i = 0; i < count; i++) {
      even_parts[2 * (r * count + i)] = vectors.from[r][2 * i];
      even_parts[2 * (r * count + i) + 1] = vectors.from[r][2 * i + 1] * matrix.over_nodes[i];
    }
  for (int64_t start = 0; start < points; start += STRIP * LANES) {
    matrix.aim_at(x + start, points - start);
    for (int r = 0; r < vectors.count; r++) {
      const double* values = even_parts + 2 * r * count;
      Real re[STRIP] = {}, im[STRIP] = {};
      for (int64_t i = 0; i < count; i++)
        for (int v = 0; v < STRIP; v++) {
          re[v] += matrix.terms[i * STRIP + v] * values[2 * i];
          im[v] += matrix.terms[i * STRIP + v] * values[2 * i + 1];
        }
      UNROLLED for (int v = 0; v < STRIP; v++) {
        const int64_t at = start + v * LANES;
        if (at >= points) break;
        store({re[v] * matrix.scales[v].re, im[v] * matrix.scales[v].im}, vectors.to[r] + 2 * at,
              points - at);
      }
    }
  }
}

// The transpose of `interpolate`.
void spread(const Job& job, Task task) {
  const Vectors vectors(job, task);
  const double *nodes = shared_by_run(job, task, 1), *x = shared_by_run(job, task, 2);
  const int64_t count = last_axis(job, 1), points = last_axis(job, 2);
  const int64_t own = Barycentric::bytes(count);
  char* memory = allocate<char>(own + vectors.count * count * int64_t(sizeof(Complex)));
  Barycentric matrix(nodes, count, memory);
  Complex* sums = reinterpret_cast<Complex*>(memory + own);
  for (int64_t i = 0; i < vectors.count * count; i++) sums[i] = Complex{};
  for (int64_t start = 0; start < points; start += STRIP * LANES) {
    matrix.aim_at(x + start, points - start);
    for (int r = 0; r < vectors.count; r++)
      for (int64_t v = 0, at = start; v < STRIP && at < points; v++, at += LANES) {
        Complex z = load_complex(vectors.from[r] + 2 * at, points - at);
        z = {z.re * matrix.scales[v].re, z.im * matrix.scales[v].im};
        for (int64_t lane = points - at; lane < LANES; lane++) z.re[lane] = z.im[lane] = 0;
        for (int64_t i = 0; i < count; i++)
          sums[r * count + i] += {matrix.terms[i * STRIP + v] * z.re, matrix.terms[i * STRIP + v] * z.im};
      }
  }
  for (int r = 0; r < vectors.count; r++)
    for (int64_t i = 0; i < count; i++) {
      double re = 0, im = 0;
      for (int lane = 0; lane < LANES; lane++) {
        re += sums[r * count + i].re[lane];
        im += sums[r * count + i].im[lane];
      }
      vectors.to[r][2 * i] = re;
      vectors.to[r][2 * i + 1] = im * matrix.over_nodes[i];
    }
}

}  // namespace
