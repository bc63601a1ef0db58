"""Lewis's integrand on bands of midpoints, its Fourier sum, and the noise in that."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, precision
from jaxstein.base.elementary import Split, cis
from jaxstein.base.mapping import mapped
from jaxstein.base.platforms import materialised
from jaxstein.model.jumps import Jumps
from jaxstein.pricing.inversion.bands import MIDDLE, BandRule
from jaxstein.pricing.inversion.fourier_sum import fold, fourier_sum, midpoints
from jaxstein.pricing.quadrature import Smile, SmileAt

# Rounding errors per term of the sum, in units of the float's spacing.
_ROUNDINGS = 4
# Aliasing is measured at half a period, and taken to fall towards the money as this power: slower than it does.
_ALIASING_POWER = 8
# A truncated tail cancels once the strike is this many radians, at the cutoff, from its peak.
_CANCELLING = 8
# What a window leaves out past its end is about this many times its last term.
_EDGE_POINTS = 2


class SampledBand(NamedTuple):
    rule: BandRule
    rate: Split  # the diffusion's log ξ / (y² + ¼) at its points
    centre: Array  # of its period in log-strike


def centres(jumps: Jumps | None, maturity: Array, rule: BandRule) -> Array:
    """The log-strike that each band's period should surround: the slope of the jumps' phase there."""
    if jumps is None:
        return jnp.zeros_like(rule.step)
    u, term = lax.complex(0.5, MIDDLE * rule.step), functools.partial(jumps.log_transform, maturity)
    return lax.stop_gradient(jax.jvp(term, (u,), (jnp.ones_like(u),))[1].real)


class Integrand(NamedTuple):
    """(Black's transform − ξ) / π(y² + ¼)."""

    cutoff: Array
    variance: Array  # Black's
    rate_error: Array  # of the interpolation
    jumps: Jumps | None
    maturity: Array
    bands: list[SampledBand]

    def integral(self, order: int = 0) -> SmileAt:
        """What to add to Black's normalised price; for `order` 1 and 2, to its derivatives in the strike.

        A derivative comes times strike^(order − ½), in units of the forward.
        """
        parts = [self._part(*band, order) for band in self.bands]

        def at(log_strike: Array) -> Smile:
            smiles = [part(log_strike) for part in parts]
            return Smile(*(sum(values[1:], values[0]) for values in zip(*smiles, strict=True)))

        return at

    def _part(self, rule: BandRule, rate: Split, centre: Array, order: int) -> SmileAt:
        y, points = rule.y, rule.window.shape[1]
        start, end = (slice(place, place + 1) for place in np.argsort(midpoints(points))[[0, -1]])
        weight = y * y + 0.25
        logarithm, black = rate * weight, jnp.exp(-self.variance / 2 * weight)
        log_modulus, phase, control = jnp.minimum(logarithm.real, 0.0), logarithm.imag, black
        if self.jumps is not None:
            # Added after interpolating, because it bends near y = 1 and may oscillate.
            added = self.jumps.log_transform(self.maturity, lax.complex(jnp.full_like(y, 0.5), y))
            log_modulus, phase = log_modulus + added.real, phase + added.imag - centre * y
            control = cis(-centre * y) * black

        def at_points() -> tuple[Split, Array, Array]:
            modulus, share = jnp.exp(log_modulus), rule.window * rule.step / np.pi / weight
            terms = (cis(phase) * modulus - control) * -share
            if order:
                terms *= Split(0.5, -y) if order == 1 else -weight
            size = jnp.abs(share) * weight ** (order / 2) if order else jnp.abs(share)
            errors = modulus * size * (self.rate_error * weight + _ROUNDINGS * precision().eps)
            last = modulus[:, end]
            truncation = (last + black[:, end]) * size[:, end] * points / (2 - jnp.log(last + 1e-30))
            return terms, *lax.stop_gradient((errors, truncation))

        terms, errors, truncation = materialised(at_points)
        folded, terms = mapped(fold)(terms), lax.stop_gradient(terms)
        level_noise = dot(errors, np.ones(points))[:, None]
        if self.jumps is not None:
            # Only a band that ends with the line is cut off.
            truncation *= y[:, end] + rule.step > self.cutoff
            # A window is not quite zero at the ends of its band.
            edges = jnp.abs(terms.real) + jnp.abs(terms.imag)
            level_noise += _EDGE_POINTS * (edges[:, start] * (rule.window[:, start] < 0.5) + edges[:, end])
        at_half_period = jnp.abs(dot(terms.imag, (-1.0) ** np.floor(midpoints(points))))[:, None]

        def at(log_strike: Array) -> Smile:
            angle = (log_strike - centre) * rule.step
            price = mapped(fourier_sum)(folded, angle)
            size = jnp.abs(lax.stop_gradient(angle))
            aliasing = 2 * at_half_period * jnp.minimum(size / np.pi, 1.0) ** _ALIASING_POWER
            # With hardly any diffusion the line ends early, but away from the peak what is left cancels.
            cancelling = 1.0 if self.jumps is None else 1 + size * points / _CANCELLING
            noise = level_noise + truncation / cancelling + aliasing
            return Smile(jnp.sum(price, axis=0), jnp.sum(noise, axis=0))

        return at
