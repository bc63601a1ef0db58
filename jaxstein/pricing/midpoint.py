"""The default quadrature, which finds its own scale."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, precision
from jaxstein.base.elementary import Split, cis
from jaxstein.base.mapping import mapped
from jaxstein.base.module import static
from jaxstein.base.ranges import check_size
from jaxstein.fourier.determinant import Determinant
from jaxstein.fourier.method import Method
from jaxstein.model.jumps import Jumps
from jaxstein.model.stein_stein import SteinStein
from jaxstein.operators.legendre import Legendre
from jaxstein.pricing.bands import MIDDLE, Bands, Resolution, bands
from jaxstein.pricing.black import distance, quick_black
from jaxstein.pricing.fourier_sum import fourier_sum, midpoints
from jaxstein.pricing.interpolation import Line, interpolation_error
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
# With jumps: the bands below the first, and their points per level. Each has a step 6.4 times shorter.
_LOWER_BANDS, _LOWER_POINTS = 3, 128
# Nodes are the first plus the second per level. With the two normalising nodes that fills whole vectors.
_BASE_NODES, _NODES_PER_LEVEL = 14, 8
# Re log ξ falls by this much at the cutoff, which truncates prices near 1e-12; by the second more per doubling.
_DECAY, _DECAY_PER_DOUBLING = 20, 3
# Rounding errors per term of the sum, in units of the float's spacing.
_ROUNDINGS = 4
# Aliasing is measured at half a period, and taken to fall towards the money as this power: slower than it does.
_ALIASING_POWER = 8
# A truncated tail cancels once the strike is this many radians, at the cutoff, from its peak.
_CANCELLING = 8
# What a window leaves out past its end is about this many times its last term.
_EDGE_POINTS = 2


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

    def resolution(self, method: Method) -> Resolution:
        level = self._level(method)
        decay = float(min(_DECAY + _DECAY_PER_DOUBLING * np.log2(level), -np.log(precision().eps)))
        nodes = _BASE_NODES + _NODES_PER_LEVEL * level
        return Resolution(_POINTS * level, nodes, decay, _LOWER_POINTS * level, _LOWER_BANDS)

    def evaluations(self, method: Method) -> int:
        resolution = self.resolution(method)
        return resolution.nodes if method.continuous else resolution.points

    def smile(self, model: SteinStein, method: Method, maturity: Array, log_strike: Array) -> Smile:
        resolution, jumps, diffusion = self.resolution(method), model.jumps, model.without_jumps()
        points, decay = resolution.points, resolution.decay
        modes = method.size if self._is_legendre(method) else _OTHER_PILOT_MODES
        line = pilot(*lax.stop_gradient((diffusion, maturity)), modes, decay, points)
        if jumps is None:
            rules = [Bands(line.cutoff, (1.0,), np.ones((1, points)))]
        else:
            cutoff = jnp.minimum(line.cutoff, resolution.longest_line)
            line = Line(jnp.minimum(line.width, cutoff / 2), cutoff)
            rules = bands(cutoff, resolution, lax.stop_gradient(jumps).sharpness())

        def rate_at(y: Array) -> Split:
            """log ξ / (y² + ¼), which is constant in Black's model and varies slowly in ours."""
            values = Split.of(on_lewis_line(diffusion, method, maturity, y.ravel()).reshape(y.shape))
            return values * (1 / (y * y + 0.25))

        if method.continuous:
            at_nodes = rate_at(line.nodes(self.evaluations(method))).joined()
            first, rate_error = at_nodes[0].real, interpolation_error(at_nodes)
            rates = [
                line.interpolate(at_nodes, rule.window.shape[1], rule.reach, rule.shares) for rule in rules
            ]
        else:
            rates = [rate_at(rule.y) for rule in rules]
            first, rate_error = rates[0].real[0, np.argmin(midpoints(points))], jnp.zeros(())

        # Taking out Black's transform removes the poles at y = ±i/2. It too must vanish by the cutoff.
        variance = lax.stop_gradient(jnp.maximum(-2 * first, 2 * decay / line.cutoff**2))
        integrand = _Integrand(line.cutoff, variance, rate_error, jumps, maturity)
        centres = [integrand.centres(rule) for rule in rules]
        if jumps is not None:
            # Black's peak is at zero, and must not be sharp in a band that is centred elsewhere.
            integrand = integrand._replace(
                variance=variance + jnp.minimum(jnp.max(jnp.concatenate(centres) ** 2), 1.0)
            )
        parts = [integrand.integral(*band, log_strike) for band in zip(rules, rates, centres, strict=True)]
        price, noise = (sum(values[1:], values[0]) for values in zip(*parts, strict=True))
        return Smile(price + quick_black(distance(log_strike), jnp.sqrt(integrand.variance)), noise)


class RoughMidpoint(Midpoint):
    """For the early steps of a fit: a basis point or so near the money, and no far wings."""

    def resolution(self, method: Method) -> Resolution:
        return Resolution(points=128, nodes=14, decay=12.0, lower_points=_LOWER_POINTS, lower_bands=2)


class _Integrand(NamedTuple):
    """(Black's transform − ξ) / π(y² + ¼)."""

    cutoff: Array
    variance: Array  # Black's
    rate_error: Array  # of the interpolation
    jumps: Jumps | None
    maturity: Array

    def centres(self, rule: Bands) -> Array:
        """The log-strike that each band's period should surround: the slope of the jumps' phase there."""
        if self.jumps is None:
            return jnp.zeros_like(rule.step)
        u, term = 0.5 + 1j * MIDDLE * rule.step, functools.partial(self.jumps.log_transform, self.maturity)
        return lax.stop_gradient(jax.jvp(term, (u,), (jnp.ones_like(u),))[1].real)

    def integral(self, rule: Bands, rate: Split, centre: Array, log_strike: Array) -> Smile:
        """The part of each price that these bands give, from the diffusion's `rate` at their points."""
        y, points = rule.y, rule.window.shape[1]
        weight = y * y + 0.25
        logarithm, black = rate * weight, jnp.exp(-self.variance / 2 * weight)
        log_modulus, phase, control = jnp.minimum(logarithm.real, 0.0), logarithm.imag, black
        if self.jumps is not None:
            # Added after interpolating, because it bends near y = 1 and may oscillate.
            added = self.jumps.log_transform(self.maturity, lax.complex(jnp.full_like(y, 0.5), y))
            log_modulus, phase = log_modulus + added.real, phase + added.imag - centre * y
            control = cis(-centre * y) * black
        modulus, share = jnp.exp(log_modulus), rule.window * rule.step / np.pi / weight
        terms = (cis(phase) * -modulus + control) * share
        angle = (log_strike - centre) * rule.step
        price = mapped(fourier_sum)(terms, angle)

        modulus, terms, angle = lax.stop_gradient((modulus, terms, angle))
        start, end = (slice(place, place + 1) for place in np.argsort(midpoints(points))[[0, -1]])
        last = modulus[:, end]
        truncation = (last + black[:, end]) * jnp.abs(share[:, end]) * points / (2 - jnp.log(last + 1e-30))
        if self.jumps is not None:
            # Only a band that ends with the line is cut off. With hardly any diffusion that is early, but
            # away from the peak what is left cancels.
            truncation *= (y[:, end] + rule.step > self.cutoff) / (1 + jnp.abs(angle) * points / _CANCELLING)
            # A window is not quite zero at the ends of its band.
            edges = jnp.abs(terms.real) + jnp.abs(terms.imag)
            truncation += _EDGE_POINTS * (edges[:, start] * (rule.window[:, start] < 0.5) + edges[:, end])
        errors = modulus * jnp.abs(share) * (self.rate_error * weight + _ROUNDINGS * precision().eps)
        at_half_period = jnp.abs(dot(terms.imag, (-1.0) ** np.floor(midpoints(points))))[:, None]
        aliasing = 2 * at_half_period * jnp.minimum(jnp.abs(angle) / np.pi, 1.0) ** _ALIASING_POWER
        noise = dot(errors, np.ones(points))[:, None] + truncation + aliasing
        return Smile(jnp.sum(price, axis=0), jnp.sum(noise, axis=0))
