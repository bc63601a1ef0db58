"""Programs of one fixed shape: compiled once, and then found in memory or on disk."""

import collections
import logging
import threading
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.arrays import Result, lenient
from jaxstein.base.blocks import Geometry
from jaxstein.base.packing import Packing
from jaxstein.runtime.cache import Cache, find_cache, jax_cache_hits
from jaxstein.runtime.compiler import Effort, jax_settings
from jaxstein.runtime.devices import Devices, Machine, shardings, shrink, spread
from jaxstein.runtime.gpu_kernel import form_on
from jaxstein.runtime.identity import current_identity
from jaxstein.runtime.resident import uploaded

_LOG = logging.getLogger("jaxstein")
_MAPPING_LIMIT = Path("/proc/sys/vm/max_map_count")
_MOST_KEPT = 256


class Task(NamedTuple):
    """`work(*settings, shared, *arrays)`. Several devices each take a slice of the arrays' first axes."""

    work: Callable[..., Any]
    settings: tuple[Any, ...]  # hashable
    shared: Any
    arrays: tuple[Any, ...]  # examples, or `jax.ShapeDtypeStruct`s
    title: str | None = None  # of a large program, whose compiling the user is told of


class Program(NamedTuple):
    call: Callable[[Any, tuple[Any, ...]], Any]  # from `shared` and the tuple of arrays
    memory: int  # bytes on each device


class _Key(NamedTuple):
    work: Callable[..., Any]
    settings: tuple[Any, ...]
    arguments: Packing
    jax_settings: tuple[Any, ...]
    identity: bytes | None = None  # of a user's parts, if the program holds any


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
    key = _Key(task.work, task.settings, Packing.of((task.shared, task.arrays)), jax_settings())
    if current_identity() and _describe(key[:3]) is None:
        key = key._replace(identity=current_identity())
    # A small program takes so little of the time that optimising it fully never pays.
    effort = Effort.SOME if machine.effort is Effort.FULL and task.title is None else machine.effort
    effort = effort if machine.on_cpu else Effort.FULL
    # A program that was compiled with more effort serves too, and rounds as the run that made it did.
    effort = next((more for more in effort.or_more if (key, machine.devices, more) in _kept), effort)
    entry = key, machine.devices, effort
    return keep(entry, lambda: _with_uploads(_load_or_build(task, *entry), machine))


def _with_uploads(program: Program, machine: Machine) -> Program:
    def call(shared: Any, arrays: tuple[Any, ...]) -> Any:
        return program.call(uploaded(shared, machine, sliced=False), uploaded(arrays, machine))

    return program if machine.on_cpu else program._replace(call=call)


def compile_within_memory(
    task_for: Callable[[Geometry], Task], geometry: Geometry, machine: Machine
) -> tuple[Program, Geometry]:
    """With a smaller geometry if the compiled program's own account of its memory calls for one."""
    program = compile_task(task_for(geometry), machine)
    while program.memory > machine.memory and geometry.rows > 1:
        geometry = shrink(geometry, machine.memory / program.memory)
        program = compile_task(task_for(geometry), machine)
    if program.memory > machine.memory:
        message = (
            f"one maturity alone takes {program.memory / 2**20:.1f} MiB, more than the memory allows for it"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return program, geometry


def forget_programs() -> None:
    """Free those that nothing is running."""
    with _lock:
        _kept.clear()


def _load_or_build(task: Task, key: _Key, devices: Devices, effort: Effort) -> Program:
    if _is_short_of_mappings():
        forget_programs()
    cache, description = find_cache(), _describe(key._replace(jax_settings=(repr(key.jax_settings),)))
    if cache is None or description is None:
        _announce(task, None)
        return _build(task, devices, effort)
    for stored_effort in effort.or_more:
        if stored := cache.load(description + form_on(devices[0]) + stored_effort.name, devices):
            return Program(*stored)
    _announce(task, cache)
    with jax_cache_hits() as hits:
        program = _build(task, devices, effort)
    # What JAX has loaded from its own cache lacks the machine code when it is serialised again.
    if not hits:
        # The form is asked for again, since a GPU's kernel may just have failed its check.
        cache.store(description + form_on(devices[0]) + effort.name, devices, *program)  # type: ignore[arg-type]
    return program


def _announce(task: Task, cache: Cache | None) -> None:
    if task.title:
        once = f"and is kept in {cache.folder}" if cache and cache.is_writable() else "in each process"
        _LOG.warning("compiling %s for this kind of model; that happens once, %s", task.title, once)


def lower(task: Task, devices: Devices) -> jax.stages.Lowered:
    @lenient
    def function(shared: Any, arrays: tuple[Any, ...]) -> Any:
        return task.work(*task.settings, shared, *arrays)

    def abstract(tree: Any, sharding: Any) -> Any:
        packing = Packing.of(tree)
        leaves = zip(packing.shapes, packing.dtypes, strict=True)
        return packing.structure.unflatten(
            [jax.ShapeDtypeStruct(*leaf, sharding=sharding) for leaf in leaves]
        )

    function.__name__ = task.work.__name__
    whole, sliced = shardings(devices)
    with _tracing:
        program = jax.jit(spread(function, devices), out_shardings=sliced)
        return program.lower(abstract(task.shared, whole), abstract(task.arrays, sliced))


def _build(task: Task, devices: Devices, effort: Effort) -> Program:
    call = lower(task, devices).compile(effort.options if devices[0].platform == "cpu" else {})
    use: Any = call.memory_analysis()
    memory = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes if use else 1
    return Program(call, memory)


def is_built_in(structure: Any) -> bool:
    """Is no class or function of a user's part of this pytree structure?"""
    return _describe(structure) is not None


def _describe(value: Any) -> str | None:
    """Text that identifies the value in another run. None if a user's class or function is part of it.

    Their code can change between runs, and their names say nothing of that.
    """
    if isinstance(value, Packing):
        return _describe((value.structure, value.shapes, value.dtypes))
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
