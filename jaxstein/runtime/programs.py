"""Programs of one fixed shape: compiled once, and then found in memory or on disk."""

import collections
import functools
import logging
import threading
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.arrays import Result, floats, lenient
from jaxstein.base.double import in_double
from jaxstein.base.packing import Packing
from jaxstein.runtime.cache import find_cache, jax_cache_hits
from jaxstein.runtime.compiler import cpu_options, jax_settings
from jaxstein.runtime.devices import Devices, Machine, power_of_two, shardings, spread, uploaded
from jaxstein.runtime.gpu_kernel import form_on
from jaxstein.runtime.identity import current_identity

_LOG = logging.getLogger("jaxstein")
_MAPPING_LIMIT = Path("/proc/sys/vm/max_map_count")
_MOST_KEPT = 256


class Task(NamedTuple):
    """`work(*settings, shared, *arrays)`. Several devices each take a slice of the arrays' first axes."""

    work: Callable[..., Any]
    settings: tuple[Any, ...]  # hashable
    shared: Any
    shapes: tuple[tuple[int, ...], ...]  # of the arrays, which hold floats
    title: str | None  # for the message while it compiles, if that takes long


class Program(NamedTuple):
    call: Callable[..., Any]  # from `shared` and the arrays
    memory: int  # bytes on each device


_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_being_built: dict[Hashable, threading.Lock] = {}
_lock = threading.Lock()
# Tracing holds Python's lock and compiling does not. In turns, one thread compiles while the next traces.
_tracing = threading.RLock()


def keep(key: Hashable, build: Callable[[], Result]) -> Result:
    """What `build` gave for this key before, unless programs have been freed since. One thread at a time builds it."""
    with _lock:
        if (kept := _kept.get(key)) is not None:
            _kept.move_to_end(key)
            return kept
        building = _being_built.setdefault(key, threading.Lock())
    try:
        with building:
            kept = _kept.get(key) or build()
            with _lock:
                _kept[key] = kept
                while len(_kept) > _MOST_KEPT:
                    _kept.popitem(last=False)
            return kept
    finally:
        _being_built.pop(key, None)


def compile_task(task: Task, machine: Machine) -> Program:
    kind = task.work, task.settings, Packing.of(task.shared), task.shapes
    identity = current_identity() if current_identity() and _describe(kind) is None else None
    key = kind, jax_settings(), machine.devices, machine.on_cpu, identity
    return keep(key, lambda: _with_uploads(_load_or_build(task, _describe(kind), machine.devices), machine))


def _with_uploads(program: Program, machine: Machine) -> Program:
    def call(shared: Any, *arrays: Any) -> Any:
        return program.call(uploaded(shared, machine, sliced=False), *uploaded(arrays, machine))

    return program if machine.on_cpu else program._replace(call=call)


def compile_within_memory(
    task_for: Callable[[int], Task], size: int, machine: Machine
) -> tuple[Program, int]:
    """For a smaller size if the compiled program's own account of its memory calls for one."""
    while (program := compile_task(task_for(size), machine)).memory > machine.memory and size > 1:
        size = power_of_two(size * machine.memory / program.memory)
    if program.memory > machine.memory:
        message = f"the smallest piece of work takes {program.memory / 2**20:.1f} MiB, more than the memory allows for it"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return program, size


def forget_programs() -> None:
    """Free those that nothing is running."""
    with _lock:
        _kept.clear()


def _load_or_build(task: Task, description: str | None, devices: Devices) -> Program:
    if _is_short_of_mappings():
        forget_programs()
    cache, description = find_cache() if description else None, f"{description} {jax_settings()}"
    if cache and (stored := cache.load(description + form_on(devices[0]), devices)):
        return Program(*stored)
    if task.title:
        once = f"and is kept in {cache.folder}" if cache and cache.is_writable() else "in each process"
        _LOG.warning("compiling %s for this kind of model; that happens once, %s", task.title, once)
    with jax_cache_hits() as hits:
        call = lower(task, devices).compile(cpu_options() if devices[0].platform == "cpu" else {})
    use: Any = call.memory_analysis()
    memory = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes if use else 1
    # What JAX has loaded from its own cache lacks the machine code when it is serialised again.
    if cache and not hits:
        # The form is asked for again, since a GPU's kernel may just have failed its check.
        cache.store(description + form_on(devices[0]), devices, call, memory)
    return Program(call, memory)


def lower(task: Task, devices: Devices) -> jax.stages.Lowered:
    function = in_double(lenient(functools.partial(task.work, *task.settings)))
    function.__name__ = task.work.__name__
    whole, sliced = shardings(devices)
    shared = jax.tree.map(lambda x: x.update(sharding=whole), jax.eval_shape(lambda x: x, task.shared))
    arrays = [floats(*shape).update(sharding=sliced) for shape in task.shapes]
    with _tracing:
        return jax.jit(spread(function, len(arrays), devices), out_shardings=sliced).lower(shared, *arrays)


def is_built_in(structure: Any) -> bool:
    """Is no class or function of a user's part of this pytree structure?"""
    return _describe(structure) is not None


def _describe(value: Any) -> str | None:
    """Text that identifies the value in another run. None if a user's class or function is part of it.

    Their code can change between runs, and their names say nothing of that.
    """
    if isinstance(value, Packing):
        return _describe((value.structure, value.shapes, value.kinds))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        parts = [_describe(part) for part in value]
        return None if None in parts else f"({','.join(map(str, parts))})"
    if type(value) in (bool, int, float, str, type(None)) or isinstance(value, np.dtype | np.integer):
        return repr(value)
    name = f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', '<')}"
    is_container = any(value is kind for kind in (tuple, list, dict, type(None)))
    return name if is_container or (name.startswith("jaxstein.") and "<" not in name) else None


def _is_short_of_mappings() -> bool:
    """A large program holds over a thousand memory mappings, and XLA aborts once Linux allows no more."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") > int(_MAPPING_LIMIT.read_text()) // 2
    except (OSError, ValueError):
        return False
