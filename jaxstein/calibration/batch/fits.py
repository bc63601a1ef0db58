"""Many calibrations at once."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.messages import Refusal, warn
from jaxstein.base.packing import Packing
from jaxstein.base.ranges import check_size
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.batch.stages import Job, Posed, Resources, Stages
from jaxstein.calibration.checks import with_reports
from jaxstein.calibration.fit import Status, fit_like
from jaxstein.calibration.problem import pose, unused_settings, with_tails
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.start import initial_model
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.calibration.units import check_units
from jaxstein.model.stein_stein import SteinStein, check_is_model
from jaxstein.runtime.devices import machine_for_batch
from jaxstein.runtime.executors import Pickled, check_executor, in_chunks
from jaxstein.runtime.identity import identity_of, keyed_on, users_parts

Start = SteinStein | Callable[[Surface], SteinStein] | None

DEFAULT_STARTS = 2


class Request(NamedTuple):
    start: Start
    surface: Surface
    targets: Sequence[Any] = ()
    prior: SteinStein | None = None  # in place of the settings' one
    adds_tails: bool = False  # to a start with jumps, if the targets have none


def fit_surfaces(
    requests: Mapping[int, Request], settings: FitSettings, resources: Resources
) -> Iterator[tuple[Outcome, float]]:
    """Outcomes as they finish, each with its pricing error. Bad settings raise; a bad surface is an outcome."""
    check_size("starts", resources.starts, 1)
    check_executor(resources.executor)
    if resources.executor is not None and resources.devices is not None:
        raise Refusal("devices cannot be given with an executor: each worker uses its own")
    refused: list[tuple[Outcome, float]] = []
    running: dict[int, Posed] = {}

    def with_starts() -> Iterator[Posed]:
        """They are made as they are asked for."""
        for position, (model, surface, targets, prior, adds_tails) in requests.items():
            try:
                check_surface(surface)
                check_units(surface)
                start = start_for(model, surface)
            except ValueError as error:
                refused.append((Outcome(position, Status.INVALID, str(error), None, None), math.nan))
            else:
                targets = with_tails(targets, start, settings.fixed) if adds_tails else targets
                running[position] = Posed(position, start, surface, targets, prior)
                yield running[position]

    waiting = with_starts()
    if first := next(waiting, None):
        pose(first.start, first.surface, settings, first.targets)
        for message in unused_settings(first.start, settings):
            warn(message)
        fit = _fit_here if resources.executor is None else _fit_on_workers
        for outcome, gap in fit(itertools.chain([first], waiting), len(requests), settings, resources):
            posed = running.pop(outcome.position)
            yield (
                outcome._replace(
                    fit=outcome.fit
                    and with_reports(outcome.fit, posed.surface, posed.targets, posed.own(settings))
                ),
                gap,
            )
    yield from refused


def _fit_here(
    posed: Iterator[Posed], count: int, settings: FitSettings, resources: Resources
) -> Iterator[tuple[Outcome, float]]:
    """Those of another kind than the first wait for a later round."""
    machine = machine_for_batch(resources.devices, resources.memory, count)

    def of_kind(kind: Packing, waiting: Iterator[Job], later: list[Job]) -> Iterator[Job]:
        for job in waiting:
            if Packing.of(job.problem) == kind:
                yield job
            else:
                later.append(job)

    waiting: Iterator[Job] = (Job.of(each, settings, machine) for each in posed)
    while first := next(waiting, None):
        with keyed_on(identity_of(users_parts((first.problem, settings.pricer)))):
            stages = Stages(first, count, settings.pricer, resources, machine).compile()
        if resources.on_ready:
            resources.on_ready()
        later: list[Job] = []
        yield from stages.run(of_kind(stages.kind, itertools.chain([first], waiting), later))
        waiting, count = iter(later), len(later)


def _fit_on_workers(
    posed: Iterator[Posed], count: int, settings: FitSettings, resources: Resources
) -> Iterator[tuple[Outcome, float]]:
    """A model travels as its numbers. Its classes go once, pickled, and never come back."""
    pickles: dict[Any, Pickled] = {}
    structures: dict[int, Any] = {}

    def items() -> Iterator[tuple[Any, ...]]:
        for position, start, *quotes in posed:
            check_is_model(start)
            numbers, structure = jax.tree.flatten(start)
            if structure not in pickles:
                pickles[structure] = Pickled.of(start)
            structures[position] = jax.tree.structure(fit_like(start))
            yield position, pickles[structure], numbers, jax.tree.map(np.asarray, quotes)

    shared = settings, resources._replace(executor=None, on_ready=None)
    for number, (outcome, numbers, gap) in enumerate(
        in_chunks(resources.executor, _fit_chunk, shared, items(), count)
    ):
        if number == 0 and resources.on_ready:
            resources.on_ready()
        yield outcome._replace(fit=structures.pop(outcome.position).unflatten(numbers)), gap


def _fit_chunk(shared: tuple[FitSettings, Resources], items: list[Any]) -> tuple[list[Any], float]:
    (settings, resources), ready = shared, list[float]()
    structure_in = functools.cache(lambda pickled: jax.tree.structure(pickled.unpack()))
    posed = (
        Posed(position, jax.tree.unflatten(structure_in(pickled), numbers), *quotes)
        for position, pickled, numbers, quotes in items
    )
    timed = resources._replace(on_ready=lambda: ready.append(time.monotonic()))
    results = [
        (outcome._replace(fit=None), jax.tree.leaves(outcome.fit), gap)
        for outcome, gap in _fit_here(posed, len(items), settings, timed)
    ]
    return results, time.monotonic() - ready[0]


def start_for(model: Start, surface: Surface) -> SteinStein:
    start = initial_model(surface) if model is None else model(surface) if callable(model) else model
    # A dict of parameters may hold plain numbers, even whole ones, and a row needs to know their type.
    return (
        jax.tree.map(lambda leaf: np.asarray(leaf, float), start) if isinstance(start, SteinStein) else start
    )
