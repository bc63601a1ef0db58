"""Surfaces with one kind of model, on their way through the stages: scout from each start, finish the best, check."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.calibration.accuracy import ErrorPricer
from jaxstein.calibration.batch.descenders import descender
from jaxstein.calibration.batch.further_starts import Variation, variation
from jaxstein.calibration.batch.jobs import End, Job
from jaxstein.calibration.descent import loop
from jaxstein.calibration.fit import Fit, unpad_fit
from jaxstein.calibration.layout import LiveQuotes
from jaxstein.calibration.problem import Problem, pad_search
from jaxstein.calibration.search import Search
from jaxstein.engine.evaluation import finer_pricer
from jaxstein.engine.inversion.graded import Graded
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.smile import FINER_PRICES
from jaxstein.runtime.compiler import Effort
from jaxstein.runtime.devices import Machine, rows_needed
from jaxstein.runtime.threads import in_threads, side_by_side
from jaxstein.transform.determinant import Determinant
from jaxstein.transform.legendre.basis import Legendre

# Scouts stop once a step promises this share of the loss, about 0.0002 bp of 40.
_SCOUT_TOLERANCE = 1e-5
# Within a few bp, at a third of the cost.
COARSE = Determinant(Legendre(8)), Graded()
# Of the iterations allowed, so that some are left to finish with.
_COARSE_SHARE = 0.75
# With fewer allowed, the full pricer might not get back to a good start that the coarse one has left.
_FEWEST_TO_SHARE = 20
# A further start must lead the first by this share of the loss, or by this much outright: rounding does not.
_LEAD, _EXACT = 1e-4, 1e-14
# A thread holds the programs of all stages at once.
_STAGES = 3
# An accelerator checks this many fits together.
_CHECKED_TOGETHER = 256


class Resources(NamedTuple):
    """How a batch runs. Nothing here changes what it minimises."""

    starts: int
    memory: float | None = None
    devices: Sequence[Any] | None = None
    checked: bool = False  # estimate the pricer's error for each fit
    one_off: bool = False  # the process ends with it, so a small job should compile cheaply
    on_ready: Callable[[], None] | None = None  # called whenever compiling ends and fitting begins
    on_iteration: Callable[[float], None] | None = None  # takes the lowest RMSE among the running fits
    alone: bool = False  # a single surface, which is no part of a batch
    executor: Any = None  # whose workers fit, in place of this process


class Entry(NamedTuple):
    position: int
    search: Search
    quotes: LiveQuotes

    @staticmethod
    def of(position: int, problem: Problem) -> "Entry":
        return Entry(position, jax.tree.map(np.asarray, problem.search), LiveQuotes.of(problem.surface))


class Finished(NamedTuple):
    position: int
    fit: Fit
    errors: np.ndarray  # in the surface's shape
    pricing_error: float


Jobs = Iterator[tuple[Any, Job, LiveQuotes]]
Ends = Iterator[tuple[Any, End, np.ndarray]]


class Stages:
    def __init__(self, example: Problem, count: int, resources: Resources, machine: Machine) -> None:
        """Compile for `count` problems of the same kind as `example`."""
        self.resources, search = resources, pad_search(example.search)
        # One descent on a few rows is over sooner than its scouts would compile.
        is_brief = resources.alone and resources.starts == 1 and machine.effort is Effort.LEAST
        self.is_coarse = _has_coarse_level(example) and not is_brief
        finer, self.factor = finer_pricer(example.pricer)
        rows = count * resources.starts * rows_needed(LiveQuotes.of(example.surface).maturity)
        share = machine.for_rows(rows)._replace(memory=machine.memory / _STAGES)
        seldom = share._replace(effort=share.effort.less)
        build = functools.partial(descender, search, robust=example.robust, machine=share)
        self.finish, coarse, self.check = side_by_side(
            lambda: build(example.pricer),
            lambda: build(COARSE, title="the scouts") if self.is_coarse else None,
            lambda: (
                ErrorPricer(FINER_PRICES, search.start, finer, seldom, one_model=machine.on_cpu)
                if resources.checked
                else None
            ),
        )
        self.scout = coarse or self.finish
        held = sum(stage.memory for stage in (self.scout, self.finish, self.check) if stage)
        self.threads = machine.threads(count * resources.starts, held)
        self.checked_together = 1 if machine.on_cpu else _CHECKED_TOGETHER

    def run(self, entries: Iterator[Entry]) -> Iterator[Finished]:
        return in_threads(self.threads, self._through_stages, entries)

    def _through_stages(self, entries: Iterator[Entry]) -> Iterator[Finished]:
        report = self.resources.on_iteration
        jobs: Jobs = ((entry, Job.from_start(pad_search(entry.search)), entry.quotes) for entry in entries)
        if self.is_coarse or self.resources.starts > 1:
            jobs = self._leaders(self.scout.run(self._scouts(jobs), report))
        ends = self.finish.run(jobs, report)
        while ended := list(itertools.islice(ends, self.checked_together)):
            for (entry, end, errors), gap in zip(ended, self._gaps(ended), strict=True):
                fit = unpad_fit(end.fit, entry.search.start)
                yield Finished(entry.position, fit, entry.quotes.scatter(errors), gap)

    def _scouts(self, jobs: Jobs) -> Jobs:
        # Within one kind of model, they depend only on how much of it is padding.
        variations: dict[bytes, list[Variation]] = {}
        for entry, job, quotes in jobs:
            search, ends, is_real = job.search, dict[int, End](), job.search.is_real
            limit = (
                np.ceil(_COARSE_SHARE * search.max_iterations) if self.is_coarse else search.max_iterations
            )
            search = search.replace(
                tolerance=np.maximum(search.tolerance, _SCOUT_TOLERANCE), max_iterations=limit
            )
            if (padding := is_real.tobytes()) not in variations:
                start, numbers = entry.search.start, range(self.resources.starts)
                variations[padding] = [variation(start, entry.search.free, number) for number in numbers]
            for number, varied in enumerate(variations[padding]):
                point = np.array(job.approach.point)
                point[is_real] = varied(point[is_real])
                yield (entry, job, ends, number), Job(search, loop.no_approach(point), np.False_), quotes

    def _leaders(self, scouts: Ends) -> Jobs:
        """Each job once all its scouts have ended, to go on from the best; from its start if all failed."""
        for (entry, job, ends, number), end, _ in scouts:
            ends[number] = end
            if len(ends) < self.resources.starts:
                continue
            ranks = [
                ((end.loss + _EXACT) * (1 + _LEAD * (number > 0)), number)
                for number, end in ends.items()
                if math.isfinite(end.loss)
            ]
            if ranks:
                leader = min(ranks)[1]
                approach = ends[leader].approach
                # The iterations of a further start do not count against the run that finishes it.
                limit = job.search.max_iterations + (approach.iterations if leader else 0)
                job = Job(job.search.replace(max_iterations=limit), approach, np.True_)
            yield entry, job, entry.quotes

    def _gaps(self, ended: list[tuple[Entry, End, np.ndarray]]) -> list[float]:
        """The pricer's estimated error for each fit."""
        if self.check is None:
            return [math.nan] * len(ended)
        finer = self.check([end.fit.model for _, end, _ in ended], [entry.quotes for entry, _, _ in ended])
        return [self.factor * float(np.max(np.abs(a - b))) for a, (_, _, b) in zip(finer, ended, strict=True)]


def _has_coarse_level(problem: Problem) -> bool:
    method, quadrature = problem.pricer
    if type(method) is not Determinant or type(quadrature) is not Midpoint or problem.search.optimizer:
        return False
    if problem.search.max_iterations < _FEWEST_TO_SHARE:
        return False
    return method == Determinant(method.basis) and type(method.basis) is Legendre and method.size >= 16
