"""Polynomial interpolation on [−1, 1] of a function with f(−x) = conj f(x)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot
from jaxstein.native.routine import Routine


def chebyshev_nodes(count: int) -> np.ndarray:
    """The positive half of 2·count Chebyshev nodes."""
    return np.sin((np.arange(count) + 0.5) * np.pi / (2 * count))


def interpolate(values: Array, x: Array) -> Array:
    """From the complex `values` at the `chebyshev_nodes`, the function at the vector x."""
    return _INTERPOLATE(values, chebyshev_nodes(len(values)), x)


def chebyshev_series(values: Array) -> Array:
    """Of the real part, and of the imaginary part over x. Both are even, so the terms are T₀, T₂, T₄ and so on."""
    return dot(jnp.stack([values.real, values.imag / chebyshev_nodes(len(values))]), to_series(len(values)))


def to_series(count: int) -> np.ndarray:
    angles = 2 * np.arccos(chebyshev_nodes(count))
    return np.cos(np.outer(angles, np.arange(count))) * (2 - np.eye(count)[0]) / count


def _by_recurrence(values: Array, nodes: Array, x: Array) -> Array:
    """Clenshaw's, which stores no matrix."""

    def summed(series: Array) -> Array:
        now = later = 0 * series[0]
        for coefficient in series[:0:-1]:
            now, later = coefficient + (4 * x * x - 2) * now - later, now
        return series[0] + (2 * x * x - 1) * now - later

    even, odd = map(summed, chebyshev_series(values))
    return lax.complex(even, odd * x)


def _barycentric(values: Array, nodes: Array, x: Array) -> Array:
    weights = (-1.0) ** np.arange(len(nodes)) * nodes * jnp.sqrt(1 - nodes * nodes)
    gaps = x * x - (nodes * nodes)[:, None]
    terms = weights[:, None] / jnp.where(gaps == 0, 1e-20, gaps)
    even, odd = dot(jnp.stack([values.real, values.imag / nodes]), terms) / jnp.sum(terms, axis=0)
    return lax.complex(even, odd * x)


def _interpolate(*operands: Array) -> Array:
    """On a CPU, XLA would run the recurrence again for each reader of a point."""
    return lax.platform_dependent(*operands, cpu=_barycentric, default=_by_recurrence)


_INTERPOLATE = Routine("interpolate", _interpolate, (1, 1, 1), lambda values, nodes, x: [(x, complex)])
_INTERPOLATE.linear("spread", complex)
