"""Interpolation along a Fourier line, so that few factorisations serve many quadrature nodes."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import constants, dot
from jaxstein.base.elementary import Split
from jaxstein.pricing.inversion.fourier_sum import midpoints

# Relay nodes per node, with which the second interpolation adds nothing to the error of the first. Rules
# on several scales need the second number.
_RELAYS, _RELAYS_FOR_BANDS = 2.2, 3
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
        return self.cutoff * _nodes(count, self.width / self.cutoff)

    def interpolate_at(self, values: Array, y: Array) -> Split:
        """From `values` at the nodes, the function at a few points."""
        x = _squash(y / self.cutoff, self.width / self.cutoff)
        even, odd = dot(_even_parts(values), _barycentric(len(values), x))
        return Split(even, odd * x)

    def interpolate(
        self, values: Array, points: int, reach: Array | None = None, shares: tuple[float, ...] = (1.0,)
    ) -> Split:
        """From `values` at the nodes, the function at the `midpoints` of `points` equal cells.

        There is a row for each of `shares`, whose cells span that share of `reach`, or of the whole line.
        The nodes move with the model. So interpolate to a fixed set of nodes first, several times as
        many, and from there to the midpoints with a constant matrix.
        """
        relays = int(len(values) * (_RELAYS if len(shares) == 1 else _RELAYS_FOR_BANDS))
        relay, to_points, at_relays, at_points = _relay(relays, points, shares)
        x = _squash(relay if reach is None else relay * (reach / self.cutoff), self.width / self.cutoff)
        even, odd = dot(_even_parts(values), _barycentric(len(values), x))
        # In the relays' own variable too the imaginary part is odd, so one product serves both.
        real, imag = dot(jnp.stack([even, odd * (x / at_relays)]), to_points)
        return Split(real, imag * at_points).map(lambda part: part.reshape(-1, points))


def interpolation_error(values: Array) -> Array:
    """The size of the last two coefficients of the Chebyshev series through `values`."""
    count = len(values)
    last = np.cos(np.outer(2 * np.arccos(_chebyshev(count)), [count - 2, count - 1])) * 2 / count
    return jnp.sqrt(jnp.sum(dot(lax.stop_gradient(_even_parts(values)), last) ** 2))


def _even_parts(values: Array) -> Array:
    return jnp.stack([values.real, values.imag / _chebyshev(len(values))])


# The helpers below take y and the width in units of the cutoff, as NumPy or JAX arrays.


def _quarter(z: Any) -> Any:
    """tanh(¼·asinh z)."""
    half = ((1 + (1 + z * z) ** 0.5) / 2) ** 0.5
    return z / (2 * half * (1 + half))


def _squash(y: Any, width: Any) -> Any:
    return _quarter(y / width) / _quarter(1 / width)


def _nodes(count: int, width: Any) -> Any:
    x = _chebyshev(count) * _quarter(1 / width)
    return width * 4 * x * (1 + x * x) / (1 - x * x) ** 2


def _chebyshev(count: int) -> np.ndarray:
    """The positive half of 2·count Chebyshev nodes."""
    return np.sin((np.arange(count) + 0.5) * np.pi / (2 * count))


def _barycentric(count: int, x: Any) -> Any:
    """The matrix from an even function's values at the nodes to its values at x."""
    nodes = _chebyshev(count)[:, None]
    gaps = x * x - nodes * nodes
    terms = (
        (-1.0) ** np.arange(count)[:, None]
        * nodes
        * np.sqrt(1 - nodes * nodes)
        / (gaps + 1e-20 * (gaps == 0))
    )
    return terms / terms.sum(axis=0)


@constants
def _relay(count: int, points: int, shares: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    width = 2 * shares[0] / points
    x = _squash(np.outer(shares, midpoints(points)).ravel() / points, width)
    return _nodes(count, width), _barycentric(count, x), _chebyshev(count), x


def first_passage(ladder: np.ndarray, values: Array, level: Any) -> Array:
    """Where `values`, on the rungs of a geometric ladder, first reach `level`: linear in log-log scale."""
    heights = jnp.log(jnp.where(values > 1e-30, values, 1e-30) / level)
    rungs = np.arange(len(ladder))
    after = jnp.min(jnp.where(heights >= 0, np.maximum(rungs, 1), rungs[-1]))
    lower, upper = (jnp.sum(jnp.where(rungs == rung, heights, 0.0)) for rung in (after - 1, after))
    ratio = math.log(ladder[1] / ladder[0])
    back = jnp.clip(upper / jnp.maximum((upper - lower) / ratio, _LEAST_POWER), -_FARTHEST, _FARTHEST)
    return ladder[0] * jnp.exp(after * ratio - back)
