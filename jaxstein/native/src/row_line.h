// The first steps of a row: the line that its outline calls for, and the kernel's matrices.
#pragma once

#include "outline.h"
#include "row_model.h"

namespace {

class LineFinder {
 public:
  explicit LineFinder(const RowTables& tables) : t(tables), kernel(t.two_modes, memory) {}

  // `Outline.line` and `Midpoint.integrand`
  Line find(const RowModel& model, const double* log_strikes) {
    constexpr double STEP_PER_WIDTH = 0.4, PERIOD = 30;
    const Outline outline = outline_of(model);
    if (t.is_graded()) return graded(model, outline, log_strikes);
    const double step = smaller(STEP_PER_WIDTH * outline.width, 2 * PI / PERIOD / root(outline.variance));
    const double cutoff =
        larger(smaller(outline.fallen, double(t.band_sizes[0]) * step), outline.gaussian_cutoff);
    if (!model.laws) return {outline.width, cutoff, 0};
    const double shorter = smaller(cutoff, t.constants[RowTables::LONGEST_LINE]);
    return {smaller(outline.width, shorter / 2), shorter, 0};
  }

 private:
  const RowTables& t;
  double memory[Job::MOST_OUTLINE_MEMORY];
  Fractional<0> kernel;

  // `find_outline`
  Outline outline_of(const RowModel& model) {
    kernel.project(model.hurst(), 0, model.maturity());
    const FractionalLayout at(t.two_modes);
    const double *k = kernel.results().data, *given = model.curve(), *corner = k + at.corner;
    const int64_t samples = t.two_modes.samples;
    const double *real_symbol = k + at.symbols, *squared_symbol = real_symbol + samples;
    double curve[] = {given[0], given[1]}, lost_energy = model.curve_variance() - given[1] * given[1];
    if (model.has_drift()) {
      curve[0] = given[0] * root(model.maturity()) + given[1] * k[at.step],
      curve[1] = given[1] * k[at.step + 1];
      lost_energy = given[1] * given[1] * k[at.lost];
    } else if (t.moves_reversion()) {
      const Real power = exp((model.hurst() + 0.5) * log(splat(model.maturity())));
      const double kappa =
          model.reversion() * Fractional<0>::share_moved(power * model.reversion()).part[0][0];
      for (int i = 0; i < 2; i++)
        curve[i] -= kappa * k[at.scales] * (corner[2 * i] * given[0] + corner[2 * i + 1] * given[1]);
      lost_energy *= 1 - kappa * (real_symbol[0] - kappa * squared_symbol[0]);
    }
    const double numbers[] = {model.kappa(), model.nu(), model.rho(), t.constants[RowTables::DECAY], EPSILON};
    const double no_covariance[4] = {};
    return find_outline({int(samples), numbers, k + at.scales, corner, k + at.matrices, k + at.traces,
                         real_symbol, squared_symbol, squared_symbol + samples, curve, &lost_energy,
                         no_covariance});
  }

  // `Graded._points`
  Line graded(const RowModel& model, const Outline& outline, const double* log_strikes) const {
    constexpr double GROWING_POINTS = 8, MARGIN = 8;
    double variance = outline.variance, farthest = 0;
    for (int number = 0; number < model.laws; number++) {
      const Law law = model.law(number);
      variance -= 8 * model.maturity() * law.rate * law.at(Complex{} + 0.5).value.re[0];
    }
    for (int64_t at = 0; at < t.strikes; at++) {
      const double size = log_strikes[at] < 0 ? -log_strikes[at] : log_strikes[at];
      farthest = size > farthest ? size : farthest;
    }
    const double reach = larger(outline.fallen, outline.gaussian_cutoff);
    const double step =
        smaller(reach / (t.points - GROWING_POINTS), 2 * PI / (2 * farthest + MARGIN * root(variance)));
    const double cutoff = graded_point(step, splat(t.points - 0.5)).y[0];
    return {smaller(outline.width, cutoff / 2), cutoff, step};
  }
};

template <int D>
INLINE Duals<0> project(Fractional<D>& kernel, const RowTables& t, const RowModel& model) {
  kernel.project(model.hurst(), t.moves_reversion() ? model.reversion() : 0, model.maturity());
  return {kernel.results().data, kernel.results().stride};
}

// On a GPU, with a thread for each row.
template <bool SLOPES>
INLINE void row_line(const Job& job, Task task) {
  const RowTables t(job);
  const Item item(job, task.first);
  const RowModel model(t, item[NUMBERS]);
  if (!model.is_skipped())
    *Workspace(job, item, t, SLOPES).line = LineFinder(t).find(model, item[LOG_STRIKES]);
}

// On a GPU, with a warp for each row.
template <bool SLOPES>
INLINE void row_kernel(const Job& job, Task task) {
  using Kernel = Fractional<directions(SLOPES)>;
  const RowTables t(job);
  const Item item(job, task.first);
  const RowModel model(t, item[NUMBERS]);
  if (model.is_skipped()) return;
  Kernel kernel(t.kernel, allocate<double>(Kernel::size(t.kernel)));
  const Duals<0> from = project(kernel, t, model), to = Workspace(job, item, t, SLOPES).fields;
  for (int d = 0; d <= directions(SLOPES); d++)
    copy(from.data + d * from.stride, to.stride, to.data + d * to.stride);
}

}  // namespace
