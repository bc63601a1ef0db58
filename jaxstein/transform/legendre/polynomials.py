"""Orthonormal Legendre polynomials on [0, 1]."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def table(x: np.ndarray, n: int) -> np.ndarray:
    """p₀ … pₙ₋₁ at constant points, on a new last axis."""
    return np.polynomial.legendre.legvander(2 * x - 1, n - 1) * np.sqrt(2 * np.arange(n) + 1)


def project(values: Array, x: Array, n: int) -> Array:
    """Σ values·pⱼ(x) over the last axis, for j < n on a new first axis, without storing a table."""
    return jax.checkpoint(lambda: _each_degree(lambda p: jnp.sum(values * p, axis=-1), x, n))()


def traced_table(x: Array, n: int) -> Array:
    """p₀ … pₙ₋₁ on a new first axis."""
    return _each_degree(lambda p: p, x, n)


def _each_degree(linear: Callable[[Array], Array], x: Array, n: int) -> Array:
    def step(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        previous, current = state
        following = ((2 * j + 1) * (2 * x - 1) * current - j * previous) / (j + 1)
        return (current, following), jnp.sqrt(2 * j + 1) * linear(current)

    ones = jnp.ones_like(x)
    return lax.scan(step, (ones, ones), jnp.arange(n, dtype=float))[1]
