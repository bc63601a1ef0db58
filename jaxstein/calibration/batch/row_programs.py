"""The programs of `row_steps`, sized and compiled for one kind of job."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.arrays import floats, lenient, precision
from jaxstein.base.blocks import Geometry
from jaxstein.base.packing import Packing
from jaxstein.base.parametrised import leaves
from jaxstein.calibration.batch import row_steps
from jaxstein.calibration.batch.jobs import End, Job
from jaxstein.calibration.batch.row_steps import Evaluation, Quoted
from jaxstein.calibration.descent import loop
from jaxstein.calibration.fit import fit_like
from jaxstein.calibration.parameters import Mask, pack
from jaxstein.calibration.search import Search
from jaxstein.calibration.targets.volatilities import Errors, Tally
from jaxstein.engine.local import local_example, local_modes
from jaxstein.engine.rows import Pricer, row_geometry
from jaxstein.engine.smile import PRICES
from jaxstein.model.stein_stein import SteinStein
from jaxstein.runtime.devices import Machine
from jaxstein.runtime.programs import Program, Task, compile_task, compile_within_memory, is_built_in
from jaxstein.runtime.threads import side_by_side

# Descents that a CPU advances together, if memory allows. An accelerator has a seat for so many rows of a sheet.
_CPU_SEATS, _ROWS_PER_SEAT = 16, 2
# A CPU steps this many seats at once and skips the empty ones, unless so few parameters cost less than a loop.
_CPU_BLOCK, _FEW_PARAMETERS = 2, 10
# A seat holds about this many matrices of the size of the curvature.
_MATRICES_PER_SEAT = 16


class RowTasks:
    """What to compile for jobs of the same kind as `example`."""

    def __init__(self, example: Search, pricer: Pricer, robust: Any, machine: Machine) -> None:
        self.machine, self.parameters = machine, len(example.lower)
        self.shared = pricer, np.asarray(np.inf if robust is None else robust, precision().dtype)
        self.modes = local_modes(example.start, *pricer)
        local = local_example(example.start, self.modes)
        self.local, self.moving = Packing.of_floats(local), _moving(example, local)
        self.directions = len(pack(local, self.moving))
        self.first_geometry = row_geometry(machine, PRICES, pricer, local, self.directions)

        job = Job.from_start(example)
        self.job = Packing.of(job)
        self.state, self.end = (
            _state_packing(self.job),
            Packing.of(End(job.approach, fit_like(example.start))),
        )
        point, number = np.zeros(self.parameters), np.zeros(())
        self.measure = Packing.of(loop.Measure(number, point, np.diag(point), point, Tally(*[number] * 3)))  # type: ignore[arg-type]
        self.seat_bytes = _MATRICES_PER_SEAT * self.measure.width * precision().dtype.itemsize
        usual = _CPU_SEATS if machine.on_cpu else machine.rows // _ROWS_PER_SEAT
        self.seats = max(1, min(usual, int(machine.memory / 4 / self.seat_bytes)))

    def _each_device(self, size: int, *shape: int, dtype: Any = None) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size * len(self.machine.devices), *shape), dtype or precision().dtype)

    def _seats(self) -> tuple[Any, ...]:
        """Jobs, states, and which are fresh."""
        widths = self.job.width, self.state.width
        return *(self._each_device(self.seats, w) for w in widths), self._each_device(self.seats, dtype=bool)

    def evaluation(self, geometry: Geometry) -> Evaluation:
        sheet = functools.partial(self._each_device, geometry.rows)
        return Evaluation(
            sheet(geometry.width),
            sheet(self.directions, geometry.width),
            sheet(self.directions, self.parameters),
        )

    def localise(self, geometry: Geometry) -> Task:
        counts, maturity = self._each_device(geometry.rows, dtype=np.int32), self._each_device(geometry.rows)
        settings = self.job, self.state, self.modes, self.moving, geometry.block
        return Task(row_steps.localise_rows, settings, None, (*self._seats(), counts, counts, maturity))

    def evaluate(self, title: str, geometry: Geometry) -> Task:
        sheet = functools.partial(self._each_device, geometry.rows)
        arrays = (
            sheet(dtype=np.int32),
            sheet(self.local.width),
            sheet(),
            sheet(len(Quoted._fields), geometry.width),
        )
        return Task(row_steps.evaluate_rows, (self.local, self.moving, geometry), self.shared, arrays, title)

    def sum(self, geometry: Geometry) -> Task:
        sheet, seats = (functools.partial(self._each_device, size) for size in (geometry.rows, self.seats))
        kept, counts = self.evaluation(geometry), sheet(dtype=np.int32)
        errors = Errors(kept.errors, kept.errors, sheet(geometry.width, dtype=bool))  # type: ignore[arg-type]
        arrays = counts, counts, (kept.errors, kept.slopes, errors), kept.chain, kept, kept
        return Task(row_steps.sum_rows, (), None, (seats(self.measure.width), seats(dtype=bool), *arrays))

    def step(self) -> Task:
        seats = functools.partial(self._each_device, self.seats)
        loops = self.machine.on_cpu and self.parameters > _FEW_PARAMETERS
        block = min(_CPU_BLOCK, self.seats) if loops else self.seats
        arrays = *self._seats(), seats(dtype=np.int32), seats(self.measure.width)
        return Task(row_steps.step_seats, (self.job, self.state, self.measure, block), None, arrays)


class RowPrograms(NamedTuple):
    geometry: Geometry
    localise: Program
    evaluate: Program
    sum: Program
    step: Program

    @staticmethod
    def of(tasks: RowTasks, title: str) -> "RowPrograms":
        machine, large = tasks.machine, functools.partial(tasks.evaluate, title)

        def small(geometry: Geometry) -> list[Program]:
            each = tasks.localise(geometry), tasks.sum(geometry), tasks.step()
            return [compile_task(task, machine) for task in each]

        # The first geometry nearly always fits in memory, so the small programs need not wait to know.
        (evaluate, geometry), early = side_by_side(
            lambda: compile_within_memory(large, tasks.first_geometry, machine),
            lambda: small(tasks.first_geometry),
        )
        localise, add, step = early if geometry == tasks.first_geometry else small(geometry)
        return RowPrograms(geometry, localise, evaluate, add, step)


def _moving(search: Search, local: SteinStein) -> Mask:
    """The leaves of a local model that the large program differentiates in.

    A built-in model has all that can be fitted, so that `fixed` needs no other program. A user's may have
    many fixed numbers, or some without a derivative.
    """
    if is_built_in(jax.tree.structure(local)):
        return tuple(leaf.spec.fitted for leaf in leaves(local))
    is_free = {leaf.path: free for leaf, free in zip(leaves(search.start), search.free, strict=True)}
    is_projected = type(local.curve) is not type(search.start.curve)
    # A mean rate moves with the clock, even if the rates are fixed.
    averaged = {leaf.path for leaf in leaves(search.start) if leaf.spec.along}
    return tuple(
        (is_projected and leaf.path.startswith("curve.")) or leaf.path in averaged or is_free[leaf.path]
        for leaf in leaves(local)
    )


@functools.lru_cache(maxsize=64)
def _state_packing(job: Packing) -> Packing:
    return Packing.of(jax.eval_shape(lambda row: lenient(job.unpack(row).begin)()[1], floats(job.width)))
