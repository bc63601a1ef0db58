"""Interpolation along a Fourier line, so that few factorisations serve many quadrature nodes."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.native.interpolation import chebyshev_nodes, chebyshev_series, interpolate

# Beyond a ladder's ends, follow a power of at least the first, for at most e to the second times as far.
_LEAST_POWER, _FARTHEST = 0.25, 10.0


class Line(NamedTuple):
    """y in [0, cutoff], for a function with f(−y) = conj f(y) whose singularities are about `width` from 0.

    Polynomials in tanh(¼·asinh(y/width)) are dense near 0, where the function bends, and sparse near
    the cutoff, where the transform is small. They keep the symmetry, and so put no kink at 0 that would
    leave noise at far strikes.
    """

    width: Array
    cutoff: Array

    def nodes(self, count: int) -> Array:
        x = chebyshev_nodes(count) * _quarter(self.cutoff / self.width)
        return self.width * 4 * x * (1 + x * x) / (1 - x * x) ** 2

    def interpolate(self, values: Array, y: Array) -> Array:
        """From `values` at the nodes, the function at y."""
        x = _quarter(y / self.width) / _quarter(self.cutoff / self.width)
        return interpolate(values, x)


def _quarter(z: Array) -> Array:
    """tanh(¼·asinh z)."""
    half = jnp.sqrt((1 + jnp.sqrt(1 + z * z)) / 2)
    return z / (2 * half * (1 + half))


def interpolation_error(values: Array) -> Array:
    """The size of the last two coefficients of the Chebyshev series through `values`."""
    return jnp.sqrt(jnp.sum(chebyshev_series(lax.stop_gradient(values))[:, -2:] ** 2))


def first_passage(ladder: np.ndarray, values: Array, level: Any) -> Array:
    """Where `values`, on the rungs of a geometric ladder, first reach `level`: linear in log-log scale."""
    heights = jnp.log(jnp.where(values > 1e-30, values, 1e-30) / level)
    rungs = np.arange(len(ladder))
    after = jnp.min(jnp.where(heights >= 0, np.maximum(rungs, 1), rungs[-1]))
    lower, upper = (jnp.sum(jnp.where(rungs == rung, heights, 0.0)) for rung in (after - 1, after))
    ratio = math.log(ladder[1] / ladder[0])
    back = jnp.clip(upper / jnp.maximum((upper - lower) / ratio, _LEAST_POWER), -_FARTHEST, _FARTHEST)
    return ladder[0] * jnp.exp(after * ratio - back)
