// One maturity's prices or volatilities, with their noise and their slopes. engine/row.py has the JAX form,
// and each step here names the function that it follows. On a CPU nothing leaves the cache between the steps.
#pragma once

#include "row_line.h"
#include "row_nodes.h"
#include "row_sums.h"

namespace {

template <bool SLOPES>
struct RowSteps {
  using Kernel = Fractional<directions(SLOPES)>;

  Kernel kernel;
  NodeTransform<SLOPES> transform;
  AtNodes at_nodes;
  RowSums<SLOPES> sums;

  RowSteps(const RowTables& t, Arena& arena)
      : kernel(t.kernel, arena.take<double>(Kernel::size(t.kernel))),
        transform(t, arena),
        at_nodes{arena.take<double>(AtNodes::size(t, SLOPES)), t.nodes + 2},
        sums(t, arena) {}
};

// There is one run, and a unit is a row. Neighbours with one H share some of the work.
template <bool SLOPES>
void row(const Job& job, Task task) {
  const RowTables t(job);
  LineFinder lines(t);
  auto steps = with_memory([&](Arena& arena) { return RowSteps<SLOPES>(t, arena); });
  for (int64_t number = task.first; number < task.last; number++) {
    const Item item(job, number);
    const RowModel model(t, item[NUMBERS]);
    if (!model.is_skipped()) {
      const Line line = lines.find(model, item[LOG_STRIKES]);
      steps.transform.set(model, project(steps.kernel, t, model));
      for (int node = 0; node < t.nodes + 2; node += LANES)
        steps.transform.evaluate(line, node, steps.at_nodes);
      steps.sums.set(model, line, steps.at_nodes);
    }
    for (int64_t start = 0; start < t.strikes; start += TILE) steps.sums.price(model, item, start);
  }
}

}  // namespace
