// log ξ at the nodes, and its slopes, as gaussian.py describes them. A lane is a node.
// On a GPU a team of threads shares each node's matrix. On a CPU the team has one member.
#pragma once

#include "arrays.h"

namespace {

// The coefficients of a node. The factor of each matrix follows.
enum Coefficient { A, B, C, FIRST_FACTOR };
// The rows of the table of levels. Three blocks of `samples` rows follow: s, |k̂|² and the counts.
enum LevelRow { WEIGHT, TRACE_OF_S, TRACE_OF_C, TRACE_OF_SQUARE, LOST_ENERGY, FIRST_SAMPLE };

// What all nodes of one maturity share.
struct Operators {
  int n, terms, level_count, samples;
  const int64_t* levels;   // rising sizes of leading blocks, up to n
  const double* matrices;  // [terms, n, n]
  const double* curve;     // [n]
  const double *weights, *traces, *lost_energy, *real_symbol, *squared_symbol, *counts;  // a column a level
};

constexpr int triangle(int n) { return int(unsigned(n) * unsigned(n + 1) / 2); }

// Rows that one thread takes through a product together, so that they share its loads.
constexpr int ROWS = TEAM == 1 ? 4 : 1;

// The working memory of a node. M = LDLᵀ, and triangles are packed.
struct Node {
  Complex* coefficients;
  Complex* lower;  // L by rows, with D − 1 on its diagonal, and D⁻¹L⁻¹g as one more row
  Complex* scratch;
  Complex* x;  // each level's M⁻¹g, which only the slopes need

  static constexpr int size(int n, int terms, int level_count, bool slopes) {
    return FIRST_FACTOR + terms + triangle(n + 1) + n + (slopes ? level_count * n : 0);
  }

  Complex* row(int i) const { return lower + triangle(i); }
};

INLINE Node lay_out(const Operators& op, Complex* memory) {
  Node node = {};
  node.coefficients = memory;
  node.lower = node.coefficients + FIRST_FACTOR + op.terms;
  node.scratch = node.lower + triangle(op.n + 1);
  node.x = node.scratch + op.n;
  return node;
}

// Where slopes go as soon as they are known. A row holds the real parts of all nodes, then the imaginary
// ones.
struct SlopeRows {
  double* first;
  int64_t nodes, count;

  Complex at(int row) const {
    return {load(first + 2 * nodes * row, LANES), load(first + 2 * nodes * row + nodes, LANES)};
  }

  void put(int row, Complex slope) const {
    store(slope.re, first + 2 * nodes * row, count);
    store(slope.im, first + 2 * nodes * row + nodes, count);
  }
};

struct Slopes {
  SlopeRows in_matrix, in_curve, in_table;  // the first may have no memory
  double* in_coefficients;

  void put_in_coefficient(int row, Complex part) const {
    const Complex slope = sum_over_team(part);
    if (member() == 0) store(slope, in_coefficients + 2 * in_matrix.nodes * row, in_matrix.count);
  }
};

// Of M − I, which keeps its digits when M is close to the identity.
INLINE Complex entry(const Operators& op, const Node& node, int i, int j) {
  const Complex* factors = node.coefficients + FIRST_FACTOR;
  const double* first = op.matrices + i * op.n + j;
  Complex sum = factors[0] * first[0];
  if (op.terms == 2) return sum + factors[1] * first[op.n * op.n];
  for (int term = 1; term < op.terms; term++) sum += factors[term] * first[term * op.n * op.n];
  return sum;
}

INLINE void factorise(const Operators& op, const Node& node) {
  for (int j = 0; j < op.n; j++) {
    const Complex* row = node.row(j);
    for (int k = member(); k < j; k += TEAM) node.scratch[k] = -row[k] * (node.row(k)[k] + 1);
    wait_for_team();
    for (int first = j + member() * ROWS; first <= op.n; first += TEAM * ROWS) {
      Complex *rows[ROWS], sums[ROWS];
      UNROLLED for (int r = 0; r < ROWS; r++) {
        const int i = first + r < op.n ? first + r : op.n;
        rows[r] = node.row(i), sums[r] = i < op.n ? entry(op, node, i, j) : Complex{} + op.curve[j];
      }
      for (int k = 0; k < j; k++)
        UNROLLED for (int r = 0; r < ROWS; r++) add_product(sums[r], rows[r][k], node.scratch[k]);
      UNROLLED for (int r = 0; r < ROWS; r++) rows[r][j] = sums[r];
    }
    wait_for_team();
    const Complex over_pivot = reciprocal(row[j] + 1);
    for (int i = j + 1 + member(); i <= op.n; i += TEAM) node.row(i)[j] = node.row(i)[j] * over_pivot;
    wait_for_team();
  }
}

// Adds this member's part of what some pivots give to log det M and to ⟨g, M⁻¹g⟩.
// Pivots have positive real parts, so the product of two stays on the principal branch.
INLINE void add_pivots(const Operators& op, const Node& node, int start, int end, Complex& log_det,
                       Complex& form) {
  const Complex* z = node.row(op.n);
  for (int j = start + member(); j < end; j += TEAM) form += z[j] * z[j] * (node.row(j)[j] + 1);
  for (int j = start + 2 * member(); j < end; j += 2 * TEAM) {
    const Complex first = node.row(j)[j], second = j + 1 < end ? node.row(j + 1)[j + 1] : Complex{};
    log_det += log1p(first + second + first * second);
  }
}

// log(1 − x) + x + ½·linear², for x = linear − quadratic. Its terms cancel for a small x, which takes the
// series.
INLINE Complex higher_orders(Complex linear, Complex quadratic) {
  constexpr double RADIUS = 0.02;
  constexpr int ORDER = 7;
  const Complex x = linear - quadratic;
  Complex tail = x * (-1. / ORDER) + -1. / (ORDER - 1);
  UNROLLED for (int k = ORDER - 2; k >= 3; k--) tail = tail * x + -1. / k;
  const Complex series = x * x * x * tail + quadratic * (linear - quadratic * 0.5);
  const Mask large = squared_modulus(x) >= RADIUS * RADIUS;
  if (!any(large)) return series;
  const Complex exact = log1p(-x) + x + linear * linear * 0.5;
  return {large ? exact.re : series.re, large ? exact.im : series.im};
}

// This member's part of what a level misses of log det M, and of the slopes in b and c.
template <bool SLOPES>
INLINE Complex missed_log_det(const Operators& op, const Node& node, int level, const SlopeRows& in_table,
                              Complex& in_b, Complex& in_c) {
  const auto at = [&](int row) { return row * op.level_count + level; };
  const Complex b = node.coefficients[B], c = node.coefficients[C];
  const double of_s = op.traces[at(0)], of_c = op.traces[at(1)], of_square = op.traces[at(2)];
  const double share = -op.weights[level] / 2;
  Complex sum = member() == 0 ? b * of_s + c * of_c - b * b * (of_square / 2) : Complex{};
  if (SLOPES && member() == 0) {
    in_b += (b * -of_square + of_s) * share;
    in_c.re += of_c * share;
    in_table.put(at(TRACE_OF_S), b * share);
    in_table.put(at(TRACE_OF_C), c * share);
    in_table.put(at(TRACE_OF_SQUARE), b * b * (-share / 2));
  }
  for (int sample = member(); sample < op.samples; sample += TEAM) {
    const auto block = [&](int number) { return at(FIRST_SAMPLE + number * op.samples + sample); };
    const double count = op.counts[at(sample)];
    if (count == 0) {
      for (int number = 0; SLOPES && number < 3; number++) in_table.put(block(number), Complex{});
      continue;
    }
    const double real_symbol = op.real_symbol[at(sample)], squared_symbol = op.squared_symbol[at(sample)];
    const Complex linear = b * real_symbol, quadratic = c * squared_symbol;
    const Complex higher = higher_orders(linear, quadratic);
    sum += higher * count;
    if (!SLOPES) continue;
    const Complex x = linear - quadratic, ratio = x * reciprocal(-x + 1);
    const Complex in_linear = (quadratic - x * ratio) * (count * share),
                  in_quadratic = ratio * (count * share);
    in_b += in_linear * real_symbol;
    in_c += in_quadratic * squared_symbol;
    in_table.put(block(0), in_linear * b);
    in_table.put(block(1), in_quadratic * c);
    in_table.put(block(2), higher * share);
  }
  return sum;
}

// Entry j of each level's M⁻¹g, from the later ones and the negated column of L. Returns the weight of those
// levels.
INLINE double substitute_back(const Operators& op, const Node& node, int j, const Slopes& slopes) {
  Complex in_curve = {};
  double weight = 0;
  for (int level = 0; level < op.level_count; level++) {
    if (j >= op.levels[level]) continue;
    Complex *x = node.x + level * op.n, sum = {};
    for (int k = j + 1 + member(); k < op.levels[level]; k += TEAM) sum += node.scratch[k] * x[k];
    sum = sum_over_team(sum) + node.row(op.n)[j];
    if (member() == 0) x[j] = sum;
    in_curve += sum * (2 * op.weights[level]), weight += op.weights[level];
  }
  if (member() == 0) slopes.in_curve.put(j, in_curve * node.coefficients[A]);
  return weight;
}

// W = −Σ weight·M⁻¹ over the levels, in place of L. WL is upper triangular, so each column follows from the
// later ones, as in Takahashi's recurrence.
INLINE void invert(const Operators& op, const Node& node, const Slopes& slopes) {
  for (int j = op.n - 1; j >= 0; j--) {
    const Complex over_pivot = reciprocal(node.row(j)[j] + 1);
    for (int k = j + 1 + member(); k < op.n; k += TEAM) node.scratch[k] = -node.row(k)[j];
    wait_for_team();
    const double weight = substitute_back(op, node, j, slopes);
    Complex diagonal = {};
    for (int first = j + 1 + member() * ROWS; first < op.n; first += TEAM * ROWS) {
      Complex *rows[ROWS], sums[ROWS] = {};
      int own[ROWS];
      UNROLLED for (int r = 0; r < ROWS; r++) own[r] = first + r < op.n ? first + r : op.n - 1,
                                              rows[r] = node.row(own[r]);
      const Complex* mirrored = node.row(j + 1);
      for (int k = j + 1; k < op.n; mirrored += ++k)
        UNROLLED for (int r = 0; r < ROWS; r++)
            add_product(sums[r], *(k <= own[r] ? rows[r] + k : mirrored + own[r]), node.scratch[k]);
      UNROLLED for (int r = 0; r < ROWS; r++) if (first + r < op.n) {
        rows[r][j] = sums[r];
        diagonal += sums[r] * node.scratch[first + r];
      }
    }
    diagonal = sum_over_team(diagonal) - over_pivot * weight;
    if (member() == 0) node.row(j)[j] = diagonal;
    wait_for_team();
  }
}

// −Σ weight·(a·xxᵀ + ½M⁻¹), in place of W. An entry below the diagonal stands for its mirror image too.
INLINE void slopes_in_matrix(const Operators& op, const Node& node, const Slopes& slopes) {
  for (int i = 0; i < op.n; i++) {
    Complex* row = node.row(i);
    for (int level = 0; level < op.level_count; level++) {
      if (i >= op.levels[level]) continue;
      const Complex *x = node.x + level * op.n,
                    factor = node.coefficients[A] * x[i] * (-2 * op.weights[level]);
      for (int j = member(); j <= i; j += TEAM) add_product(row[j], factor, x[j]);
    }
    if (i % TEAM == member()) row[i] = row[i] * 0.5;
    for (int j = member(); slopes.in_matrix.first && j <= i; j += TEAM)
      slopes.in_matrix.put(triangle(i) + j, row[j]);
  }
  for (int term = 0; term < op.terms; term++) {
    Complex sum = {};
    for (int i = 0; i < op.n; i++)
      for (int j = member(); j <= i; j += TEAM)
        sum += node.row(i)[j] * op.matrices[(term * op.n + i) * op.n + j];
    slopes.put_in_coefficient(FIRST_FACTOR + term, sum);
  }
}

// The weighted sum over the levels of a⟨g, M⁻¹g⟩ − ½ log det M with their corrections, at
// `node.coefficients`.
template <bool SLOPES>
INLINE Complex log_gaussian(const Operators& op, const Node& node, Real* finest, const Slopes& slopes = {}) {
  factorise(op, node);
  const Complex a = node.coefficients[A];
  Complex total = {}, log_det = {}, form = {}, in_a = {}, in_b = {}, in_c = {};
  for (int level = 0; level < op.level_count; level++) {
    add_pivots(op, node, level ? int(op.levels[level - 1]) : 0, int(op.levels[level]), log_det, form);
    const Complex missed = missed_log_det<SLOPES>(op, node, level, slopes.in_table, in_b, in_c);
    const Complex whole_form = sum_over_team(form) + op.lost_energy[level];
    const Complex value = a * whole_form - sum_over_team(log_det + missed) * 0.5;
    const double weight = op.weights[level];
    total += value * weight;
    *finest = value.re;
    if (!SLOPES || member() != 0) continue;
    in_a += whole_form * weight;
    slopes.in_table.put(WEIGHT * op.level_count + level, value);
    slopes.in_table.put(LOST_ENERGY * op.level_count + level, a * weight);
  }
  if (SLOPES) {
    slopes.put_in_coefficient(A, in_a);
    slopes.put_in_coefficient(B, in_b);
    slopes.put_in_coefficient(C, in_c);
    invert(op, node, slopes);
    slopes_in_matrix(op, node, slopes);
  }
  return total;
}

// A run is an item, and a unit is a node.
template <bool SLOPES>
INLINE void gaussian(const Job& job, Task task) {
  enum { MATRICES, CURVE, COEFFICIENTS, TABLE, VALUE = 9, FINEST, IN_COEFFICIENTS, IN_MATRIX, IN_REST };
  const Item item(job, task.run);
  const int n = int(last_axis(job, MATRICES)), terms = int(last_axis(job, MATRICES, 2));
  const Operators op = {n,
                        terms,
                        job.count_size,
                        int(last_axis(job, TABLE + 5, 1)),
                        job.counts,
                        item[MATRICES],
                        item[CURVE],
                        item[TABLE],
                        item[TABLE + 1],
                        item[TABLE + 2],
                        item[TABLE + 3],
                        item[TABLE + 4],
                        item[TABLE + 5]};
  const Node node = lay_out(op, allocate_for_lanes<Complex>(Node::size(n, terms, op.level_count, SLOPES)));
  const int64_t nodes = job.run_length;
  for (int64_t at = task.first; at < task.last; at += LANES) {
    const int64_t left = task.last - at;
    for (int k = member(); k < FIRST_FACTOR + terms; k += TEAM)
      node.coefficients[k] = load_complex(item[COEFFICIENTS] + 2 * (k * nodes + at), left);
    Slopes slopes = {};
    if (SLOPES) {
      double* rest = item[IN_REST] + at;
      slopes = {{item[IN_MATRIX] + at, nodes, left},
                {rest, nodes, left},
                {rest + 2 * nodes * n, nodes, left},
                item[IN_COEFFICIENTS] + 2 * at};
    }
    Real finest = {};
    const Complex value = log_gaussian<SLOPES>(op, node, &finest, slopes);
    if (member() != 0) continue;
    store(value, item[VALUE] + 2 * at, left);
    store(finest, item[FINEST] + at, left);
  }
}

}  // namespace
