"""A cheap quadrature for the early steps of a fit, which is within a basis point or so on the quoted strikes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, precision, scaled, squared_modulus
from jaxstein.engine.inversion.bands import Resolution
from jaxstein.engine.inversion.interpolation import Line, interpolation_error
from jaxstein.engine.inversion.jump_term import jump_term
from jaxstein.engine.inversion.outline import find_outline
from jaxstein.engine.inversion.quadrature import Quadrature, Smile, rate_on_line
from jaxstein.engine.inversion.spike_term import SpikeTerm
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.black import distance, normalised_black
from jaxstein.native.exponential import complex_exp
from jaxstein.native.fourier_sum import uneven_sum
from jaxstein.transform.method import Method

_POINTS = 64
# With the two normalising nodes they fill whole vectors.
_NODES = 14
# Of Re log ξ at the cutoff.
_DECAY = 12.0
# The first step. ξ has no singularity within ½ of the line, so this aliases e^(−4π) at most.
_FIRST_STEP = 0.25
# From one step to the next, their logarithm grows by this until they reach their full length.
_GROWTH = 0.5
# About so many points are spent on that.
_GROWING_POINTS = 8
# The period in log-strike reaches this many standard deviations past twice the farthest strike.
_MARGIN = 8.0
# The rule's own error, as a share of the sum of its terms' sizes.
ALIASING = 1e-6


class Graded(Quadrature):
    """The midpoint rule in a variable whose steps grow geometrically from zero, and then stay equal.

    The short steps hold the long tails of jumps, for which `Midpoint` takes several bands. The equal ones
    serve only log-strikes as far out as those that it is given.
    """

    @property
    def takes_projected_curve(self) -> bool:
        return True

    def resolution(self, method: Method) -> Resolution:
        return Resolution(_POINTS, _NODES, _DECAY, 0, 0)

    def evaluations(self, method: Method) -> int:
        return _NODES

    def smile(self, model: SteinStein, method: Method, maturity: Array, log_strike: Array) -> Smile:
        line, y, steps = self._points(*lax.stop_gradient((model, maturity, log_strike)), method)
        at_nodes = rate_on_line(model.without_jumps(), method, maturity, line.nodes(_NODES))
        variance = lax.stop_gradient(jnp.maximum(-2 * at_nodes[0].real, 2 * _DECAY / line.cutoff**2))
        weight = y * y + 0.25
        rate = line.interpolate(at_nodes, y)
        if model.spikes is not None:
            rate += SpikeTerm.of(model.spikes, maturity, line.cutoff, _NODES, method.size).rate(y)
        logarithm = scaled(rate, weight)
        logarithm = lax.complex(jnp.minimum(logarithm.real, 0.0), logarithm.imag)
        if model.jumps is not None:
            logarithm += jump_term(model.jumps, maturity, y)

        transform, share = complex_exp(logarithm), steps / np.pi / weight
        terms = scaled(jnp.exp(-variance / 2 * weight) - transform, share)
        size = jnp.sqrt(squared_modulus(lax.stop_gradient(transform))) * share
        rounding = size * (interpolation_error(at_nodes) * weight + 4 * precision().eps)
        aliasing = ALIASING * (jnp.abs(terms.real) + jnp.abs(terms.imag))
        # What is cut off is about as much as this many of the last terms.
        truncation = size * (_POINTS / _DECAY * (np.arange(_POINTS) == _POINTS - 1))
        noise = dot(lax.stop_gradient(rounding + aliasing + truncation), np.ones(_POINTS))
        price = uneven_sum(terms, y, log_strike) + normalised_black(distance(log_strike), jnp.sqrt(variance))
        return Smile(price, jnp.full_like(price, noise))

    def _points(
        self, model: SteinStein, maturity: Array, log_strike: Array, method: Method
    ) -> tuple[Line, Array, Array]:
        """The line, the points on it, and the step at each."""
        outline = find_outline(model.without_jumps(), maturity, method.size, _DECAY)
        variance = outline.variance
        if model.jumps is not None:
            variance -= 8 * model.jumps.log_transform(maturity, jnp.asarray(0.5, complex)).real
        if model.spikes is not None:
            variance += model.spikes.variance(maturity)
        period = 2 * jnp.max(jnp.abs(log_strike)) + _MARGIN * jnp.sqrt(variance)
        cutoff = jnp.maximum(outline.fallen, outline.gaussian_cutoff)
        step = jnp.minimum(cutoff / (_POINTS - _GROWING_POINTS), 2 * np.pi / period)
        x, ratio = _GROWTH * (np.arange(_POINTS) + 0.5), jnp.minimum(_FIRST_STEP / step, 1.0)
        rise = ratio * np.sinh(x)
        root = jnp.sqrt(1 + rise * rise)
        y, steps = step / _GROWTH * jnp.log(rise + root), step * ratio * np.cosh(x) / root
        return Line(jnp.minimum(outline.width, y[-1] / 2), y[-1]), y, steps
