// log ξ at one node, and its slopes. It knows `Real` only through complex.h, so a lane or a thread can be a
// node.
#pragma once

#include "complex.h"
#include "operators.h"

namespace {

using namespace jaxstein;

INLINE int triangle(int n) { return n * (n + 1) / 2; }
INLINE int table_size(const Operators& op) { return (FIRST_SAMPLE + 3 * op.samples) * op.level_count; }

// The working memory of a node. M = LDLᵀ, and triangles are packed.
struct Node {
  Complex* coefficients;
  Complex *lower, *inverse;                                    // L by rows, and L⁻¹ by columns
  Complex *excess, *reciprocals, *y;                           // D − 1, 1/D and L⁻¹g
  Complex *scratch, *x;                                        // x is M⁻¹g for each level
  Complex *in_coefficients, *in_matrix, *in_curve, *in_table;  // the slopes, one after the other
  Complex* end;
};

INLINE int node_size(const Operators& op) {
  return 2 * (FIRST_FACTOR + op.terms) + 3 * triangle(op.n) + (5 + op.level_count) * op.n + table_size(op);
}

INLINE Node lay_out(const Operators& op, Complex* memory) {
  Node node;
  node.coefficients = memory;
  node.lower = node.coefficients + FIRST_FACTOR + op.terms;
  node.inverse = node.lower + triangle(op.n);
  node.excess = node.inverse + triangle(op.n);
  node.reciprocals = node.excess + op.n;
  node.y = node.reciprocals + op.n;
  node.scratch = node.y + op.n;
  node.x = node.scratch + op.n;
  node.in_coefficients = node.x + op.level_count * op.n;
  node.in_matrix = node.in_coefficients + FIRST_FACTOR + op.terms;
  node.in_curve = node.in_matrix + triangle(op.n);
  node.in_table = node.in_curve + op.n;
  node.end = node.in_table + table_size(op);
  return node;
}

// Of M − I, which keeps its digits when M is close to the identity.
INLINE Complex entry(const Operators& op, const Node& node, int i, int j) {
  const Complex* factors = node.coefficients + FIRST_FACTOR;
  const double* first = op.matrices + i * op.n + j;
  Complex sum = factors[0] * first[0];
  for (int term = 1; term < op.terms; term++) sum += factors[term] * first[term * op.n * op.n];
  return sum;
}

INLINE void factorise(const Operators& op, const Node& node) {
  for (int j = 0; j < op.n; j++) {
    const Complex* row = node.lower + triangle(j);
    for (int k = 0; k < j; k++) node.scratch[k] = row[k] * (node.excess[k] + 1);
    node.y[j] = -dot(row, node.y, j) + op.curve[j];
    node.excess[j] = entry(op, node, j, j) - dot(row, node.scratch, j);
    const Complex over_pivot = node.reciprocals[j] = reciprocal(node.excess[j] + 1);
    for (int i = j + 1; i < op.n; i++) {
      Complex* below = node.lower + triangle(i);
      below[j] = (entry(op, node, i, j) - dot(below, node.scratch, j)) * over_pivot;
    }
  }
}

// Pivots have positive real parts, so the product of two stays on the principal branch.
INLINE Complex log_pivots(const Complex* excess, int count) {
  Complex sum = count % 2 ? log1p(excess[count - 1]) : Complex{};
  for (int j = 0; j + 1 < count; j += 2) sum += log1p(excess[j] + excess[j + 1] + excess[j] * excess[j + 1]);
  return sum;
}

// log(1 − x) + x + ½·linear², for x = linear − quadratic. Its terms cancel for a small x, which takes the
// series.
INLINE Complex higher_orders(Complex linear, Complex quadratic) {
  const Complex x = linear - quadratic;
  const Complex tail = (((x * (-1. / 7) + -1. / 6) * x + -1. / 5) * x + -1. / 4) * x + -1. / 3;
  const Complex series = x * x * x * tail + quadratic * (linear - quadratic * 0.5);
  const Mask large = squared_modulus(x) >= 0.02 * 0.02;
  if (!any(large)) return series;
  const Complex exact = log1p(-x) + x + linear * linear * 0.5;
  return {large ? exact.re : series.re, large ? exact.im : series.im};
}

// What a level misses of log det M.
template <bool SLOPES>
INLINE Complex missed_log_det(const Operators& op, const Node& node, int level) {
  const auto at = [&](int row) { return row * op.level_count + level; };
  const Complex b = node.coefficients[B], c = node.coefficients[C];
  const double share = -op.table[at(WEIGHT)] / 2, of_square = op.table[at(TRACE_OF_SQUARE)];
  Complex sum = b * op.table[at(TRACE_OF_S)] + c * op.table[at(TRACE_OF_C)] - b * b * (of_square / 2);
  if (SLOPES) {
    node.in_coefficients[B] += (b * -of_square + op.table[at(TRACE_OF_S)]) * share;
    node.in_coefficients[C].re += op.table[at(TRACE_OF_C)] * share;
    node.in_table[at(TRACE_OF_S)] = b * share;
    node.in_table[at(TRACE_OF_C)] = c * share;
    node.in_table[at(TRACE_OF_SQUARE)] = b * b * (-share / 2);
  }
  for (int sample = FIRST_SAMPLE; sample < FIRST_SAMPLE + op.samples; sample++) {
    const int real_symbol = at(sample), squared_symbol = at(sample + op.samples),
              counts = at(sample + 2 * op.samples);
    const double count = op.table[counts];
    if (count == 0) continue;
    const Complex linear = b * op.table[real_symbol], quadratic = c * op.table[squared_symbol];
    const Complex higher = higher_orders(linear, quadratic);
    sum += higher * count;
    if (!SLOPES) continue;
    const Complex x = linear - quadratic, ratio = x * reciprocal(-x + 1);
    const Complex in_linear = (quadratic - x * ratio) * (count * share),
                  in_quadratic = ratio * (count * share);
    node.in_coefficients[B] += in_linear * op.table[real_symbol];
    node.in_coefficients[C] += in_quadratic * op.table[squared_symbol];
    node.in_table[real_symbol] = in_linear * b;
    node.in_table[squared_symbol] = in_quadratic * c;
    node.in_table[counts] = higher * share;
  }
  return sum;
}

// Entry i of the result is entry (i, j) of L⁻¹, for i ≥ j.
INLINE Complex* inverse_column(const Operators& op, const Node& node, int j) {
  return node.inverse + j * op.n - triangle(j);
}

INLINE void invert_lower(const Operators& op, const Node& node) {
  for (int i = 0; i < op.n; i++) {
    inverse_column(op, node, i)[i] = Complex{} + 1;
    for (int j = 0; j < i; j++) {
      Complex* column = inverse_column(op, node, j);
      column[i] = -dot(node.lower + triangle(i) + j, column + j, i - j);
    }
  }
}

INLINE void slopes_in_curve(const Operators& op, const Node& node) {
  for (int k = 0; k < op.n; k++) node.scratch[k] = node.y[k] * node.reciprocals[k];
  for (int level = 0; level < op.level_count; level++) {
    const int size = int(op.levels[level]);
    const Complex factor = node.coefficients[A] * (2 * op.table[level]);
    for (int i = 0; i < size; i++) {
      node.x[level * op.n + i] = dot(inverse_column(op, node, i) + i, node.scratch + i, size - i);
      node.in_curve[i] += node.x[level * op.n + i] * factor;
    }
  }
}

// −Σ weight·(a·xxᵀ + ½M⁻¹). A level's M⁻¹ is a sum over its rows of L⁻¹, so one product serves all levels.
INLINE void slopes_in_matrix(const Operators& op, const Node& node) {
  for (int k = 0; k < op.n; k++) {
    double weight = 0;
    for (int level = 0; level < op.level_count; level++) weight += k < op.levels[level] ? op.table[level] : 0;
    node.reciprocals[k] = node.reciprocals[k] * -weight;
  }
  for (int i = 0; i < op.n; i++) {
    // An entry below the diagonal stands for its mirror image too.
    Complex* row = node.in_matrix + triangle(i);
    for (int k = i; k < op.n; k++) node.scratch[k] = inverse_column(op, node, i)[k] * node.reciprocals[k];
    for (int j = 0; j <= i; j++) row[j] = dot(node.scratch + i, inverse_column(op, node, j) + i, op.n - i);
    for (int level = 0; level < op.level_count; level++) {
      if (i >= op.levels[level]) continue;
      const Complex *x = node.x + level * op.n, factor = node.coefficients[A] * x[i] * (-2 * op.table[level]);
      for (int j = 0; j <= i; j++) add_product(row[j], factor, x[j]);
    }
    row[i] = row[i] * 0.5;
    for (int term = 0; term < op.terms; term++) {
      Complex sum = {};
      for (int j = 0; j <= i; j++) sum += row[j] * op.matrices[(term * op.n + i) * op.n + j];
      node.in_coefficients[FIRST_FACTOR + term] += sum;
    }
  }
}

// The weighted sum over the levels of a⟨g, M⁻¹g⟩ − ½ log det M with their corrections, at
// `node.coefficients`.
template <bool SLOPES>
INLINE Complex log_gaussian(const Operators& op, const Node& node, Real* finest) {
  factorise(op, node);
  if (SLOPES)
    for (Complex* slope = node.in_coefficients; slope < node.end; slope++) *slope = Complex{};
  const Complex a = node.coefficients[A];
  Complex total = {}, log_det = {}, form = {};
  for (int level = 0, j = 0; level < op.level_count; level++) {
    log_det += log_pivots(node.excess + j, int(op.levels[level]) - j);
    for (; j < op.levels[level]; j++) form += node.y[j] * node.y[j] * node.reciprocals[j];
    const double weight = op.table[level];
    const Complex whole_form = form + op.table[LOST_ENERGY * op.level_count + level];
    const Complex value = a * whole_form - (log_det + missed_log_det<SLOPES>(op, node, level)) * 0.5;
    total += value * weight;
    *finest = value.re;
    if (!SLOPES) continue;
    node.in_coefficients[A] += whole_form * weight;
    node.in_table[level] = value;
    node.in_table[LOST_ENERGY * op.level_count + level] = a * weight;
  }
  if (SLOPES) {
    invert_lower(op, node);
    slopes_in_curve(op, node);
    slopes_in_matrix(op, node);
  }
  return total;
}

}  // namespace
