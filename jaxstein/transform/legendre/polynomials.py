"""Orthonormal Legendre polynomials on [0, 1]."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import einsum, lenient

_LARGEST_TABLE = 16


def table(x: np.ndarray, n: int) -> np.ndarray:
    """p₀ … pₙ₋₁ at constant points, on a new last axis."""
    return np.polynomial.legendre.legvander(2 * x - 1, n - 1) * np.sqrt(2 * np.arange(n) + 1)


def project(values: Array, x: Array, n: int) -> Array:
    """Σ values·pⱼ(x) over the last axis, for j < n on a new first axis. A large table is never stored."""
    if n <= _LARGEST_TABLE:
        return einsum("j...x,...x->j...", traced_table(x, n), values)
    return jax.checkpoint(lambda: _each_degree(lambda p: jnp.sum(values * p, axis=-1), x, n))()


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def traced_table(x: Array, n: int) -> Array:
    """p₀ … pₙ₋₁ on a new first axis."""
    return _each_degree(lambda p: p, x, n)


@traced_table.defjvp
@lenient
def _table_jvp(n: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """A polynomial's slope is a sum of the lower ones, and serves all directions."""
    found, degree = traced_table(*primals, n), np.arange(n)
    gap, norms = np.subtract.outer(degree, degree), np.sqrt(2 * degree + 1)
    return found, einsum(
        "jk,k...->j...", 2 * np.outer(norms, norms) * (gap > 0) * (gap % 2), found
    ) * tangents[0]


def _each_degree(linear: Callable[[Array], Array], x: Array, n: int) -> Array:
    def step(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        previous, current = state
        following = ((2 * j + 1) * (2 * x - 1) * current - j * previous) / (j + 1)
        return (current, following), jnp.sqrt(2 * j + 1) * linear(current)

    ones = jnp.ones_like(x)
    return lax.scan(step, (ones, ones), jnp.arange(n, dtype=float))[1]
