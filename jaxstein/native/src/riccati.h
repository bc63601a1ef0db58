// The Riccati equations of the spikes, as riccati.py describes them. A lane is a node.
#pragma once

#include "tape.h"

namespace {

template <bool SLOPES>
struct Riccati {
  using Z = Analytic<SLOPES>;
  // The rows of the operand. Four blocks with a row for each law follow: rate, excitation, size and fall.
  enum EquationRow { TIME, WAIT, U, W, PSI, LEVEL, INFLOW, DECAY, NOISE, LEVERAGE, FIRST_OF_LAWS };

  struct Law {
    Z rate, excitation, size, fall, pole, constant, numerator, secant;
  };
  struct Solution {
    Z psi, integral;
  };

  const Z* rows;
  Law* laws;
  int law_count;
  const double* schedule;  // each step's share of the time, its run's weight, and whether it ends that run
  int64_t steps;

  // For ψ′ = a + bψ + cψ².
  static Solution closed_form(Z a, Z b, Z c, Z psi, Z time) {
    const Mask is_linear = squared_modulus(c.value) == 0;
    const Z root = select(is_linear, b * -1., sqrt(b * b - a * c * 4.));
    const Mask is_usual = root.value.re * b.value.re + root.value.im * b.value.im <= 0;
    const Z stable =
        select(is_usual, a * 2., (b + root) * -1.) * reciprocal(select(is_usual, root - b, c * 2.));
    const Z gap = psi - stable, lost = expm1(root * time * -1.), reach = gap * lost * reciprocal(root) * -1.;
    const Z growth = c * reach;
    return {stable + gap * (lost + 1.) * reciprocal(growth * -1. + 1.),
            stable * time + reach * stretch(growth)};
  }

  // With the secants through this ψ.
  Z slope_at(Z b, Z psi) const {
    for (Law* law = laws; law < laws + law_count; law++) {
      law->secant = law->numerator * reciprocal(law->pole - law->size * psi);
      b = b + law->excitation * law->secant;
    }
    return b;
  }

  // ψ and φ.
  Solution solved(Z whole_time, Z u, Z w, Z first) const {
    const Z b = rows[LEVERAGE] * rows[NOISE] * u - rows[DECAY], c = rows[NOISE] * rows[NOISE] * .5;
    Z a = (u * u - u) * .5 + w, steady = u * 0.;
    for (Law* law = laws; law < laws + law_count; law++) {
      law->pole = u * law->fall + 1.;
      const Z plain = reciprocal(law->pole);
      law->constant = plain + u * law->fall * reciprocal(law->fall + 1.) + -1.;
      law->numerator = plain * law->size;
      a = a + law->excitation * law->constant, steady = steady + law->rate * law->constant;
    }
    Solution total = {u * 0., steady * whole_time};
    Z psi = first;
    for (int64_t step = 0; step < steps; step++) {
      const Z time = whole_time * schedule[step];
      const Z middle = closed_form(a, slope_at(b, psi), c, psi, time * .5).psi;
      const Solution found = closed_form(a, slope_at(b, middle), c, psi, time);
      Z factor = rows[INFLOW];
      for (Law* law = laws; law < laws + law_count; law++) factor = factor + law->rate * law->secant;
      const double weight = schedule[steps + step];
      total.integral = total.integral + factor * found.integral * weight;
      psi = found.psi;
      if (schedule[2 * steps + step] != 0) total.psi = total.psi + psi * weight, psi = first;
    }
    return total;
  }
};

// A run is an item, and a unit is a node. The count says whether the period begins later.
template <bool SLOPES>
void riccati(const Job& job, Task task) {
  using Solver = Riccati<SLOPES>;
  using Z = typename Solver::Z;
  const Item arrays(job, task.run);
  const int64_t nodes = last_axis(job, 0), height = last_axis(job, 0, 1), steps = last_axis(job, 1);
  const int64_t laws = (height - Solver::FIRST_OF_LAWS) / 4, periods = job.counts[0];
  // More than the operations of each step, and of what precedes the first.
  const int64_t room = SLOPES ? height + periods * (steps + 1) * (80 + 16 * laws) : 0;
  Z* rows = allocate<Z>(height + 8 * laws + room * int64_t(sizeof(Tape::Entry) / sizeof(Z) + 1));
  auto* by_law = reinterpret_cast<typename Solver::Law*>(rows + height);
  const Solver solver = {rows, by_law, int(laws), arrays[1], steps};
  for (int64_t at = task.first; at < task.last; at += LANES) {
    Tape tape = {reinterpret_cast<Tape::Entry*>(by_law + laws), 0};
    for (int64_t row = 0; row < height; row++)
      rows[row] = Z::input(tape, load_complex(arrays[0] + 2 * (row * nodes + at), task.last - at));
    for (int64_t law = 0; law < laws; law++) {
      const Z* own = rows + Solver::FIRST_OF_LAWS + law;
      by_law[law].rate = own[0], by_law[law].excitation = own[laws];
      by_law[law].size = own[2 * laws], by_law[law].fall = own[3 * laws];
    }
    auto found = solver.solved(rows[Solver::TIME], rows[Solver::U], rows[Solver::W], rows[Solver::PSI]);
    if (periods > 1) {
      const Z later = found.integral, zero = later * 0.;
      found = solver.solved(rows[Solver::WAIT], zero, zero, found.psi);
      found.integral = found.integral + later;
    }
    store((found.integral + rows[Solver::LEVEL] * found.psi).value, arrays[2] + 2 * at, task.last - at);
    if (!SLOPES) continue;
    tape.run_backwards(height);
    for (int64_t row = 0; row < height; row++)
      store(tape.entries[row].adjoint, arrays[3] + 2 * (row * nodes + at), task.last - at);
  }
}

}  // namespace
