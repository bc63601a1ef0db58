"""Many calibrations at once.

Surfaces of one padded shape share a chunk of slots. Each call advances every slot by one iteration, and
a finished slot takes the next surface, so that nothing waits for the slowest member of a chunk.
"""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxstein.base.arrays import select
from jaxstein.base.ranges import check_size
from jaxstein.batch.devices import DEFAULT_MEMORY, Devices, chunk_size, local_devices, spread
from jaxstein.batch.hosts import gathered, own_share
from jaxstein.batch.outcome import Outcome
from jaxstein.calibration import loop
from jaxstein.calibration.fit import Fit, Status, warn_of_precision
from jaxstein.calibration.further_starts import scattered
from jaxstein.calibration.layout import gather, layout, scatter
from jaxstein.calibration.problem import Options, Problem, pose
from jaxstein.calibration.start import initial_model
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.model.stein_stein import SteinStein

Start = SteinStein | Callable[[Surface], SteinStein] | None
# From a function and its devices to the compiled function of a batch.
Compiler = Callable[[Callable[..., Any], Devices], Callable[..., Any]]

# A group this large gets a shape that fits it exactly, instead of one of the usual few.
_WORTH_COMPILING = 200
DEFAULT_STARTS = 2
_SCOUT_TOLERANCE = 1e-3
_EXACT = 1e-14  # losses below this are equally good


class _Job(NamedTuple):
    position: int
    number: int | None  # of the start; None for the run that finishes a leading scout
    problem: Problem


class _Result(NamedTuple):
    fit: Fit
    errors: np.ndarray


def calibrate_batch(
    model: Start,
    surfaces: Sequence[Surface],
    *,
    starts: int = DEFAULT_STARTS,
    memory: float = DEFAULT_MEMORY,
    devices: Sequence[Any] | None = None,
    on_result: Callable[[Outcome], None] | None = None,
    **options: Any,
) -> list[Outcome]:
    """Calibrate many surfaces, of any shapes.

    Under `jax.distributed`, call it with the same surfaces in every process. They share the work, and
    each returns every outcome.

    Args:
        model: the start: a model, a function from a surface to one, or None for `initial_model`.
        surfaces: concrete ones. A bad one gets `Status.INVALID`, and changes no other result.
        starts: how many starting points to try on each surface, keeping the best fit. Each after the
            first costs about two thirds as much.
        memory: bytes of working memory per device.
        devices: all of this process's by default.
        on_result: called with each `Outcome` as it finishes.
        options: the keyword arguments of `calibrate`.

    Returns:
        An `Outcome` for each surface, in order.

    Raises:
        ValueError: naming an invalid setting.
    """
    mine = {position: surfaces[position] for position in own_share(len(surfaces))}
    outcomes = []
    for outcome in run_batch(model, mine, Options(**options), starts, memory, devices):
        outcomes.append(outcome)
        if on_result:
            on_result(outcome)
    warn_of_precision([outcome.fit for outcome in outcomes if outcome.fit])
    return sorted(gathered(outcomes), key=lambda outcome: outcome.position)


def run_batch(
    model: Start,
    surfaces: dict[int, Surface],
    options: Options,
    starts: int = DEFAULT_STARTS,
    memory: float = DEFAULT_MEMORY,
    devices: Sequence[Any] | None = None,
    compiler: Compiler = spread,
    on_iteration: Callable[[Fit], None] | None = None,
) -> Iterator[Outcome]:
    """Outcomes as they finish. Bad settings raise; a bad surface is an outcome."""
    check_size("starts", starts, 1)
    groups: dict[Any, list[tuple[int, Problem]]] = {}
    tight = {}
    for position, surface in surfaces.items():
        try:
            check_surface(surface)
            start = initial_model(surface) if model is None else model(surface) if callable(model) else model
        except ValueError as error:
            yield Outcome(position, Status.INVALID, str(error), None, None)
            continue
        problem = pose(start, surface, options)
        leaves, structure = jax.tree.flatten(problem.start)
        tight[position] = layout(surface)
        groups.setdefault((structure, *map(np.shape, leaves), tight[position].usual_shape), []).append(
            (position, problem)
        )

    for (*_, shape), members in groups.items():
        if len(members) >= _WORTH_COMPILING:
            shape = tuple(np.max([tight[position].shape for position, _ in members], axis=0))
        places = {position: tight[position].padded(shape) for position, _ in members}
        problems = {i: problem.replace(surface=gather(surfaces[i], places[i])) for i, problem in members}
        used = local_devices(devices, len(problems) * starts)
        size = chunk_size(len(problems) * starts, _working_bytes(problems[members[0][0]]), memory, used)
        programs = compiler(_begin, used), compiler(_advance, used)
        run = functools.partial(_run_slots, size, *programs, on_iteration)
        for position, (fit, errors) in _best_of_starts(problems, starts, run):
            errors = scatter(surfaces[position], places[position], errors)
            yield Outcome(position, Status(int(fit.status)), fit.reason, fit, errors)


def _best_of_starts(
    problems: dict[int, Problem], starts: int, run: Callable[[deque[_Job]], Iterator[tuple[_Job, _Result]]]
) -> Iterator[tuple[int, _Result]]:
    """The first start runs to the end. The others only scout, and the best is finished if it leads."""
    queue: deque[_Job] = deque()
    for position, problem in problems.items():
        scout = problem.replace(tolerance=np.maximum(problem.tolerance, _SCOUT_TOLERANCE))
        queue.append(_Job(position, 0, problem))
        for number in range(1, starts):
            queue.append(
                _Job(position, number, scout.replace(start=scattered(problem.start, problem.free, number)))
            )
    results: dict[int, dict[int | None, _Result]] = {}
    for job, result in run(queue):
        position = job.position
        found = results.setdefault(position, {})
        found[job.number] = result
        if len(found) < starts:
            continue
        leader = min(range(starts), key=lambda n: _rank(found[n].fit) * (1 + _SCOUT_TOLERANCE * (n > 0)))
        if leader > 0 and None not in found:
            queue.appendleft(_Job(position, None, problems[position].replace(start=found[leader].fit.model)))
            continue
        del results[position]
        if leader > 0:
            fit, errors = found[None]
            found[0] = _Result(fit.replace(iterations=fit.iterations + found[leader].fit.iterations), errors)
        yield position, found[0]


def _rank(fit: Fit) -> float:
    return float(np.nan_to_num(fit.loss, nan=np.inf, posinf=np.inf)) + _EXACT


def _working_bytes(problem: Problem) -> int:
    per_maturity = problem.method.working_bytes(problem.quadrature.evaluations(problem.method))
    rows, quotes = np.size(problem.surface.maturity), math.prod(problem.surface.shape)
    return rows * per_maturity + len(problem.lower) * (rows * 2**14 + quotes * 2**9)


def _begin(problem: Problem) -> loop.State:
    return loop.begin(*problem.sanitised())


def _advance(slot: tuple[Problem, loop.State, Array]) -> tuple[loop.State, Fit]:
    problem, state, fresh = slot
    problem, valid = problem.sanitised()
    state = loop.iterate(problem, select(fresh, loop.begin(problem, valid), state))
    return state, loop.result(problem, state)


def _run_slots(
    size: int,
    begin: Callable[..., Any],
    advance: Callable[..., Any],
    on_iteration: Callable[[Fit], None] | None,
    queue: deque[_Job],
) -> Iterator[tuple[_Job, _Result]]:
    """Work through `queue`, to which the caller may add between results."""
    problems = jax.tree.map(lambda leaf: np.stack([leaf] * size), queue[0].problem)
    rows = jax.tree.leaves(problems)
    running: dict[int, _Job] = {}
    state = begin(problems)
    while queue or running:
        fresh = np.zeros(size, bool)
        for slot in [slot for slot in range(size) if slot not in running][: len(queue)]:
            running[slot], fresh[slot] = queue.popleft(), True
            for row, leaf in zip(rows, jax.tree.leaves(running[slot].problem), strict=True):
                row[slot] = leaf
        state, fits = advance((problems, state, fresh))
        ended = np.flatnonzero(np.asarray(fits.status) != Status.RUNNING)
        if on_iteration:
            on_iteration(fits)
        if finished := [slot for slot in ended.tolist() if slot in running]:
            leaves, structure = jax.tree.flatten(jax.device_get(fits))
            errors = np.asarray(state.errors.each)
            for slot in finished:
                fit = jax.tree.unflatten(structure, [leaf[slot].copy() for leaf in leaves])
                yield running.pop(slot), _Result(fit, errors[slot])
