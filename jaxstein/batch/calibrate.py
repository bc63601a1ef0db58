"""Many calibrations at once."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxstein.base.grouping import Layout
from jaxstein.base.ranges import check_size
from jaxstein.batch.group import Group, Resources
from jaxstein.batch.outcome import Outcome
from jaxstein.calibration.fit import Status
from jaxstein.calibration.layout import gather, layout, scatter
from jaxstein.calibration.problem import Options, Problem, pose, posed_again
from jaxstein.calibration.start import initial_model
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.model.stein_stein import SteinStein

Start = SteinStein | Callable[[Surface], SteinStein] | None

DEFAULT_STARTS = 2
# A group this large gets a shape that fits it exactly, instead of one of the usual few.
_WORTH_COMPILING = 200


def run_batch(
    model: Start, surfaces: Mapping[int, Surface], options: Options, resources: Resources
) -> Iterator[tuple[Outcome, float]]:
    """Outcomes as they finish, each with its pricing error. Bad settings raise; a bad surface is an outcome."""
    check_size("starts", resources.starts, 1)
    shapes: dict[Any, dict[int, Layout]] = {}
    for position, surface in surfaces.items():
        try:
            check_surface(surface)
        except ValueError as error:
            yield _refused(position, error)
            continue
        places = layout(surface)
        shapes.setdefault(places.usual_shape, {})[position] = places
    for shape, layouts in shapes.items():
        if len(layouts) >= _WORTH_COMPILING:
            shape = tuple(np.max([places.shape for places in layouts.values()], axis=0).tolist())
        yield from _run_shape(model, surfaces, layouts, shape, options, resources)


def start_for(model: Start, surface: Surface) -> SteinStein:
    start = initial_model(surface) if model is None else model(surface) if callable(model) else model
    # A dict of parameters may hold plain numbers, even whole ones, and a row needs to know their type.
    return (
        jax.tree.map(lambda leaf: np.asarray(leaf, float), start) if isinstance(start, SteinStein) else start
    )


def _refused(position: int, error: ValueError) -> tuple[Outcome, float]:
    return Outcome(position, Status.INVALID, str(error), None, None), math.nan


def _run_shape(
    model: Start,
    surfaces: Mapping[int, Surface],
    layouts: dict[int, Layout],
    shape: tuple[int, ...],
    options: Options,
    resources: Resources,
) -> Iterator[tuple[Outcome, float]]:
    """Starts are made as the device asks for them. Those of another kind than the first wait for a later round."""
    refused: list[tuple[Outcome, float]] = []

    def starts() -> Iterator[tuple[int, SteinStein]]:
        for position in layouts:
            surface = surfaces[position]
            try:
                yield position, start_for(model, surface)
            except ValueError as error:
                refused.append(_refused(position, error))

    def problems(
        example: Problem, waiting: Iterator[tuple[int, SteinStein]], later: list[Any]
    ) -> Iterator[Any]:
        kind = _kind(example.start)
        for position, start in waiting:
            if _kind(start) == kind:
                places = layouts[position].padded(shape)
                yield (
                    (position, places),
                    posed_again(example, start, gather(surfaces[position], places), options),
                )
            else:
                later.append((position, start))

    waiting, count = starts(), len(layouts)
    while first := next(waiting, None):
        example = pose(first[1], gather(surfaces[first[0]], layouts[first[0]].padded(shape)), options)
        later: list[tuple[int, SteinStein]] = []
        group = Group(example, count, resources)
        for (position, places), progress, gap in group.run(
            problems(example, itertools.chain([first], waiting), later)
        ):
            assert progress.fit is not None and progress.errors is not None
            status, errors = (
                Status(int(progress.fit.status)),
                scatter(surfaces[position], places, progress.errors),
            )
            yield Outcome(position, status, status.reason, progress.fit, errors), gap
        waiting, count = iter(later), len(later)
    yield from refused


def _kind(start: SteinStein) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(start)
    return structure, *map(np.shape, leaves)
