// The middle of a row: `Determinant(Legendre(n))` at the nodes, with its slopes in the model's numbers.
#pragma once

#include "gaussian.h"
#include "row_model.h"

namespace {

// A lane is a node.
template <bool SLOPES>
class NodeTransform {
 public:
  NodeTransform(const RowTables& tables, Arena& arena)
      : t(tables),
        n(int(t.kernel.n)),
        samples(int(t.kernel.samples)),
        at(t.kernel),
        model(t, nullptr),
        curve(arena.take<double>(n)),
        lost_energy(arena.take<double>(2)),
        node_memory(arena.take_for_lanes<Complex>(Node::size(n, 2, 2, SLOPES))),
        in_coefficients(rows(arena, FIRST_FACTOR + 2).first),
        in_curve(rows(arena, n)),
        in_table(rows(arena, 2 * (FIRST_SAMPLE + 3 * samples))) {}

  // `project`, given the kernel's fields.
  void set(const RowModel& given, Duals<0> kernel_fields) {
    model = given, fields = kernel_fields, k = fields.data;
    const double* own = model.curve();
    kappa = model.kappa() - k[at.kappa];
    if (model.has_drift()) {
      rise = own[1] + k[at.kappa] * own[0];
      const double level = own[0] * root(model.maturity());
      for_each(n, [&](int64_t i) { curve[i] = rise * k[at.step + i] + (i ? 0 : level); });
      for_each(2, [&](int64_t number) { lost_energy[number] = rise * rise * k[at.lost + number]; });
    } else {
      copy(own, n, curve);
      for_each(2, [&](int64_t number) {
        double lost = model.curve_variance();
        for (int i = 1; i < t.kernel.levels[number]; i++) lost -= own[i] * own[i];
        lost_energy[number] = lost;
      });
    }
    wait_for_team();
  }

  // One vector of nodes from `first` on. The anchors u = 0 and u = 1 follow the last.
  void evaluate(const Line& line, int first, const AtNodes& results) const {
    const Real past = lane_numbers() + double(first - t.nodes);
    const Real y = first < t.nodes ? height_of(line, load(t.at_nodes + first, t.nodes - first)) : Real{};
    const Complex u = {past < 0 ? splat(0.5) : at_most(past, 1), past < 0 ? y : Real{}};
    const double *symbols = k + at.symbols, nu = model.nu(), rho = model.rho();
    const Operators op = {n,
                          2,
                          2,
                          samples,
                          t.kernel.levels,
                          k + at.matrices,
                          curve,
                          k + at.weights,
                          k + at.traces,
                          lost_energy,
                          symbols,
                          symbols + 2 * samples,
                          symbols + 4 * samples};
    const Node node = lay_out(op, node_memory);
    Complex* own = node.coefficients;
    const Complex b = u * (rho * nu) + kappa;
    const Complex c =
        u * u * ((rho - 1) * (rho + 1) * nu * nu) + u * ((2 * kappa * rho + nu) * nu) + kappa * kappa;
    own[A] = (u * u - u) * 0.5, own[B] = b, own[C] = c;
    own[FIRST_FACTOR] = b * -k[at.scales], own[FIRST_FACTOR + 1] = c * k[at.scales + 1];

    Real finest = {};
    const Slopes slopes = {{nullptr, LANES, LANES}, in_curve, in_table, in_coefficients};
    const Complex value = log_gaussian<SLOPES>(op, node, &finest, slopes);
    // As `without_upturn` does.
    const Mask upturn = (finest < -10) & (value.re > finest / 2);
    const Real kept = upturn ? finest : value.re;
    const Dual<1> trust = trust_in_anchors(b.re, past < 0);
    const auto put = [&](int result, Complex z) {
      if (member() != 0) return;
      store(z.re, results.real(result) + first, t.nodes + 2 - first);
      store(z.im, results.imaginary(result) + first, t.nodes + 2 - first);
    };
    put(0, {kept * trust.part[0], value.im});
    if (!SLOPES) return;
    wait_for_team();
    chain(u, node, [&](int number, Complex slope, Real of_growth) {
      put(number,
          {(upturn ? Real{} : slope.re) * trust.part[0] + kept * trust.part[1] * of_growth, slope.im});
    });
  }

 private:
  const RowTables& t;
  const int n, samples;
  const FractionalLayout at;
  RowModel model;
  double *curve, *lost_energy;
  Complex* node_memory;
  double* in_coefficients;
  const SlopeRows in_curve, in_table;
  Duals<0> fields = {};
  const double* k = nullptr;   // the fields' values
  double kappa = 0, rise = 0;  // κ is what has not moved into the kernel

  static SlopeRows rows(Arena& arena, int count) {
    return {arena.take<double>(SLOPES ? 2 * LANES * count : 0), LANES, LANES};
  }

  // `_trust_in_anchors`, and its slope in the growth.
  Dual<1> trust_in_anchors(Real b, Mask is_node) const {
    constexpr double EXPLODING = 2, EXPLODED = 3.5;
    const Real growth = is_node ? Real{} : b * (k[at.scales] * k[at.matrices]);
    const Real x = at_most(at_least((EXPLODED - growth) * (1 / (EXPLODED - EXPLODING)), 0), 1);
    Dual<1> trust(x * x * (3 - 2 * x));
    trust.part[1] = x * (1 - x) * (-6 / (EXPLODED - EXPLODING));
    return trust;
  }

  static Complex weighted(const SlopeRows& slopes, int first, const double* weights, int count) {
    Complex sum = {};
    for (int i = member(); i < count; i += TEAM) sum += slopes.at(first + i) * weights[i];
    return sum_over_team(sum);
  }

  // `slopes_in_matrix` has left those in M in place of L.
  Complex through_matrices(const Node& node, const double* matrices) const {
    Complex of_s = {}, of_c = {};
    for (int i = 0; i < n; i++)
      for (int j = member(); j <= i; j += TEAM) {
        of_s += node.row(i)[j] * matrices[i * n + j];
        of_c += node.row(i)[j] * matrices[(n + i) * n + j];
      }
    const Complex* factors = node.coefficients + FIRST_FACTOR;
    return sum_over_team(of_s * factors[0] + of_c * factors[1]);
  }

  // From the slopes that `log_gaussian` has left, to `put(number, slope, the slope of the anchors' growth)`.
  template <class Put>
  void chain(Complex u, const Node& node, Put put) const {
    const Complex* own = node.coefficients;
    const auto in_own = [&](int row) { return load_complex(in_coefficients + 2 * LANES * row, LANES); };
    const double nu = model.nu(), rho = model.rho(), *given = model.curve();
    const Complex in_s = in_own(FIRST_FACTOR), in_square = in_own(FIRST_FACTOR + 1);
    const Complex in_c = in_own(C) + in_square * k[at.scales + 1];
    const Complex in_kappa = in_own(B) - in_s * k[at.scales] + in_c * own[B] * 2;
    const int lost = 2 * LOST_ENERGY;
    Complex in_rise = {};
    if (model.has_drift()) {
      in_rise = weighted(in_curve, 0, k + at.step, n) + weighted(in_table, lost, k + at.lost, 2) * (2 * rise);
      put(RowModel::CURVE, in_curve.at(0) * root(model.maturity()) + in_rise * k[at.kappa], Real{});
      put(RowModel::CURVE + 1, in_rise, Real{});
    } else {
      const Complex in_both = in_table.at(lost) + in_table.at(lost + 1);
      for (int i = 0; i < n; i++) {
        const Complex in_lost = i < t.kernel.levels[0] ? in_both : in_table.at(lost + 1);
        put(RowModel::CURVE + i, in_curve.at(i) - in_lost * (i ? 2 * given[i] : 0), Real{});
      }
      put(RowModel::CURVE + n, in_both, Real{});
    }

    // Along H, and along the mean reversion if some has moved.
    const double size = k[at.scales] * k[at.matrices];
    Complex along[2] = {};
    Real growth[2] = {};
    UNROLLED for (int d = 0; d < 2; d++) {
      if (d == 1 && k[at.kappa] == 0) break;
      const double* dk = k + (1 + d) * fields.stride;
      along[d] = weighted(in_table, 0, dk + at.weights, 2) +
                 weighted(in_table, 2 * TRACE_OF_S, dk + at.traces, 6) +
                 weighted(in_table, 2 * FIRST_SAMPLE, dk + at.symbols, 6 * samples) +
                 through_matrices(node, dk + at.matrices) + in_square * own[C] * dk[at.scales + 1] -
                 in_s * own[B] * dk[at.scales] - in_kappa * dk[at.kappa];
      if (model.has_drift())
        along[d] += weighted(in_table, lost, dk + at.lost, 2) * (rise * rise) +
                    weighted(in_curve, 0, dk + at.step, n) * rise + in_rise * (given[0] * dk[at.kappa]);
      growth[d] =
          own[B].re * (dk[at.scales] * k[at.matrices] + k[at.scales] * dk[at.matrices]) - dk[at.kappa] * size;
    }
    const Complex in_leverage = in_kappa * u + along[1] * 0.5;  // ρν
    const Real growth_in_leverage = u.re * size + growth[1] * 0.5;
    put(RowModel::HURST, along[0], growth[0]);
    put(model.kappa_at, in_kappa + along[1], growth[1] + size);
    put(model.kappa_at + 1, in_leverage * rho - in_c * own[A] * (4 * nu), growth_in_leverage * rho);
    put(model.kappa_at + 2, in_leverage * nu, growth_in_leverage * nu);
  }
};

// On a GPU, with a team of threads for each node.
template <bool SLOPES>
INLINE void row_nodes(const Job& job, Task task) {
  const RowTables t(job);
  const int parts = (t.nodes + 2 + LANES - 1) / LANES;
  const Item item(job, task.first / parts);
  const RowModel model(t, item[NUMBERS]);
  if (model.is_skipped()) return;
  const Workspace workspace(job, item, t, SLOPES);
  auto transform = with_memory([&](Arena& arena) { return NodeTransform<SLOPES>(t, arena); });
  transform.set(model, workspace.fields);
  transform.evaluate(*workspace.line, int(task.first % parts) * LANES, workspace.at_nodes);
}

}  // namespace
