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


class Midpoint(Quadrature):
    """The midpoint rule on ξ less Black's transform, with log ξ interpolated from a few nodes.

    A cheap pilot sets the cutoff and the spacing of the nodes. `level` sets how many there are. By
    default it follows the basis: 1 for `Legendre(16)`, 2 up to `Legendre(32)` and for the grids, and so on.
    """

    level: int | None = static(default=None)

    def __post_init__(self) -> None:
        if self.level is not None:
            check_size("level", self.level, 1, 16)

    @staticmethod
    def _is_legendre(method: Method) -> bool:
        return isinstance(method, Determinant) and isinstance(method.basis, Legendre)

    def _level(self, method: Method) -> int:
        return self.level or (-(-method.size // 16) if self._is_legendre(method) else 2)

    def refined(self, method: Method) -> Self:
        return self.replace(level=min(2 * self._level(method), 16))

    def _points(self, method: Method) -> int:
        return 512 * self._level(method)

    def evaluations(self, method: Method) -> int:
        # With the two normalising nodes this is a multiple of the vector width.
        return 14 + 8 * self._level(method) if method.continuous else self._points(method)

    def smile(self, model: SteinStein, method: Method, maturity: Array, log_strike: Array) -> Smile:
        points = self._points(method)
        decay = min(20 + 3 * np.log2(self._level(method)), -np.log(precision().eps))
        modes = method.size if self._is_legendre(method) else 8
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
        floor = dot(modulus * (rate_error * step / np.pi + 4 * precision().eps * share), np.ones(points))
        at_half_period = jnp.abs(dot(terms.imag, (-1.0) ** np.arange(points)))
        return Smile(
            price, floor + truncation + 2 * at_half_period * jnp.minimum(jnp.abs(angle) / np.pi, 1.0) ** 8
        )
