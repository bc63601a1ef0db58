"""Options of XLA's CPU compiler."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxstein.base.arrays import is_traced

# XLA leaves AVX-512's wider vectors unused, which costs up to a sixth of the speed.
WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)


@functools.cache
def is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except (ValueError, RuntimeError):
        return False
    return True


def jit_with_wide_vectors(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, with `WIDE_VECTORS` for a direct call on a CPU. JAX refuses options to a nested `jit`."""
    plain, wide = jax.jit(function), jax.jit(function, compiler_options=dict([WIDE_VECTORS]))

    def call(*arguments: Any) -> Any:
        # Inside a user's `jit` the arguments may all be concrete, but a new array is not.
        direct = not is_traced(arguments) and not is_traced(lax.iota(int, 1))
        usable = direct and jax.default_backend() == "cpu" and is_known(WIDE_VECTORS)
        return (wide if usable else plain)(*arguments)

    return call
