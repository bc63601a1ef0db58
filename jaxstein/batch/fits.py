"""Many calibrations at once."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np

from jaxstein.base.messages import warn
from jaxstein.base.packing import Packing
from jaxstein.base.ranges import check_size
from jaxstein.batch.outcome import Outcome
from jaxstein.calibration.fit import Status
from jaxstein.calibration.problem import FitSettings, Problem, pose, unused_settings
from jaxstein.calibration.stages import Entry, Resources, Stages
from jaxstein.calibration.start import initial_model
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.calibration.units import check_units
from jaxstein.model.padding import pad_model
from jaxstein.model.stein_stein import SteinStein
from jaxstein.runtime.compiler import Effort
from jaxstein.runtime.devices import machine_for_batch
from jaxstein.runtime.staleness import drop_stale_programs, remember, users_code

Start = SteinStein | Callable[[Surface], SteinStein] | None

DEFAULT_STARTS = 2
# The maturities of all surfaces together, up to which the next effort would take longer than it saves.
_FEW_ROWS = 16
_MANY_ROWS = 3000


def fit_surfaces(
    model: Start, surfaces: Mapping[int, Surface], settings: FitSettings, resources: Resources
) -> Iterator[tuple[Outcome, float]]:
    """Outcomes as they finish, each with its pricing error. Bad settings raise; a bad surface is an outcome.

    Starts are made as the device asks for them. Those of another kind than the first wait for a later round.
    """
    check_size("starts", resources.starts, 1)
    refused: list[tuple[Outcome, float]] = []

    def problems() -> Iterator[tuple[int, Problem]]:
        for position, surface in surfaces.items():
            try:
                check_surface(surface)
                check_units(surface)
                start = start_for(model, surface)
            except ValueError as error:
                refused.append((Outcome(position, Status.INVALID, str(error), None, None), math.nan))
            else:
                yield position, pose(start, surface, settings)

    def entries(
        kind: Packing, waiting: Iterator[tuple[int, Problem]], later: list[tuple[int, Problem]]
    ) -> Iterator[Entry]:
        for position, problem in waiting:
            if _kind(problem) == kind:
                yield Entry.of(position, problem)
            else:
                later.append((position, problem))

    waiting, count = problems(), len(surfaces)
    while first := next(waiting, None):
        machine = machine_for_batch(resources.devices, resources.memory, count * resources.starts)
        machine = machine._replace(effort=_worthwhile_effort(surfaces, resources.one_off))
        for message in unused_settings(first[1].search, settings) if count == len(surfaces) else []:
            warn(message)
        # A function that makes starts hides their classes from the caller.
        drop_stale_programs(code := list(users_code(first[1].search.start)))
        stages = Stages(first[1], count, resources, machine)
        remember(code)
        if resources.on_ready:
            resources.on_ready()
        later: list[tuple[int, Problem]] = []
        for position, fit, errors, gap in stages.run(
            entries(_kind(first[1]), itertools.chain([first], waiting), later)
        ):
            status = Status(int(fit.status))
            yield Outcome(position, status, status.reason, fit, errors), gap
        waiting, count = iter(later), len(later)
    yield from refused


def start_for(model: Start, surface: Surface) -> SteinStein:
    start = initial_model(surface) if model is None else model(surface) if callable(model) else model
    # A dict of parameters may hold plain numbers, even whole ones, and a row needs to know their type.
    return (
        jax.tree.map(lambda leaf: np.asarray(leaf, float), start) if isinstance(start, SteinStein) else start
    )


def _kind(problem: Problem) -> Packing:
    return Packing.of(pad_model(problem.search.start))


def _worthwhile_effort(surfaces: Mapping[int, Surface], one_off: bool) -> Effort:
    rows = sum(len(np.unique(each.maturity)) for each in surfaces.values() if isinstance(each, Surface))
    if rows > _MANY_ROWS:
        return Effort.FULL
    return Effort.LEAST if one_off and rows <= _FEW_ROWS else Effort.SOME
