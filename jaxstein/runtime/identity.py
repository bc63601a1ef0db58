"""A user's part is known by what it computes.

JAX knows a class or a function by the object alone, so one that reads a global or a loop's variable would keep its
first value for ever. Here its hooks are traced before each call, and a digest of the result keys every program.
"""

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Arguments, Result, lenient
from jaxstein.base.module import Module, fields, is_ours
from jaxstein.base.parametrised import Parametrised
from jaxstein.runtime.forks import refuse_if_forked

# Calls one of a part's methods, given the part and a traced vector of positive numbers.
Hook = Callable[[Any, Array], Any]

_IDENTITY = jax.make_user_context(None)  # type: ignore[no-untyped-call]
_JAX_FOLDER = os.path.dirname(jax.__file__)


@functools.singledispatch
def hooks(part: Any) -> dict[str, Hook]:
    """All that the library asks of a part, by the method's name. Each interface registers its own.

    The first is always traced, and the others if a user's class defines them.
    """
    return {}


def never_stale(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that runs cached programs on a user's models or methods."""

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        refuse_if_forked()
        if not (parts := users_parts((*args, *kwargs.values()))):
            return function(*args, **kwargs)
        with keyed_on(identity_of(parts)):
            return function(*args, **kwargs)

    return checked


def users_parts(value: Any) -> list[Any]:
    """The modules in a value whose classes are not jaxstein's, and the other things that have hooks."""
    found, waiting = [], [value]
    for each in waiting:
        if (kind := _kind(each.__class__)) == "ours":
            waiting += vars(each).values()
        elif kind == "user's":
            found.append(each)
            waiting += [getattr(each, field.name) for field in fields(each)]
        elif kind == "tuple":
            (found.append if type(each) is not tuple and hooks(each) else waiting.extend)(each)
    return found


@functools.lru_cache(maxsize=1024)
def _kind(kind: Any) -> str | None:
    if issubclass(kind, Module):
        return "ours" if is_ours(kind) else "user's"
    return "tuple" if issubclass(kind, tuple) else None


def identity_of(parts: Iterable[Any], *functions: Callable[[], Any]) -> bytes | None:
    """Of some of `users_parts`, and of functions that take nothing."""
    pieces = [piece for function in functions for piece in _traced(function)]
    for part in parts:
        for number, (name, hook) in enumerate(hooks(part).items()):
            if number == 0 or any(name in vars(kind) for kind in type(part).__mro__ if not is_ours(kind)):
                pieces += _traced_hook(hook, part)
    return hashlib.sha256(b"".join(pieces)).digest() if pieces else None


def keyed_on(identity: bytes | None) -> AbstractContextManager[Any]:
    """Meanwhile JAX's caches, and ours, serve only what was traced under the same identity."""
    return _IDENTITY(identity)


def current_identity() -> bytes | None:
    return _IDENTITY.value


def _traced_hook(hook: Hook, part: Any) -> list[bytes]:
    times = np.ones(3)
    if not isinstance(part, Parametrised):
        return _traced(functools.partial(hook, part), times)
    # A rule of the user's own may read a value that nothing else does.
    given = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(float)), (part, times)
    )
    return _traced(hook, *given) + _traced(lambda *point: jax.jvp(hook, point, point), *given)


def _traced(function: Callable[..., Any], *arguments: Any) -> list[bytes]:
    def trace() -> Any:
        return jax.make_jaxpr(lenient(lambda *given: function(*given)), return_shape=True)(*arguments)

    try:
        jaxpr, results = trace()
        if any(map(_may_be_cached, jaxpr.eqns)):
            with keyed_on(os.urandom(16)):
                jaxpr, results = trace()
    except Exception as error:
        # No program can hold what does not trace. If a call needs it, that call raises.
        return [type(error).__name__.encode()]
    text = re.sub("0x[0-9a-f]+", "", f"{jaxpr} {jax.tree.structure(results)}")
    return [text.encode(), *map(_bytes_of, _constants(jaxpr))]


def _inner_jaxprs(equation: Any) -> list[Any]:
    values = (
        each
        for value in equation.params.values()
        for each in (value if isinstance(value, tuple) else [value])
    )
    return [value for value in values if hasattr(value, "eqns")]


def _may_be_cached(equation: Any) -> bool:
    """JAX traces the body of a `jit` or of a loop only once. Those of its own functions never change."""
    sources = [
        getattr(inner, "jaxpr", inner).debug_info.func_filename or "" for inner in _inner_jaxprs(equation)
    ]
    return any(
        equation.primitive.name != "jit" or not source.startswith(_JAX_FOLDER + os.sep) for source in sources
    )


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The text of a jaxpr leaves out the values of its arrays."""
    yield from getattr(jaxpr, "consts", ())
    operands = [each for equation in jaxpr.eqns for each in equation.invars]
    yield from (
        each.val for each in (*operands, *getattr(jaxpr, "jaxpr", jaxpr).outvars) if hasattr(each, "val")
    )
    for equation in jaxpr.eqns:
        for inner in _inner_jaxprs(equation):
            yield from _constants(inner)


def _bytes_of(constant: Any) -> bytes:
    # A value of an outer trace belongs to that trace alone.
    if isinstance(constant, jax.core.Tracer):
        return os.urandom(16)
    with contextlib.suppress(TypeError):
        return np.asarray(constant).tobytes()
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(constant)).tobytes()
