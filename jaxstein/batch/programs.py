"""Compiled programs on rows of floats."""

import enum
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxstein.base.arrays import lenient, precision
from jaxstein.base.compiler import WIDE_VECTORS, is_known
from jaxstein.base.platforms import target
from jaxstein.batch import cache
from jaxstein.batch.devices import Devices, by_slot, spread
from jaxstein.batch.packing import Packing, packed

_MAPPING_LIMIT = Path("/proc/sys/vm/max_map_count")


class Effort(enum.Enum):
    """How hard XLA's CPU compiler works. A release that lacks an option goes without it."""

    # A third of the time to compile, and about five times the time to run.
    LEAST = (
        ("xla_cpu_use_fusion_emitters", False),
        ("xla_backend_optimization_level", 0),
        ("xla_cpu_parallel_codegen_split_count", 1),
    )
    # Two thirds of the time to compile, and up to twice the time to run.
    SOME = (("xla_cpu_use_fusion_emitters", False),)
    FULL = (WIDE_VECTORS,)


class Task(NamedTuple):
    """`work(job)`, or with a `begin` that makes a state from a job, `work(job, state)` to a result and a state."""

    work: Callable[..., Any]
    job: Packing
    begin: Callable[[Any], Any] | None = None


class Program(NamedTuple):
    """A task on a chunk of slots: from their jobs' rows and their states to their results' rows and new states."""

    call: Callable[..., Any]
    slots: int
    result: Packing
    states: list[tuple[tuple[int, ...], Any]]  # shapes and types
    memory: int

    def blank_states(self) -> list[Any]:
        return [
            (np if isinstance(dtype, np.dtype) else jnp).zeros(shape, dtype) for shape, dtype in self.states
        ]


def compiled(task: Task, devices: Devices, effort: Effort, slots: int) -> Program:
    return _compiled(task, devices, effort, slots, precision().dtype)


@functools.lru_cache(maxsize=64)
def _compiled(task: Task, devices: Devices, effort: Effort, slots: int, dtype: Any) -> Program:
    def build() -> tuple[jax.stages.Compiled, Any]:
        function, arguments, results = traceable(task, devices, slots)
        on_cpu = devices[0].platform == "cpu"
        with target(("unoptimised cpu" if effort is Effort.LEAST else "cpu") if on_cpu else None):
            lowered = jax.jit(function, out_shardings=by_slot(devices)).lower(*arguments)
        call = lowered.compile(dict(filter(is_known, effort.value)) if on_cpu else {})
        use: Any = call.memory_analysis()
        memory = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes if use else 1
        return call, (results[0], [(x.shape, x.dtype) for x in arguments[1:]], memory)

    if _short_of_mappings():
        _compiled.cache_clear()
    description = repr((task.work.__module__, task.work.__qualname__, task.job, effort, slots, dtype))
    call, facts = cache.remembered(description, devices, build)
    return Program(call, slots, *facts)


def _short_of_mappings() -> bool:
    """A program holds over a thousand memory mappings, and XLA aborts once Linux allows no more."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") > int(_MAPPING_LIMIT.read_text()) // 2
    except (OSError, ValueError):
        return False


def traceable(task: Task, devices: Devices, slots: int) -> tuple[Callable[..., Any], Any, list[Packing]]:
    """The function, the shapes of its arguments, and a list that tracing fills with its result's packing."""
    row = jax.ShapeDtypeStruct((task.job.width,), precision().dtype)
    begin = lenient(task.begin or (lambda _: None))
    states, structure = jax.tree.flatten(jax.eval_shape(lambda row: begin(task.job.unpack(row)), row))
    results = []

    @lenient
    def one(row: jax.Array, *states: jax.Array) -> list[jax.Array]:
        job = task.job.unpack(row)
        result, state = (
            task.work(job, jax.tree.unflatten(structure, states)) if task.begin else (task.work(job), None)
        )
        results.append(Packing.of(result))
        return [packed(result), *jax.tree.leaves(state)]

    shapes = [
        jax.ShapeDtypeStruct((slots, *x.shape), x.dtype, sharding=by_slot(devices)) for x in (row, *states)
    ]
    return spread(one, devices), shapes, results


def run_rows(work: Callable[[Any], Any], jobs: Sequence[Any], slots: int, effort: Effort) -> list[Any]:
    """`work` on each of some jobs of one shape, on the first device."""
    program = compiled(Task(work, Packing.of(jobs[0])), tuple(jax.local_devices()[:1]), effort, slots)
    rows = np.stack([packed(job) for job in jobs] + [packed(jobs[0])] * (-len(jobs) % slots))
    results = np.concatenate([program.call(chunk)[0] for chunk in np.split(rows, len(rows) // slots)])
    return [program.result.unpack(row) for row in results[: len(jobs)]]
