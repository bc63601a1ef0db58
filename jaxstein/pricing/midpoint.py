"""The default quadrature, which finds its own scale."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, precision
from jaxstein.base.elementary import Split, cis
from jaxstein.base.module import static
from jaxstein.base.ranges import check_size
from jaxstein.fourier.determinant import Determinant
from jaxstein.fourier.method import Method
from jaxstein.model.stein_stein import SteinStein
from jaxstein.operators.legendre import Legendre
from jaxstein.pricing.black import distance, quick_black
from jaxstein.pricing.fourier_sum import fourier_sum
from jaxstein.pricing.pilot import pilot
from jaxstein.pricing.quadrature import Quadrature, Smile, on_lewis_line

# A level serves this many Legendre modes, so that the basis and the rule have errors of one size.
_MODES_PER_LEVEL = 16
# Other methods do not say how accurate they are, so they get a safe level and a cheap pilot.
_OTHER_LEVEL, _OTHER_PILOT_MODES = 2, 8
# Twice the level of the largest Legendre basis, for its error estimate.
_MAX_LEVEL = 16
# Points per level: enough to span a slow decay with steps that the tails do not alias.
_POINTS = 512
# Nodes are the first plus the second per level. With the two normalising nodes that fills whole vectors.
_BASE_NODES, _NODES_PER_LEVEL = 14, 8
# Re log ξ falls by this much at the cutoff, which truncates prices near 1e-12; by the second more per doubling.
_DECAY, _DECAY_PER_DOUBLING = 20, 3
# Rounding errors per term of the sum, in units of the float's spacing.
_ROUNDINGS = 4
# Aliasing is measured at half a period, and taken to fall towards the money as this power: slower than it does.
_ALIASING_POWER = 8


class Midpoint(Quadrature):
    """The midpoint rule on ξ less Black's transform, with log ξ interpolated from a few nodes.

    A cheap pilot sets the cutoff and the spacing of the nodes.

    Args:
        level: 1 to 16; more gives more nodes and points. By default it follows the basis: 1 for
            `Legendre(16)`, 2 up to `Legendre(32)` and for the grids, and so on.

    Raises:
        ValueError: for a setting out of range.
    """

    level: int | None = static(default=None)

    def __post_init__(self) -> None:
        if self.level is not None:
            check_size("level", self.level, 1, _MAX_LEVEL)

    @staticmethod
    def _is_legendre(method: Method) -> bool:
        return isinstance(method, Determinant) and isinstance(method.basis, Legendre)

    def _level(self, method: Method) -> int:
        return self.level or (
            -(-method.size // _MODES_PER_LEVEL) if self._is_legendre(method) else _OTHER_LEVEL
        )

    def refined(self, method: Method) -> Self:
        return self.replace(level=min(2 * self._level(method), _MAX_LEVEL))

    def _points(self, method: Method) -> int:
        return _POINTS * self._level(method)

    def evaluations(self, method: Method) -> int:
        return (
            _BASE_NODES + _NODES_PER_LEVEL * self._level(method)
            if method.continuous
            else self._points(method)
        )

    def smile(self, model: SteinStein, method: Method, maturity: Array, log_strike: Array) -> Smile:
        points = self._points(method)
        decay = min(_DECAY + _DECAY_PER_DOUBLING * np.log2(self._level(method)), -np.log(precision().eps))
        modes = method.size if self._is_legendre(method) else _OTHER_PILOT_MODES
        line = pilot(*lax.stop_gradient((model, maturity)), modes, float(decay), points)
        step = line.cutoff / points
        y = step * (np.arange(points) + 0.5)
        weight = y * y + 0.25

        # log ξ / (y² + ¼) is constant in Black's model, and varies slowly in ours.
        nodes = line.nodes(self.evaluations(method)) if method.continuous else y
        at_nodes = on_lewis_line(model, method, maturity, nodes) * (1 / (nodes * nodes + 0.25))
        rate, rate_error = (
            line.interpolate(at_nodes, points) if method.continuous else (Split.of(at_nodes), 0.0)
        )
        modulus = jnp.exp(jnp.minimum(rate.real * weight, 0.0))
        # Taking out Black's transform removes the poles at y = ±i/2. It too must vanish by the cutoff.
        variance = lax.stop_gradient(jnp.maximum(-2 * at_nodes[0].real, 2 * decay / line.cutoff**2))
        black = jnp.exp(-variance / 2 * weight)
        share = step / np.pi / weight
        terms = (cis(rate.imag * weight) * -modulus + black) * share

        angle = log_strike * step
        price = quick_black(distance(log_strike), jnp.sqrt(variance)) + fourier_sum(terms, angle)

        modulus, terms, angle = lax.stop_gradient((modulus, terms, angle))
        truncation = (modulus[-1] + black[-1]) * share[-1] * points / (2 - jnp.log(modulus[-1] + 1e-30))
        floor = dot(
            modulus * (rate_error * step / np.pi + _ROUNDINGS * precision().eps * share), np.ones(points)
        )
        at_half_period = jnp.abs(dot(terms.imag, (-1.0) ** np.arange(points)))
        return Smile(
            price,
            floor
            + truncation
            + 2 * at_half_period * jnp.minimum(jnp.abs(angle) / np.pi, 1.0) ** _ALIASING_POWER,
        )
