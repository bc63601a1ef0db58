"""Lewis's integrand on bands of midpoints, its Fourier sum, and the noise in that."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, precision, scaled, squared_modulus
from jaxstein.engine.inversion.bands import MIDDLE, Bands
from jaxstein.engine.inversion.jump_term import jump_term
from jaxstein.engine.inversion.quadrature import Smile
from jaxstein.model.jumps import Jumps
from jaxstein.native.exponential import complex_exp
from jaxstein.native.fourier_sum import fourier_sum, midpoints

# Rounding errors per term of the sum, in units of the float's spacing.
_ROUNDINGS = 4
# Aliasing is measured at half a period, and taken to fall towards the money as this power: slower than it does.
_ALIASING_POWER = 8
# A truncated tail cancels once the strike is this many radians, at the cutoff, from its peak.
_CANCELLING = 8
# What a window leaves out past its end is about this many times its last term.
EDGE_POINTS = 2


def centres(jumps: Jumps | None, maturity: Array, bands: Bands) -> Array:
    """The log-strike that each band's period should surround: the slope of the jumps' phase there."""
    if jumps is None:
        return jnp.zeros_like(bands.steps)
    u, term = lax.complex(0.5, MIDDLE * bands.steps), functools.partial(jumps.log_transform, maturity)
    return lax.stop_gradient(jax.jvp(term, (u,), (jnp.ones_like(u),))[1].real)


class Integrand(NamedTuple):
    """(Black's transform − ξ) / π(y² + ¼)."""

    cutoff: Array
    variance: Array  # Black's
    rate_error: Array  # of the interpolation
    jumps: Jumps | None
    maturity: Array
    bands: Bands
    rate: Array  # log ξ / (y² + ¼) at their points, but for the jumps
    centres: Array  # of each band's period in log-strike

    @property
    def is_banded(self) -> bool:
        """It is with jumps or spikes."""
        return len(self.bands.sizes) > 1

    def integral(self, log_strike: Array, order: int = 0) -> Smile:
        """What to add to Black's normalised price; for `order` 1 and 2, to its derivatives in the strike.

        A derivative comes times strike^(order − ½), in units of the forward.
        """
        bands, y = self.bands, self.bands.y
        weight = y * y + 0.25
        control = black = jnp.exp(-self.variance / 2 * weight)
        logarithm = lax.complex(jnp.minimum(self.rate.real * weight, 0.0), self.rate.imag * weight)
        if self.jumps is not None:
            # Added after interpolating, because it bends near y = 1 and may oscillate.
            logarithm += jump_term(self.jumps, self.maturity, y)
        if self.is_banded:
            shift = lax.complex(jnp.zeros_like(y), -bands.at_points(self.centres) * y)
            logarithm, control = logarithm + shift, scaled(complex_exp(shift), black)

        transform, share = (
            complex_exp(logarithm),
            bands.window * bands.at_points(bands.steps / np.pi) / weight,
        )
        terms = scaled(control - transform, share)
        if order:
            terms *= 0.5 - 1j * y if order == 1 else -weight
        size = jnp.abs(share) * weight ** (order / 2) if order else jnp.abs(share)
        angles = (log_strike - self.centres[:, None]) * bands.steps[:, None]
        noise = self._noise(*lax.stop_gradient((terms, transform, black, size, jnp.abs(angles))))
        return Smile(fourier_sum(terms, angles, bands.sizes), noise)

    def _noise(self, terms: Array, transform: Array, black: Array, size: Array, angles: Array) -> Array:
        """For the sizes of each band's angles. A term is `size` times Black's transform less ξ."""
        bands, y, ends, points = self.bands, self.bands.y, self.bands.ends, np.array(self.bands.sizes)
        modulus = jnp.sqrt(squared_modulus(transform))
        errors = modulus * size * (self.rate_error * (y * y + 0.25) + _ROUNDINGS * precision().eps)
        last = modulus[ends]
        truncation = (last + black[ends]) * size[ends] * points / (2 - jnp.log(last + 1e-30))
        if self.is_banded:
            # Only a band that ends with the line is cut off.
            truncation *= y[ends] + bands.steps > self.cutoff
            errors += EDGE_POINTS * bands.is_edge * (jnp.abs(terms.real) + jnp.abs(terms.imag))
        level = dot(errors, np.ones(len(y)))
        at_half_period = jnp.abs(dot(bands.members * (-1.0) ** np.floor(midpoints(*points)), terms.imag))
        aliasing = 2 * at_half_period[:, None] * jnp.minimum(angles / np.pi, 1.0) ** _ALIASING_POWER
        # With hardly any diffusion the line ends early, but away from the peak what is left cancels.
        cancelling = 1 + angles * (points[:, None] / _CANCELLING) if self.is_banded else 1.0
        return level + sum(truncation[:, None] / cancelling + aliasing)
