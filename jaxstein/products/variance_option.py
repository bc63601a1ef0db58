"""Options on realised variance V, by inverting its transform."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from jaxstein.base.arrays import precision
from jaxstein.base.mapping import bounded_map
from jaxstein.engine.inversion.interpolation import Line, first_passage
from jaxstein.native.fourier_sum import fourier_sum, midpoints
from jaxstein.transform.method import Method, bounded_exp

# From w to log E exp(wV).
Cumulant = Callable[[Array], Array]

# The constants below are in inverse standard deviations of the diffusion's part of V.
_LADDER = np.geomspace(1.0, 1024.0, 11)
# The line ends where the logarithm has fallen by 20, but no sooner than a Gaussian's would.
_DECAY, _SHORTEST = 20.0, 7.0
_LONGEST = 400.0  # leaves a period of 64 standard deviations
# That part is a Gaussian plus a weighted sum of χ², so its transform is analytic within 1/√2 of the axis.
_WIDTH = 0.6
_POINTS = 4096
_NODES = 38
# The deviation is read from the transform at this over the mean, where the second cumulant dominates.
_PROBE = 0.3
# With jumps: the period over the strike. The damping then magnifies errors by its fourth root.
_PERIOD_PER_STRIKE = 4


class Law(NamedTuple):
    """The law of V: the diffusion's part, and the independent part from squared jumps."""

    cumulant: Cumulant
    mean: Array
    jump_cumulant: Cumulant | None
    jump_mean: Array | float


def calls_and_puts(law: Law, method: Method, strike: Array) -> tuple[Array, Array]:
    """Undiscounted, for a vector of strikes."""
    probe = _PROBE / lax.stop_gradient(jnp.maximum(law.mean, precision().eps ** 2))
    probed = -2 * law.cumulant(1j * probe[None])[0].real
    spread = lax.stop_gradient(jnp.sqrt(jnp.maximum(probed, _PROBE**2 * precision().eps ** 0.7)) / probe)

    def centred(w: Array) -> Array:
        """The cumulant of the diffusion's part, standardised."""
        return law.cumulant(w / spread) - w * law.mean / spread

    cutoff = _find_cutoff(centred)
    mean = law.mean + law.jump_mean
    if law.jump_cumulant is None:
        outside = spread * _less_gaussian(centred, method, cutoff, (strike - mean) / spread)
        outside = jnp.clip(outside, 0.0, strike)
        below = strike < mean
        return outside + jnp.where(below, mean - strike, 0.0), outside + jnp.where(below, 0.0, strike - mean)

    def damped_put(strike: Array) -> Array:
        return _damped_put(law, centred, method, spread, cutoff, strike)

    put = bounded_map(damped_put, strike, bytes_each=method.working_bytes(_NODES) + 256 * _POINTS)
    put = jnp.where(put < strike - mean, strike - mean, jnp.clip(put, 0.0, strike))
    return put + mean - strike, put


def _find_cutoff(centred: Cumulant) -> Array:
    """Where the transform of a standardised quadratic form of a Gaussian has fallen far enough."""
    fall = lax.stop_gradient(-centred(1j * jnp.array(_LADDER.tolist())).real)
    return jnp.clip(first_passage(_LADDER, fall, _DECAY), _SHORTEST, _LONGEST)


def _on_line(centred: Cumulant, method: Method, damping: Array | float, cutoff: Array) -> tuple[Array, Array]:
    """The midpoints w of a line parallel to the imaginary axis, and `centred` there."""
    y = cutoff * (midpoints(_POINTS) / _POINTS)
    w = 1j * y - damping
    if not method.continuous:
        return w, centred(w)
    line = Line(jnp.asarray(_WIDTH), cutoff)
    nodes = 1j * line.nodes(_NODES) - damping
    return w, line.interpolate(centred(nodes) / nodes**2, y) * w**2


def _less_gaussian(centred: Cumulant, method: Method, cutoff: Array, z: Array) -> Array:
    """The option out of the money, from E|Z − z| = (2/π) ∫ (1 − Re e^(−iyz) E e^(iyZ)) / y² dy."""
    w, logarithm = _on_line(centred, method, 0.0, cutoff)
    y, step = w.imag, cutoff / _POINTS
    terms = (jnp.exp(-y * y / 2) - bounded_exp(logarithm)) * step / (np.pi * y * y)
    depth = jnp.where(z < 0, z, -z)
    return norm.pdf(depth) + depth * norm.cdf(depth) + fourier_sum(terms, z[None] * step, (_POINTS,))


def _damped_put(
    law: Law, centred: Cumulant, method: Method, spread: Array, cutoff: Array, strike: Array
) -> Array:
    """(1/π) ∫ Re(E e^(w(V − strike)) / w²) dy along w = iy − damping.

    Squared jumps have a tail that no period holds. A put depends only on the law below its strike, and
    the damping removes what would wrap around.
    """
    assert law.jump_cumulant is not None
    longest = (
        2
        * np.pi
        * _POINTS
        * spread
        / (_PERIOD_PER_STRIKE * lax.stop_gradient(strike) + precision().tiny ** 0.5)
    )
    cutoff, decades = jnp.minimum(cutoff, longest), -np.log(precision().eps)
    step = cutoff / _POINTS
    w, logarithm = _on_line(centred, method, 2 / 3 * decades * step / (2 * np.pi), cutoff)
    logarithm += law.jump_cumulant(w / spread) + w * (law.mean - strike) / spread
    # A line that the strike has cut short ends smoothly, so that it does not ring.
    taper = jnp.exp(-decades * (w.imag / longest) ** 8)
    terms = bounded_exp(logarithm + w.real * strike / spread) * taper / w**2
    return spread * step / np.pi * jnp.sum(terms.real) * jnp.exp(-w.real[0] * strike / spread)
