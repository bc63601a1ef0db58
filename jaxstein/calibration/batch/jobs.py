"""Surfaces that are ready to be fitted, and the calls that fit them on this process's devices."""

import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.arrays import precision
from jaxstein.base.packing import Packing
from jaxstein.calibration.batch.program import Call, RowResults, Sizes, begins_coarsely, fit_all
from jaxstein.calibration.problem import Problem
from jaxstein.calibration.targets.quote_rows import QuoteRows
from jaxstein.calibration.targets.volatilities import QUOTE_BYTES
from jaxstein.engine.pricer import Pricer
from jaxstein.runtime.devices import Machine, power_of_two
from jaxstein.runtime.identity import identity_of, keyed_on, users_parts
from jaxstein.runtime.programs import Program, Task, compile_within_memory

# The quotes of a row.
WIDTH = 64
# A program has room for so many rows, and starts. A surface that needs more gets eight times the room.
_ROWS, _STARTS = 1024, 4
# On a CPU: the surfaces of a call, and the rows of a block, which is larger if empty rows cost nothing.
_CPU_SURFACES, _CPU_BLOCK, _NATIVE_CPU_BLOCK = 128, 4, 8
# On an accelerator: the ladder of surfaces in a call, and each one's block.
_ACCELERATOR_SURFACES, _ACCELERATOR_BLOCK = (1, 64, 1024, 4096), 16
# Of a row that is one native call, with its slopes.
_NATIVE_ROW_BYTES = 2**17
# XLA reads a NumPy array in place if it begins at a multiple of this.
_ALIGNMENT = 64


class Jobs(NamedTuple):
    """Of one kind."""

    problems: np.ndarray  # packed, without their rows
    starts: np.ndarray  # [surfaces, starts, free parameters]
    heights: np.ndarray  # each one's number of rows
    rows: QuoteRows


def joined(parts: Sequence[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *each: np.concatenate(each), *parts)


def surfaces_a_call(machine: Machine, count: int) -> int:
    """On each device, in a batch of so many."""
    if machine.on_cpu:
        return _CPU_SURFACES
    enough = (size for size in _ACCELERATOR_SURFACES if size * len(machine.devices) >= count)
    return next(enough, _ACCELERATOR_SURFACES[-1])


class Fitter:
    """For a batch of about `count` surfaces. Several threads may share it."""

    def __init__(
        self,
        pricer: Pricer,
        checked: bool,
        machine: Machine,
        count: int,
        on_ready: Callable[[], None] | None = None,
    ) -> None:
        self.pricer, self.checked, self.machine, self.count, self.on_ready = (
            pricer,
            checked,
            machine,
            count,
            on_ready,
        )
        self._programs: dict[Any, tuple[Program, Sizes]] = {}
        self._compiling = threading.Lock()

    def __call__(self, example: Problem, jobs: Jobs) -> tuple[np.ndarray, RowResults]:
        """The packed fits, and what they give on each row. Every call is sent before any result is fetched."""
        starts, devices = jobs.starts.shape[1], len(self.machine.devices)
        program, sizes = self._program(
            example, _room(int(jobs.heights.max()) + _ACCELERATOR_BLOCK, _ROWS), _room(starts, _STARTS)
        )
        edges = np.append(0, np.cumsum(jobs.heights))
        shares = list(_shares(edges, sizes, devices))
        calls = [shares[first : first + devices] for first in range(0, len(shares), devices)]
        plan = starts, begins_coarsely(example, self.pricer)
        sent = [
            program.call(self.pricer, *_arguments(jobs, edges, own, plan, sizes, devices)) for own in calls
        ]
        found = []
        for own, (fits, rows) in zip(calls, jax.device_get(sent), strict=True):
            for device, (first, end) in enumerate(own):
                kept = slice(device * sizes.rows, device * sizes.rows + edges[end] - edges[first])
                found.append(
                    (fits[device * sizes.surfaces :][: end - first], RowResults(*(x[kept] for x in rows)))
                )
        return joined(found)

    def _program(self, example: Problem, rows: int, starts: int) -> tuple[Program, Sizes]:
        with self._compiling:
            if (key := (Packing.of(example), rows, starts)) not in self._programs:
                task = functools.partial(self.task, example, rows, starts)
                with keyed_on(identity_of(users_parts((example, self.pricer)))):
                    program, size = compile_within_memory(task, self.size(example), self.machine)
                self._programs[key] = program, task(size).settings[1]
                if self.on_ready:
                    self.on_ready()
            return self._programs[key]

    def size(self, example: Problem) -> int:
        """What memory may limit: the rows of a block on a CPU, and the surfaces of a call on an accelerator."""
        row_bytes = self.pricer.row_bytes + QUOTE_BYTES * WIDTH
        is_native = self.pricer.is_one_call(example.start)
        if self.machine.on_cpu:
            return (
                _NATIVE_CPU_BLOCK
                if is_native
                else min(_CPU_BLOCK, power_of_two(self.machine.block(_ROWS, row_bytes)))
            )
        most = (
            self.machine.memory / _NATIVE_ROW_BYTES
            if is_native
            else self.machine.block(self.count * _ACCELERATOR_BLOCK, row_bytes)
        )
        return min(surfaces_a_call(self.machine, self.count), power_of_two(most / _ACCELERATOR_BLOCK))

    def task(self, example: Problem, rows: int, starts: int, size: int) -> Task:
        if self.machine.on_cpu:
            sizes = Sizes(_CPU_SURFACES, rows, starts, size, in_step=False)
        else:
            sizes = Sizes(
                size, max(rows, size * _ACCELERATOR_BLOCK), starts, _ACCELERATOR_BLOCK, in_step=True
            )
        kind = Packing.of(example)
        shapes = _shapes(sizes, kind.width, len(example.lower))
        whole = tuple((len(self.machine.devices) * first, *rest) for first, *rest in shapes)
        return Task(fit_all, (kind, sizes, self.checked), self.pricer, whole, "the fit")


def _room(wanted: int, least: int) -> int:
    return least * 8 ** max(math.ceil(math.log(wanted / least, 8)), 0)


def _shapes(sizes: Sizes, width: int, parameters: int) -> list[tuple[int, ...]]:
    """Of the leaves of a `Call`."""
    of_surfaces = (sizes.surfaces, width), (sizes.surfaces, sizes.starts, parameters), (sizes.surfaces + 1,)
    return [(4,), *of_surfaces, *[(sizes.rows,)] * 4, *[(sizes.rows, WIDTH)] * 4]


def _shares(edges: np.ndarray, sizes: Sizes, devices: int) -> Iterator[tuple[int, int]]:
    """The first surface and the end, for each device of each call. The last block must not run past the pool."""
    first, count = 0, len(edges) - 1
    while first < count:
        fitting = int(np.searchsorted(edges, edges[first] + sizes.rows - sizes.block, "right")) - 1
        yield first, (first := min(fitting, first + min(sizes.surfaces, math.ceil(count / devices))))


def _arguments(
    jobs: Jobs,
    edges: np.ndarray,
    shares: list[tuple[int, int]],
    plan: tuple[int, bool],
    sizes: Sizes,
    devices: int,
) -> list[np.ndarray]:
    arrays = [
        _zeros(devices, *shape) for shape in _shapes(sizes, jobs.problems.shape[1], jobs.starts.shape[2])
    ]
    for device in range(devices):
        first, end = shares[device] if device < len(shares) else (0, 0)
        own, rows = Call.of([x[device] for x in arrays]), slice(edges[first], edges[end])
        height = edges[end] - edges[first]
        own.counts[:] = end - first, height, *plan
        own.problems[: end - first], own.starts[: end - first, : plan[0]] = (
            jobs.problems[first:end],
            jobs.starts[first:end],
        )
        own.edges[:], own.edges[: end - first] = height, edges[first:end] - edges[first]
        own.owners[:height] = np.repeat(np.arange(end - first), jobs.heights[first:end])
        own.rows.maturity[:] = own.rows.depth[:] = 1.0
        for pool, given in zip(own.rows, jobs.rows, strict=True):
            pool[:height] = given[rows]
    return [x.reshape(-1, *x.shape[2:]) for x in arrays]


def _zeros(*shape: int) -> np.ndarray:
    size = math.prod(shape) * precision().dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(precision().dtype).reshape(shape)
