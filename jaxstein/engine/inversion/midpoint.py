"""The default quadrature, which finds its own scale."""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import lenient, precision
from jaxstein.base.module import static
from jaxstein.base.ranges import check_size
from jaxstein.engine.inversion.bands import MIDDLE, Bands, Resolution, lay_out_bands
from jaxstein.engine.inversion.integrand import Integrand, centres
from jaxstein.engine.inversion.interpolation import Line, interpolation_error
from jaxstein.engine.inversion.outline import find_outline
from jaxstein.engine.inversion.quadrature import Quadrature, Smile, on_lewis_line, rate_on_line
from jaxstein.engine.inversion.spike_term import SpikeTerm
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.black import distance, normalised_black
from jaxstein.transform.determinant import Determinant
from jaxstein.transform.legendre.basis import Legendre
from jaxstein.transform.method import Method

# A level serves this many Legendre modes, so that the basis and the rule have errors of one size.
_MODES_PER_LEVEL = 16
# Other methods do not say how accurate they are, so they get a safe level and a cheap outline.
_OTHER_LEVEL, _OTHER_OUTLINE_MODES = 2, 8
# Twice the level of the largest Legendre basis, for its error estimate.
_MAX_LEVEL = 16
# Points per level: enough to span a slow decay with steps that the tails do not alias.
_POINTS = 512
# With jumps: the bands below the first, and their points per level. Each has a step 6.4 times shorter.
_LOWER_BANDS, _LOWER_POINTS = 3, 128
# Nodes are the first plus the second per level. With the two normalising nodes that fills whole vectors.
_BASE_NODES, _NODES_PER_LEVEL = 14, 8
# Spikes have so many more, since their line begins at a smaller scale.
_MORE_NODES = 10
# Re log ξ falls by this much at the cutoff, which truncates prices near 1e-12; by the second more per doubling.
_DECAY, _DECAY_PER_DOUBLING = 20, 3
# For a density: this many times the points, up to the second, beyond which the tables grow too large.
_LONGER, _MOST_POINTS = 16, 2**14
# There a line whose Re log ξ has not fallen by this much is tapered.
_DECAYED = 15.0
# A higher power blurs less, but further from a sharp place.
_TAPER_POWER = 8


class Midpoint(Quadrature):
    """The midpoint rule on ξ less Black's transform, with log ξ interpolated from a few nodes.

    A cheap outline sets the cutoff and the spacing of the nodes.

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

    def resolution(self, method: Method) -> Resolution:
        level = self._level(method)
        decay = float(min(_DECAY + _DECAY_PER_DOUBLING * np.log2(level), -np.log(precision().eps)))
        nodes = _BASE_NODES + _NODES_PER_LEVEL * level
        return Resolution(_POINTS * level, nodes, decay, _LOWER_POINTS * level, _LOWER_BANDS)

    def evaluations(self, method: Method) -> int:
        resolution = self.resolution(method)
        return resolution.nodes if method.continuous else resolution.points

    @property
    def takes_projected_curve(self) -> bool:
        return True

    @lenient
    def smile(self, model: SteinStein, method: Method, maturity: Array, log_strike: Array) -> Smile:
        model, maturity = model.steady(maturity)
        integrand = self.integrand(model, method, maturity)
        price, noise = integrand.integral(log_strike)
        return Smile(price + normalised_black(distance(log_strike), jnp.sqrt(integrand.variance)), noise)

    def _line(self, model: SteinStein, maturity: Array, method: Method, measure: Any = None) -> Line:
        points, _, decay, *_ = self.resolution(method)
        modes = method.size if self._is_legendre(method) else _OTHER_OUTLINE_MODES
        return find_outline(model, maturity, modes, decay).line(points, decay, measure)

    def integrand(self, model: SteinStein, method: Method, maturity: Array) -> Integrand:
        resolution, jumps, diffusion = self.resolution(method), model.jumps, model.without_jumps()
        points, decay = resolution.points, resolution.decay
        line = self._line(*lax.stop_gradient((diffusion, maturity)), method)
        if not model.has_jumps:
            bands = Bands.single(line.cutoff, points)
        else:
            cutoff = jnp.minimum(line.cutoff, resolution.longest_line)
            line = Line(jnp.minimum(line.width, cutoff / 2), cutoff)
            bands = lay_out_bands(
                cutoff, resolution, None if jumps is None else lax.stop_gradient(jumps).sharpness()
            )

        rate_at = functools.partial(rate_on_line, diffusion, method, maturity)
        if method.continuous:
            at_nodes = rate_at(line.nodes(self.evaluations(method)))
            first, rate_error = at_nodes[0].real, interpolation_error(at_nodes)
            rate = line.interpolate(at_nodes, bands.y)
        else:
            rate = rate_at(bands.y)
            first, rate_error = rate[0].real, jnp.zeros(())

        # Taking out Black's transform removes the poles at y = ±i/2. It too must vanish by the cutoff.
        variance = lax.stop_gradient(jnp.maximum(-2 * first, 2 * decay / line.cutoff**2))
        middles = centres(jumps, maturity, bands)
        if model.spikes is not None:
            nodes, modes = resolution.nodes + _MORE_NODES, self._level(method) * _MODES_PER_LEVEL
            spikes = SpikeTerm.of(model.spikes, maturity, line.cutoff, nodes, modes)
            rate, rate_error = rate + spikes.rate(bands.y), rate_error + interpolation_error(spikes.at_nodes)
            middles += spikes.phase_slope(MIDDLE * bands.steps)
        if model.has_jumps:
            # Black's peak is at zero, and must not be sharp in a band that is centred elsewhere.
            variance += jnp.minimum(jnp.max(middles**2), 1.0)
        return Integrand(line.cutoff, variance, rate_error, jumps, maturity, bands, rate, middles)


class LongMidpoint(Midpoint):
    """For derivatives in the strike, which weigh the far tail of ξ more: a longer line, and a smooth end."""

    def resolution(self, method: Method) -> Resolution:
        usual = super().resolution(method)
        return usual._replace(
            points=min(_LONGER * usual.points, _MOST_POINTS), nodes=usual.nodes + 2 * _NODES_PER_LEVEL
        )

    def _line(self, model: SteinStein, maturity: Array, method: Method, measure: Any = None) -> Line:
        return super()._line(
            model, maturity, method, lambda y: on_lewis_line(model, method, maturity, y).real
        )

    def integrand(self, model: SteinStein, method: Method, maturity: Array) -> Integrand:
        """A line that ends before ξ has decayed would ring at every strike. A taper blurs only the sharp places."""
        integrand = super().integrand(model, method, maturity)
        y, end = integrand.bands.y, integrand.bands.ends[0]
        left = lax.stop_gradient(integrand.rate[end].real * y[end] ** 2) + _DECAYED
        taper = 2 * jnp.clip(left, 0.0, _DECAYED) * (y / integrand.cutoff) ** _TAPER_POWER
        return integrand._replace(rate=integrand.rate - taper / (y * y + 0.25))
