"""Many calibrations, a chunk of surfaces at a time: on this process's cores and devices, or on an executor's workers."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxstein.base.messages import Refusal, warn
from jaxstein.base.packing import Packing
from jaxstein.base.ranges import check_size
from jaxstein.calibration.batch.fits import Alike, refusal
from jaxstein.calibration.batch.jobs import Fitter, Jobs, joined, surfaces_a_call
from jaxstein.calibration.batch.layout import Layout
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.batch.program import RowResults, fit_kind
from jaxstein.calibration.batch.request import Group, Request, own, posed
from jaxstein.calibration.calendar import largest_falls
from jaxstein.calibration.checks import Checks, Findings, most_unseen
from jaxstein.calibration.fit import unpad_fit
from jaxstein.calibration.problem import Problem, split_targets, unused_settings
from jaxstein.calibration.stack import Cells, Stack
from jaxstein.calibration.surface import Surfaces, check_surface
from jaxstein.calibration.units import check_units, may_object
from jaxstein.engine.pricer import Pricer
from jaxstein.model.stacking import taken
from jaxstein.runtime.devices import Machine, machine_for_batch
from jaxstein.runtime.executors import Pickled, check_executor, in_chunks
from jaxstein.runtime.threads import in_threads

DEFAULT_STARTS = 2
# On each of a CPU's devices, a chunk has at most so many surfaces.
_CPU_CHUNK = 256
# If someone waits for each fit, it has the first, or else the batch is cut into the second.
_WATCHED_CHUNK, _WATCHED_CHUNKS = 16, 32
# Each thread gets at least so many chunks, so that all end together.
_CHUNKS_A_THREAD = 8
# An executor's workers take whole chunks, of which there are about so many.
_CHUNKS_FOR_WORKERS = 256
# Of a chunk of a stacked surface, on each device.
_MOST_CELLS = 2**21
# Roughly what a thread holds.
_THREAD_BYTES = 2**26

Results = tuple[np.ndarray, RowResults]


class Resources(NamedTuple):
    """How a batch runs. Nothing here changes what it minimises."""

    starts: int
    memory: float | None = None
    devices: Sequence[Any] | None = None
    checked: bool = False  # estimate the pricer's error for each fit
    on_ready: Callable[[], None] | None = None  # called whenever compiling ends and fitting begins
    is_watched: bool = False  # someone waits for each fit
    executor: Any = None  # whose workers fit, in place of this process


class Ended(NamedTuple):
    """What became of a chunk."""

    refused: dict[int, Outcome]
    parts: list[Alike]
    findings: Findings

    def outcomes(self, request: Request) -> Iterator[tuple[Outcome, Checks]]:
        for part in self.parts:
            for member, position in enumerate(part.positions):
                yield part.outcome(member, request.with_reports), self.findings.of(position)
        yield from ((outcome, Checks()) for outcome in self.refused.values())


class Chunk:
    """Some surfaces of a request, made ready. Bad settings raise, and a bad surface is refused."""

    def __init__(self, request: Request, positions: np.ndarray, starts: int) -> None:
        self.request, self.refused = request, dict[int, Outcome]()
        self.kinds: dict[Packing, list[Group]] = {}
        self.cells = Cells.of(request.surfaces, positions)
        self.kept, stack = self._sound_quotes(positions)
        self.positions = positions[self.kept]
        if stack is None:
            return
        self.stack, self.at_the_money = stack, stack.at_the_money()
        self.targets = [own(request.targets, position) for position in self.positions[: len(request.targets)]]
        self.layout = Layout.of(
            stack, [split_targets(each, request.settings.pricer)[0] for each in self.targets]
        )
        for indices, models in request.grouped_starts(self.positions, stack, self.at_the_money, self._refuse):
            for group in posed(request, self.positions, indices, models, self.layout.facts, starts):
                self.kinds.setdefault(Packing.of(group.example), []).append(group)

    def _refuse(self, position: int, reason: str) -> None:
        self.refused[int(position)] = refusal(position, reason)

    def _passes(self, check: Callable[[Any], None], position: int) -> bool:
        try:
            check(self.request.surfaces[position])
        except ValueError as error:
            self._refuse(position, str(error))
        return position not in self.refused

    def _sound_quotes(self, positions: np.ndarray) -> tuple[np.ndarray, Stack | None]:
        """The checks that find a message run only on the surfaces that might need one."""
        is_kept = self.cells.are_sound()
        for position in positions[~is_kept]:
            self._passes(check_surface, position)
        if not len(kept := np.flatnonzero(is_kept)):
            return kept, None
        stack = Stack.of(self.cells, is_kept)
        for index in kept[may_object(stack, [self.cells.shapes[index] for index in kept])]:
            is_kept[index] = self._passes(check_units, positions[index])
        if is_kept.sum() == len(kept):
            return kept, stack
        return np.flatnonzero(is_kept), Stack.of(self.cells, is_kept) if is_kept.any() else None

    def jobs(self) -> Iterator[tuple[Problem, Jobs]]:
        """For each kind of problem."""
        for groups in self.kinds.values():
            indices, problems, starts = joined(
                [(each.indices, each.problems, each.starts) for each in groups]
            )
            rows = taken(self.layout.rows, self.layout.rows_of(indices))
            yield groups[0].example, Jobs(problems, starts, np.diff(self.layout.first_rows)[indices], rows)

    def ended(self, results: Sequence[Results]) -> Ended:
        """From the results of its jobs."""
        if not results:
            return Ended(self.refused, [], Findings())
        height = len(self.layout.rows.maturity)
        rows = RowResults(*(np.zeros((height, *x.shape[1:]), x.dtype) for x in results[0][1]))
        for groups, (_, found) in zip(self.kinds.values(), results, strict=True):
            index = self.layout.rows_of(np.concatenate([group.indices for group in groups]))
            for whole, part in zip(rows, found, strict=True):
                whole[index] = part
        errors, parts = np.zeros(self.cells.edges[-1], rows.errors.dtype), []
        errors[self.stack.source] = rows.errors.reshape(-1)[self.layout.places]
        for (kind, groups), (fits, _) in zip(self.kinds.items(), results, strict=True):
            ends = np.cumsum([len(group.indices) for group in groups])
            for group, numbers in zip(groups, np.split(fits, ends[:-1]), strict=True):
                fit = unpad_fit(fit_kind(kind).unpack(numbers), group.start)
                parts.append(
                    Alike(
                        self.positions[group.indices], fit, self._in_shape(errors, self.kept[group.indices])
                    )
                )
        return Ended(self.refused, parts, self._findings(rows))

    def _in_shape(self, errors: np.ndarray, members: np.ndarray) -> Any:
        shapes, edges = self.cells.shapes, self.cells.edges
        if isinstance(self.request.surfaces, Surfaces):
            return errors.reshape(-1, *shapes[0])[members if len(members) < len(shapes) else slice(None)]
        return [errors[edges[member] : edges[member + 1]].reshape(shapes[member]) for member in members]

    def _findings(self, rows: RowResults) -> Findings:
        falls = largest_falls(self.stack, self.at_the_money[0])
        unseen = most_unseen(self.stack, rows.unseen_variance[self.layout.smile_rows], self.targets)
        gaps = np.maximum.reduceat(rows.pricing_error, self.layout.first_rows[:-1])
        positions = self.positions.tolist()
        return Findings(
            dict(zip(positions, gaps.tolist(), strict=True)),
            {positions[index]: fall for index, fall in falls.items()},
            {positions[index]: share for index, share in unseen.items()},
        )


def fit_surfaces(request: Request, positions: Sequence[int], resources: Resources) -> Iterator[Ended]:
    """Those at these positions, as they finish."""
    check_size("starts", resources.starts, 1)
    check_executor(resources.executor)
    if resources.executor is not None and resources.devices is not None:
        raise Refusal("devices cannot be given with an executor: each worker uses its own")
    if not len(positions):
        return
    said = itertools.count()

    def ready(some: np.ndarray) -> Chunk:
        chunk = Chunk(request, some, resources.starts)
        if chunk.kinds and next(said) == 0:
            for message in unused_settings(next(iter(chunk.kinds.values()))[0].start, request.settings):
                warn(message)
        return chunk

    fit = _fit_here if resources.executor is None else _fit_on_workers
    yield from fit(ready, request, np.asarray(positions), resources)


def _cut(request: Request, positions: np.ndarray, size: int, devices: int = 1) -> list[np.ndarray]:
    if isinstance(request.surfaces, Surfaces):
        size = min(size, _MOST_CELLS // max(math.prod(request.surfaces.shape[1:]), 1))
    return np.array_split(positions, math.ceil(len(positions) / (devices * max(size, 1))))


def _fit_here(
    ready: Callable[[np.ndarray], Chunk], request: Request, positions: np.ndarray, resources: Resources
) -> Iterator[Ended]:
    """While one thread lays out its chunk, another's keeps the device busy."""
    machine: Machine = machine_for_batch(resources.devices, resources.memory, count := len(positions))
    fitter = Fitter(request.settings.pricer, resources.checked, machine, count, resources.on_ready)
    threads, size = machine.threads(count * resources.starts, _THREAD_BYTES), surfaces_a_call(machine, count)
    if machine.on_cpu:
        even = (
            count if threads == 1 else math.ceil(count / (_CHUNKS_A_THREAD * threads * len(machine.devices)))
        )
        size = min(
            even, _CPU_CHUNK, max(_WATCHED_CHUNK, count // _WATCHED_CHUNKS) if resources.is_watched else count
        )

    def fitted(some: np.ndarray) -> Ended:
        return (chunk := ready(some)).ended(list(itertools.starmap(fitter, chunk.jobs())))

    yield from in_threads(threads, fitted, _cut(request, positions, size, len(machine.devices)))


def _fit_on_workers(
    ready: Callable[[np.ndarray], Chunk], request: Request, positions: np.ndarray, resources: Resources
) -> Iterator[Ended]:
    """Jobs travel as numbers. Their classes go once, pickled, and never come back."""
    pieces = _cut(request, positions, math.ceil(len(positions) / _CHUNKS_FOR_WORKERS))
    away: dict[int, Chunk] = {}
    pickles: dict[Packing, Pickled] = {}

    def items() -> Iterator[tuple[int, list[tuple[Pickled, Jobs]]]]:
        for number, some in enumerate(pieces):
            away[number] = chunk = ready(some)
            pickles.update(
                {
                    kind: Pickled.of(groups[0].example)
                    for kind, groups in chunk.kinds.items()
                    if kind not in pickles
                }
            )
            yield (
                number,
                [(pickles[kind], jobs) for kind, (_, jobs) in zip(chunk.kinds, chunk.jobs(), strict=True)],
            )

    shared = request.settings.pricer, resources._replace(executor=None, on_ready=None)
    for done, (number, results) in enumerate(
        in_chunks(resources.executor, _on_worker, shared, items(), len(pieces))
    ):
        if done == 0 and resources.on_ready:
            resources.on_ready()
        yield away.pop(number).ended(results)


def _on_worker(shared: tuple[Pricer, Resources], items: list[Any]) -> tuple[list[Any], float]:
    """The jobs of one kind are fitted together, and their results parted again."""
    (pricer, resources), ready = shared, [time.monotonic()]
    kinds: dict[Pickled, list[Jobs]] = {}
    for pickled, jobs in itertools.chain.from_iterable(sent for _, sent in items):
        kinds.setdefault(pickled, []).append(jobs)
    found = {}
    for pickled, parts in kinds.items():
        count = sum(len(jobs.heights) for jobs in parts)
        machine = machine_for_batch(None, resources.memory, count)
        fitter = Fitter(pricer, resources.checked, machine, count, lambda: ready.append(time.monotonic()))
        found[pickled] = _parted(*fitter(pickled.unpack(), joined(parts)), parts)
    return [
        (number, [next(found[pickled]) for pickled, _ in sent]) for number, sent in items
    ], time.monotonic() - ready[-1]


def _parted(fits: np.ndarray, rows: RowResults, parts: list[Jobs]) -> Iterator[Results]:
    for jobs in parts:
        count, height = len(jobs.heights), jobs.heights.sum()
        yield fits[:count], taken(rows, slice(height))
        fits, rows = fits[count:], taken(rows, slice(height, None))
