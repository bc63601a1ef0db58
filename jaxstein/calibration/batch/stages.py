"""Fits by ready programs: a coarse descent from each start, and then the full one from the best."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.grouping import Rows, rounded_up
from jaxstein.base.mapping import mapped
from jaxstein.base.module import with_fields
from jaxstein.base.packing import Packing, packed
from jaxstein.base.parametrised import leaves
from jaxstein.calibration.batch.further_starts import variation
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.descent import loop
from jaxstein.calibration.descent.first_order import wants_curvature
from jaxstein.calibration.descent.solve import descend
from jaxstein.calibration.fit import Status, fit_like, unpad_fit
from jaxstein.calibration.parameters import pack
from jaxstein.calibration.problem import Problem, pose
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.volatilities import QUOTE_BYTES
from jaxstein.engine.inversion.graded import Graded
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.pricer import Pricer
from jaxstein.model.stein_stein import SteinStein
from jaxstein.runtime.devices import Machine, power_of_two, uploaded
from jaxstein.runtime.programs import Task, compile_task, compile_within_memory
from jaxstein.runtime.threads import in_threads, side_by_side
from jaxstein.transform.determinant import Determinant
from jaxstein.transform.legendre.basis import Legendre

# Within a few bp, at a third of the cost.
COARSE = Pricer(Determinant(Legendre(8)), Graded())
# A first descent stops once a step promises this share of the loss, about 0.0002 bp of 40.
_FIRST_TOLERANCE = 1e-5
# Of the iterations allowed, so that some are left to finish with.
_COARSE_SHARE = 0.75
# With fewer allowed, the full pricer might not get back to a good start that the coarse one has left.
_FEWEST_TO_SHARE = 20
# A further start must lead the first by this share of the loss, or by this much outright: rounding does not.
_LEAD, _EXACT = 1e-4, 1e-14
# A surface is small with up to so many maturities, and so many quotes for each. Other rows have the second width.
_SMALL, _WIDTH = 8, 64
# A CPU works this many rows at once and skips the empty ones. So it has room for the second, times a power of 8.
_CPU_BLOCK, _CPU_ROWS = 4, 32
# One descent on up to so many rows is over sooner than the coarse one would compile.
_FEW_ROWS = 16


class Resources(NamedTuple):
    """How a batch runs. Nothing here changes what it minimises."""

    starts: int
    memory: float | None = None
    devices: Sequence[Any] | None = None
    checked: bool = False  # estimate the pricer's error for each fit
    on_ready: Callable[[], None] | None = None  # called whenever compiling ends and fitting begins
    alone: bool = False  # the process fits no other surface
    executor: Any = None  # whose workers fit, in place of this process


class Posed(NamedTuple):
    position: int
    start: SteinStein
    surface: Surface
    targets: Sequence[Any] = ()
    prior: SteinStein | None = None  # in place of the batch's

    def own(self, settings: FitSettings) -> FitSettings:
        return settings if self.prior is None else dataclasses.replace(settings, prior=self.prior)


class Job(NamedTuple):
    position: int
    start: SteinStein  # not padded
    shape: tuple[int, ...]  # of the surface
    problem: Problem
    rows: Rows

    @staticmethod
    def of(posed: Posed, settings: FitSettings, machine: Machine) -> "Job":
        # A line search differentiates the loss in reverse, which a loop of unknown length does not allow.
        layout = functools.partial(_layout, machine.on_cpu and wants_curvature(settings.optimizer))
        position, start, surface, targets, _ = posed
        return Job(
            position, start, surface.shape, *pose(start, surface, posed.own(settings), targets, layout)
        )


def _layout(skips_empty_rows: bool, maturity: np.ndarray) -> Rows:
    """In one of a few shapes, which depends on no other surface."""
    if len((rows := Rows.of(maturity, _SMALL)).source) <= _SMALL:
        return rows.padded(_SMALL)
    count = len((rows := Rows.of(maturity, _WIDTH)).source)
    if skips_empty_rows:
        return rows.padded(_CPU_ROWS * 8 ** math.ceil(math.log(max(count / _CPU_ROWS, 1), 8)))
    return rows.padded(rounded_up(max(count, _SMALL), steps=1))


class Stages:
    """The programs for `count` jobs of one kind."""

    def __init__(
        self, example: Job, count: int, pricer: Pricer, resources: Resources, machine: Machine
    ) -> None:
        problem, self.resources, self.machine = example.problem, resources, machine
        self.kind, start = Packing.of(problem), loop.Start.at(problem.lower)
        self.start = Packing.of(start)
        self.end = Packing.of((fit_like(problem.start), problem.quotes.rows.weight, np.zeros(())))
        is_brief = (
            resources.alone and resources.starts == 1 and example.rows.is_filled[:, 0].sum() <= _FEW_ROWS
        )
        self.pricer, self.is_coarse = pricer, _has_coarse_level(problem, pricer) and not is_brief
        self.first_pricer = COARSE if self.is_coarse else pricer

        rows, width = example.rows.source.shape
        block = machine.block(count * rows, pricer.row_bytes + QUOTE_BYTES * width)
        if not machine.on_cpu:
            self.size = max(1, block // rows)
        else:
            self.size = (
                rows if width == _SMALL and block >= _CPU_BLOCK else min(_CPU_BLOCK, power_of_two(block))
            )
        self.count = count

    def compile(self) -> "Stages":
        tasks = [self.last_task, self.first_task][: 1 + (self.is_coarse or self.resources.starts > 1)]
        sizes = side_by_side(
            *(functools.partial(compile_within_memory, task, self.size, self.machine) for task in tasks)
        )
        self.size = min(size for _, size in sizes)
        self.last, *self.first = (compile_task(task(self.size), self.machine) for task in tasks)
        return self

    def first_task(self, size: int) -> Task:
        return self._task(
            _first_descents, (self.is_coarse,), self.first_pricer, size, "the first descent of the fit"
        )

    def last_task(self, size: int) -> Task:
        return self._task(_last_descents, (self.resources.checked,), self.pricer, size, "the fit")

    def _task(
        self, work: Callable[..., Array], settings: tuple[Any, ...], pricer: Pricer, size: int, title: str
    ) -> Task:
        """The size is the rows of a block on a CPU, and the surfaces of a call on an accelerator."""
        block, surfaces = (size, 1) if self.machine.on_cpu else (None, size)
        shapes = tuple(
            (surfaces * len(self.machine.devices), packing.width) for packing in (self.kind, self.start)
        )
        return Task(work, (self.kind, self.start, block, *settings), pricer, shapes, title)

    def run(self, jobs: Iterator[Job]) -> Iterator[tuple[Outcome, float]]:
        """Outcomes as they finish, each with its pricing error."""
        [together, _] = self.last_task(self.size).shapes[0]
        threads = self.machine.threads(self.count * self.resources.starts, self.last.memory)
        calls = iter(lambda: list(itertools.islice(jobs, together)), [])
        for outcomes in in_threads(threads, lambda some: list(self._fit(some, together)), calls):
            yield from outcomes

    def _fit(self, jobs: list[Job], together: int) -> Iterator[tuple[Outcome, float]]:
        def stacked(trees: list[Any]) -> np.ndarray:
            rows = list(map(packed, trees))
            return np.stack(rows + rows[-1:] * (together - len(rows)))

        problems = uploaded(stacked([job.problem for job in jobs]), self.machine)
        starts = stacked([loop.Start.at(pack(job.problem.start, job.problem.free)) for job in jobs])
        for program in self.first:
            varied = (
                stacked([_further_start(job, number) for job in jobs])
                for number in range(self.resources.starts)
            )
            starts = _leaders(
                starts,
                np.stack(
                    jax.device_get([program.call(self.first_pricer, problems, each) for each in varied])
                ),
            )
        ends = jax.device_get(self.last.call(self.pricer, problems, starts))
        for job, (fit, errors, pricing_error) in zip(
            jobs, self.end.unpack_each(ends[: len(jobs)]), strict=True
        ):
            in_shape, status = np.zeros(job.shape, errors.dtype), Status(int(fit.status))
            in_shape.reshape(-1)[job.rows.source[job.rows.is_filled]] = errors[job.rows.is_filled]
            yield (
                Outcome(job.position, status, status.reason, unpad_fit(fit, job.start), in_shape),
                float(pricing_error),
            )


def _has_coarse_level(problem: Problem, pricer: Pricer) -> bool:
    is_usual = (
        pricer.method.takes_projected_curve
        and pricer.method.size >= 16
        and isinstance(pricer.quadrature, Midpoint)
    )
    return is_usual and problem.optimizer is None and int(problem.max_iterations) >= _FEWEST_TO_SHARE


def _further_start(job: Job, number: int) -> loop.Start:
    point = np.array(pack(job.problem.start, job.problem.free))
    if number:
        is_real = job.problem.is_real
        point[is_real] = variation(job.start, _free_paths(job.problem), number)(point[is_real])
    return loop.Start.at(point)._replace(is_further=np.float64(number > 0))


def _free_paths(problem: Problem) -> set[str]:
    return {leaf.path for leaf, is_free in zip(leaves(problem.start), problem.free, strict=True) if is_free}


def _leaders(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Where each job goes on: from its best end, or from its start if all failed. An end's last number is its loss."""
    losses = (ends[..., -1] + _EXACT) * (1 + _LEAD * (np.arange(len(ends)) > 0))[:, None]
    losses = np.where(np.isfinite(losses), losses, np.inf)
    best = ends[losses.argmin(axis=0), np.arange(len(starts)), :-1]
    return np.where(np.isfinite(losses.min(axis=0))[:, None], best, starts)


def _first_descents(
    kind: Packing, start: Packing, block: int | None, is_coarse: bool, pricer: Pricer, *rows: Array
) -> Array:
    def one(problem_row: Array, start_row: Array) -> Array:
        (problem, valid), given = kind.unpack(problem_row).sanitised(), start.unpack(start_row)
        limit = jnp.ceil(_COARSE_SHARE * problem.max_iterations) if is_coarse else problem.max_iterations
        problem = with_fields(
            problem, tolerance=jnp.maximum(problem.tolerance, _FIRST_TOLERANCE), max_iterations=limit
        )
        state = descend(problem, pricer, loop.begin(problem, valid, given, probing=False), block).state
        # Where most prices are unresolved, the loss says little.
        loss = jnp.where(state.status == Status.UNRESOLVED.value, jnp.nan, 2 * state.best.loss)
        return packed((loop.Start.after(state)._replace(is_further=given.is_further), loss))

    return mapped(one)(*rows)


def _last_descents(
    kind: Packing, start: Packing, block: int | None, checked: bool, pricer: Pricer, *rows: Array
) -> Array:
    def one(problem_row: Array, start_row: Array) -> Array:
        (problem, valid), given = kind.unpack(problem_row).sanitised(), start.unpack(start_row)
        # The iterations of a further start do not count against the descent that finishes it.
        problem = with_fields(
            problem, max_iterations=problem.max_iterations + given.is_further * given.iterations
        )
        state, errors, *_ = descend(problem, pricer, loop.begin(problem, valid, given, probing=True), block)
        fit, pricing_error = loop.result(problem, state, errors), jnp.full((), jnp.nan)
        if checked:
            finer, factor = pricer.finer()
            pricing_error = factor * jnp.max(
                jnp.abs(problem.quotes.residuals_and_errors(fit.model, finer, block)[1] - errors)
            )
        return packed((fit, errors, pricing_error))

    return mapped(one)(*rows)
