"""Surfaces of one padded shape and one kind of model, on their way through the stages."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxstein.base.arrays import precision
from jaxstein.batch import stages
from jaxstein.batch.devices import cores, plan
from jaxstein.batch.packing import Packing, packed
from jaxstein.batch.programs import Effort, Program, Task, compiled
from jaxstein.batch.slots import in_lanes, through_slots
from jaxstein.calibration import loop
from jaxstein.calibration.accuracy import largest_gap
from jaxstein.calibration.further_starts import variation
from jaxstein.calibration.parameters import pack
from jaxstein.calibration.problem import Problem
from jaxstein.pricing.european import finer_settings

# A further start must lead the first by this share of the loss, or by this much outright: rounding does not.
_LEAD, _EXACT = 1e-4, 1e-14
# Up to this many parameters times quotes in all, the least compiling pays; up to the second, some.
_SMALL_JOB, _MIDDLING_JOB = 4000, 500_000
# A small surface costs more than its quotes suggest, so this many of any size repay the most compiling.
_MANY_SURFACES = 500
# A lane holds three programs at once, and the coarse one takes about a quarter of the memory per slot.
_STAGES, _COARSER = 3, 4
# Places in the row of a `Job`, and in that of a `Progress`.
_SCOUTING, _RENEWED, _POINT = map(stages.Job._fields.index, ("scouting", "renewed", "approach"))
_LOSS, _RMSE, _APPROACH = map(stages.Progress._fields.index, ("loss", "rmse", "approach"))

Jobs = Iterator[tuple[Any, np.ndarray]]


class Resources(NamedTuple):
    """How a batch runs. Nothing here changes what it minimises."""

    starts: int
    memory: float | None = None
    devices: Sequence[Any] | None = None
    coarse: bool = True  # scout at a coarse level, which takes a second program
    checked: bool = False  # estimate the pricer's error for each fit
    one_off: bool = False  # the process ends with it, so a small job should compile cheaply
    on_iteration: Callable[[float], None] | None = None  # takes the lowest RMSE of a chunk


class Finished(NamedTuple):
    tag: Any
    progress: stages.Progress
    pricing_error: float


class Group:
    def __init__(self, example: Problem, count: int, resources: Resources) -> None:
        """Compile for `count` problems that are shaped like `example`."""
        self.resources = resources
        start = np.asarray(pack(example.start, example.free))
        self.job = Packing.of(stages.Job(np.True_, np.True_, np.True_, loop.no_approach(start), example))
        self.unstarted = packed((np.True_, np.False_, np.False_, loop.no_approach(start)))
        self.variations = [
            variation(example.start, example.free, number) for number in range(resources.starts)
        ]
        coarse = resources.coarse and stages.has_coarse_level(example)
        self.scouting = coarse or resources.starts > 1
        scouts, fine_bytes = count * resources.starts, _working_bytes(example, len(start))
        self.plan = plan(resources.devices, resources.memory, scouts, _STAGES * fine_bytes)
        work = count * len(start) * math.prod(example.surface.shape)
        effort = Effort.LEAST if work <= _SMALL_JOB else Effort.SOME if work <= _MIDDLING_JOB else Effort.FULL
        self.effort = effort if resources.one_off and count < _MANY_SURFACES else Effort.FULL

        tasks = {
            "finish": (Task(stages.advance, self.job, stages.begin), count if coarse else scouts, fine_bytes)
        }
        if coarse:
            tasks["scout"] = (
                Task(stages.advance_coarsely, self.job, stages.begin),
                scouts,
                fine_bytes // _COARSER,
            )
        if resources.checked:
            settings = example.method, example.quadrature
            job = Packing.of((example.start, example.surface, example.surface.implied_vol, *settings))
            method, quadrature, _ = finer_settings(*settings)
            finer = example.replace(method=method, quadrature=quadrature)
            tasks["check"] = Task(largest_gap, job), count, _working_bytes(finer, 0)
        built = dict(in_lanes(min(len(tasks), cores()), functools.partial(map, self._build), tasks.items()))
        self.finish, self.check = built["finish"], built.get("check")
        self.scout = built.get("scout", self.finish)

    def _build(self, named: tuple[str, tuple[Task, int, int]]) -> tuple[str, Program]:
        name, (task, jobs, bytes_each) = named
        build = functools.partial(compiled, task, self.plan.devices, self.effort)
        return name, self.plan.sized(build, jobs, bytes_each, programs=_STAGES)

    def run(self, problems: Iterator[tuple[Any, Problem]]) -> Iterator[Finished]:
        return in_lanes(self.plan.lanes, self._lane, problems)

    def _lane(self, problems: Iterator[tuple[Any, Problem]]) -> Iterator[Finished]:
        on_call = self.resources.on_iteration and self._report
        jobs: Jobs = (((tag, problem.surface), self._row(problem)) for tag, problem in problems)
        if self.scouting:
            jobs = self._leaders(through_slots(self.scout, self._starts(jobs), on_call))
        ended = through_slots(self.finish, jobs, on_call)
        fits = ((tag, surface, self.finish.result.unpack(row)) for (tag, surface), row in ended)
        if self.check is None:
            return (Finished(tag, progress, math.nan) for tag, _, progress in fits)
        checks = (((tag, end), packed((end.fit.model, surface, end.errors))) for tag, surface, end in fits)
        return (Finished(*fitted, float(gap[0])) for fitted, gap in through_slots(self.check, checks))

    def _row(self, problem: Problem) -> np.ndarray:
        row, start = np.concatenate([self.unstarted, packed(problem)]), pack(problem.start, problem.free)
        row[_POINT : _POINT + len(start)] = start
        return row

    def _starts(self, jobs: Jobs) -> Jobs:
        for tag, row in jobs:
            found: dict[int, np.ndarray] = {}
            for number, varied in enumerate(self.variations):
                scout, point = row.copy(), slice(_POINT, _POINT + len(varied.factor))
                scout[point], scout[_SCOUTING] = varied(row[point]), True
                yield (tag, row, found, number), scout

    def _leaders(self, scouts: Jobs) -> Jobs:
        """Each job once all its scouts have ended, to go on from the best; from its start if all failed."""
        for (tag, row, found, number), result in scouts:
            found[number] = result
            if len(found) == len(self.variations):
                ranks = [
                    ((found[n][_LOSS] + _EXACT) * (1 + _LEAD * (n > 0)), n)
                    for n in found
                    if math.isfinite(found[n][_LOSS])
                ]
                if ranks:
                    size, leader = len(self.unstarted) - _POINT, min(ranks)[1]
                    row[_RENEWED] = leader > 0
                    row[_POINT : _POINT + size] = found[leader][_APPROACH : _APPROACH + size]
                yield tag, row

    def _report(self, results: np.ndarray) -> None:
        assert self.resources.on_iteration
        self.resources.on_iteration(float(np.fmin.reduce(results[:, _RMSE])))


def _working_bytes(problem: Problem, directions: int) -> int:
    """A first guess, for one slot."""
    per_maturity = problem.method.working_bytes(problem.quadrature.evaluations(problem.method)) // 4
    rows, quotes = np.size(problem.surface.maturity), math.prod(problem.surface.shape)
    tangents = directions * (rows * 2**14 + quotes * 2**9) * (1 if problem.start.jumps is None else 2)
    return (rows * per_maturity + tangents) * precision().bits // 64
