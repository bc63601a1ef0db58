"""Noticing that a user's function now reads other values than when it was compiled.

JAX knows a function, or a class, by its identity. One that reads a loop's variable or a global would go on
using the first value for ever. So what it can reach is recorded after each call, and compared before the next.
"""

import collections
import contextlib
import dis
import functools
import hashlib
import sys
import sysconfig
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxstein.base.arrays import Arguments, Result
from jaxstein.base.messages import warn
from jaxstein.base.module import Module
from jaxstein.runtime.programs import forget_programs, is_built_in

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
# As many as JAX's own caches hold. The others' programs are gone too.
_WATCHED = 4096
_DEEPEST = 12

# By the identity of each function or class: itself, and a digest of what it could reach.
_last_seen: collections.OrderedDict[int, tuple[Any, bytes]] = collections.OrderedDict()
_this_thread = threading.local()


def never_stale(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that runs cached programs on a user's models, methods or optimisers."""

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        code = [each for argument in (*args, *kwargs.values()) for each in users_code(argument)]
        if not code or getattr(_this_thread, "is_inside", False):
            return function(*args, **kwargs)
        drop_stale_programs(code)
        _this_thread.is_inside = True
        try:
            return function(*args, **kwargs)
        finally:
            _this_thread.is_inside = False
            # A function may itself count its calls, which is no reason to compile it again.
            remember(code)

    return checked


def users_code(argument: Any) -> tuple[Any, ...]:
    """The classes and functions in an argument that are not jaxstein's."""
    if isinstance(argument, Module):
        return _code_in(jax.tree_util.tree_structure(argument))
    if isinstance(argument, tuple):
        return tuple(each for item in argument for each in users_code(item))
    return (argument,) if callable(argument) and not _is_ours(argument) else ()


def drop_stale_programs(code: list[Any]) -> None:
    for each in code:
        if (seen := _last_seen.get(id(each))) and seen[1] != _digest(each):
            warn(
                f"{getattr(each, '__name__', 'a function')} reads a value that has changed, so it is compiled again"
            )
            forget_programs()
            jax.clear_caches()
            _last_seen.clear()


def remember(code: list[Any]) -> None:
    for each in code:
        _last_seen.pop(id(each), None)
        _last_seen[id(each)] = each, _digest(each)
    while len(_last_seen) > _WATCHED:
        _last_seen.popitem(last=False)


def _code_in(structure: Any) -> tuple[Any, ...]:
    return () if _has_only_ours(structure) else tuple(_nodes(structure))


_has_only_ours = functools.lru_cache(maxsize=256)(is_built_in)


def _nodes(structure: Any) -> Iterator[Any]:
    if (data := structure.node_data()) is not None:
        kind, settings = data
        yield from [] if _is_library(kind) else [kind]
        for setting in settings if isinstance(settings, tuple) else [settings]:
            yield from users_code(setting)
        for child in structure.children():
            yield from _nodes(child)


def _is_ours(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).startswith("jaxstein.")


def _is_library(value: Any) -> bool:
    """Is this function, class or module installed, rather than the user's own?"""
    module = (
        value if isinstance(value, types.ModuleType) else sys.modules.get(getattr(value, "__module__", ""))
    )
    name, file = getattr(module, "__name__", ""), getattr(module, "__file__", None) or ""
    is_installed = name in sys.builtin_module_names or file.startswith(_LIBRARY_FOLDERS)
    return name.partition(".")[0] == "jaxstein" or (is_installed and name != "__main__")


def _digest(code: Any) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    visited: dict[int, Any] = {}

    def visit(value: Any, depth: int) -> None:
        if isinstance(value, _PLAIN):
            digest.update(repr(value).encode())
        elif id(value) not in visited and depth < _DEEPEST and not isinstance(value, jax.core.Tracer):
            visited[id(value)] = value
            if isinstance(value, np.ndarray | jax.Array) and not jax.dtypes.issubdtype(
                value.dtype, jax.dtypes.extended
            ):
                digest.update(repr(value.shape).encode() + np.asarray(value).tobytes())
            else:
                for part in _reachable(value):
                    visit(part, depth + 1)

    visit(code, 0)
    return digest.digest()


def _reachable(value: Any) -> list[Any]:
    """What a call, or a look inside, could read next."""
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, list | tuple | set | frozenset | collections.deque):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, types.FunctionType):
        return _read_by(value)
    if isinstance(value, type):
        return [dict(vars(kind)) for kind in value.__mro__ if not _is_library(kind)]
    if isinstance(value, jax.Array):
        return [jax.random.key_data(value)]
    if hasattr(type(value), "to_numpy"):
        return [value.to_numpy()]
    if isinstance(value, Module | types.SimpleNamespace) or not _is_library(type(value)):
        return [type(value), *getattr(value, "__dict__", {}).values()]
    return [getattr(value, "__qualname__", None) if callable(value) else None]


def _read_by(function: types.FunctionType) -> list[Any]:
    """Even a library's function may have closed over one of the user's."""
    found: list[Any] = [id(function.__code__), function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It is not assigned yet.
            found.append(cell.cell_contents)
    if not _is_library(function):
        loaded, attributes = _names(function.__code__)
        found += [function.__globals__.get(name) for name in loaded]
        for module in [
            each for each in found if isinstance(each, types.ModuleType) and not _is_library(each)
        ]:
            found += [vars(module).get(name) for name in attributes]
    return found


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[list[str], list[str]]:
    """The globals that the code loads, and every name that may be an attribute, with those of nested functions."""
    loaded = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    nested = [_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return sum((inner[0] for inner in nested), loaded), sum(
        (inner[1] for inner in nested), list(code.co_names)
    )
