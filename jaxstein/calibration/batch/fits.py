"""Many calibrations at once."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.messages import Refusal, warn
from jaxstein.base.packing import Packing
from jaxstein.base.ranges import check_size
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.batch.stages import Entry, Resources, Stages
from jaxstein.calibration.fit import Status, fit_like
from jaxstein.calibration.problem import FitSettings, Problem, pose, unused_settings
from jaxstein.calibration.start import initial_model
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.calibration.units import check_units
from jaxstein.model.padding import pad_model
from jaxstein.model.stein_stein import SteinStein, check_is_model
from jaxstein.runtime.cluster.executors import Parcel, check_executor, in_chunks
from jaxstein.runtime.compiler import Effort
from jaxstein.runtime.devices import machine_for_batch
from jaxstein.runtime.identity import identity_of, keyed_on, users_parts

Start = SteinStein | Callable[[Surface], SteinStein] | None

DEFAULT_STARTS = 2
# The maturities of all surfaces together, up to which the next effort would take longer than it saves.
_FEW_ROWS = 16
_MANY_ROWS = 3000


class _Posed(NamedTuple):
    position: int
    surface: Surface
    start: SteinStein


def fit_surfaces(
    model: Start, surfaces: Mapping[int, Surface], settings: FitSettings, resources: Resources
) -> Iterator[tuple[Outcome, float]]:
    """Outcomes as they finish, each with its pricing error. Bad settings raise; a bad surface is an outcome."""
    check_size("starts", resources.starts, 1)
    check_executor(resources.executor)
    if resources.executor is not None and resources.devices is not None:
        raise Refusal("devices cannot be given with an executor: each worker uses its own")
    refused: list[tuple[Outcome, float]] = []

    def with_starts() -> Iterator[_Posed]:
        """They are made as they are asked for."""
        for position, surface in surfaces.items():
            try:
                check_surface(surface)
                check_units(surface)
                start = start_for(model, surface)
            except ValueError as error:
                refused.append((Outcome(position, Status.INVALID, str(error), None, None), math.nan))
            else:
                yield _Posed(position, surface, start)

    waiting = with_starts()
    if first := next(waiting, None):
        for message in unused_settings(pose(first.start, first.surface, settings).search, settings):
            warn(message)
        fit = _fit_here if resources.executor is None else _fit_on_workers
        effort = _worthwhile_effort(surfaces, resources.one_off)
        yield from fit(itertools.chain([first], waiting), len(surfaces), settings, resources, effort)
    yield from refused


def _fit_here(
    posed: Iterator[_Posed], count: int, settings: FitSettings, resources: Resources, effort: Effort
) -> Iterator[tuple[Outcome, float]]:
    """Those of another kind than the first wait for a later round."""

    def entries(
        kind: Packing, waiting: Iterator[tuple[int, Problem]], later: list[tuple[int, Problem]]
    ) -> Iterator[Entry]:
        for position, problem in waiting:
            if _kind(problem) == kind:
                yield Entry.of(position, problem)
            else:
                later.append((position, problem))

    waiting: Iterator[tuple[int, Problem]] = (
        (each.position, pose(each.start, each.surface, settings)) for each in posed
    )
    while first := next(waiting, None):
        machine = machine_for_batch(resources.devices, resources.memory, count * resources.starts)
        with keyed_on(identity_of(users_parts(first[1]))):
            stages = Stages(first[1], count, resources, machine._replace(effort=effort))
        if resources.on_ready:
            resources.on_ready()
        later: list[tuple[int, Problem]] = []
        for position, fit, errors, gap in stages.run(
            entries(_kind(first[1]), itertools.chain([first], waiting), later)
        ):
            status = Status(int(fit.status))
            yield Outcome(position, status, status.reason, fit, errors), gap
        waiting, count = iter(later), len(later)


def _fit_on_workers(
    posed: Iterator[_Posed], count: int, settings: FitSettings, resources: Resources, effort: Effort
) -> Iterator[tuple[Outcome, float]]:
    """A model travels as its numbers. Its classes go once, in a parcel, and never come back."""
    parcels: dict[Any, Parcel] = {}
    structures: dict[int, Any] = {}

    def items() -> Iterator[tuple[Any, ...]]:
        for position, surface, start in posed:
            check_is_model(start)
            numbers, structure = jax.tree.flatten(start)
            if structure not in parcels:
                parcels[structure] = Parcel.of(start)
            structures[position] = jax.tree.structure(fit_like(start))
            yield position, jax.tree.map(np.asarray, surface), parcels[structure], numbers

    shared = settings, resources._replace(executor=None, on_ready=None, on_iteration=None), effort
    for number, (outcome, numbers, gap) in enumerate(
        in_chunks(resources.executor, _fit_chunk, shared, items(), count)
    ):
        if number == 0 and resources.on_ready:
            resources.on_ready()
        yield outcome._replace(fit=structures.pop(outcome.position).unflatten(numbers)), gap


def _fit_chunk(shared: tuple[FitSettings, Resources, Effort], items: list[Any]) -> tuple[list[Any], float]:
    (settings, resources, effort), ready = shared, list[float]()
    structure_in = functools.cache(lambda parcel: jax.tree.structure(parcel.unpack()))
    posed = (
        _Posed(position, surface, jax.tree.unflatten(structure_in(parcel), numbers))
        for position, surface, parcel, numbers in items
    )
    timed = resources._replace(on_ready=lambda: ready.append(time.monotonic()))
    results = [
        (outcome._replace(fit=None), jax.tree.leaves(outcome.fit), gap)
        for outcome, gap in _fit_here(posed, len(items), settings, timed, effort)
    ]
    return results, time.monotonic() - ready[0]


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
