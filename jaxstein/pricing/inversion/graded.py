"""A cheap quadrature for the early steps of a fit, which is within a basis point or so on the quoted strikes."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, dot, precision
from jaxstein.base.elementary import Split, cis
from jaxstein.base.platforms import materialised
from jaxstein.fourier.method import Method
from jaxstein.model.stein_stein import SteinStein
from jaxstein.pricing.black import distance, quick_black
from jaxstein.pricing.inversion.interpolation import Line, interpolation_error
from jaxstein.pricing.inversion.pilot import pilot
from jaxstein.pricing.quadrature import SharedQuadrature, Smile, SmileAt, rate_on_line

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
_ALIASING = 1e-6


class Graded(SharedQuadrature):
    """The midpoint rule in a variable whose steps grow geometrically from zero, and then stay equal.

    The short steps hold the long tails of jumps, for which `Midpoint` takes several bands. The equal ones
    serve only log-strikes up to `farthest`.
    """

    farthest: Numeric = 0.0

    def for_strikes(self, log_strike: Array) -> Self:
        return self.replace(farthest=jnp.max(jnp.abs(log_strike)))

    def evaluations(self, method: Method) -> int:
        return _NODES

    def shared_smile(self, model: SteinStein, method: Method, maturity: Array) -> SmileAt:
        line, y, steps = self._points(*lax.stop_gradient((model, maturity)), method)
        at_nodes = rate_on_line(model.without_jumps(), method, maturity, line.nodes(_NODES)).joined()
        variance = lax.stop_gradient(jnp.maximum(-2 * at_nodes[0].real, 2 * _DECAY / line.cutoff**2))
        weight = y * y + 0.25
        logarithm = line.interpolate_at(at_nodes, y) * weight
        logarithm = Split(jnp.minimum(logarithm.real, 0.0), logarithm.imag)
        if model.jumps is not None:
            logarithm += Split.of(model.jumps.log_transform(maturity, lax.complex(jnp.full_like(y, 0.5), y)))

        def at_points() -> tuple[Split, Array]:
            modulus, share = jnp.exp(logarithm.real), steps / np.pi / weight
            terms = (cis(logarithm.imag) * modulus - jnp.exp(-variance / 2 * weight)) * -share
            rounding = modulus * share * (interpolation_error(at_nodes) * weight + 4 * precision().eps)
            aliasing = _ALIASING * (jnp.abs(terms.real) + jnp.abs(terms.imag))
            # What is cut off is about as much as this many of the last terms.
            truncation = modulus * share * (_POINTS / _DECAY * (np.arange(_POINTS) == _POINTS - 1))
            return terms, lax.stop_gradient(rounding + aliasing + truncation)

        terms, errors = materialised(at_points)
        noise = dot(errors, np.ones(_POINTS))

        def at(log_strike: Array) -> Smile:
            waves = materialised(lambda: cis(y[:, None] * log_strike))
            integral = dot(terms.real, waves.real) + dot(terms.imag, waves.imag)
            price = integral + quick_black(distance(log_strike), jnp.sqrt(variance))
            return Smile(price, jnp.full_like(price, noise))

        return at

    def _points(self, model: SteinStein, maturity: Array, method: Method) -> tuple[Line, Array, Array]:
        """The line, the points on it, and the step at each."""
        outline = pilot(model.without_jumps(), maturity, method.size, _DECAY)
        variance = outline.variance
        if model.jumps is not None:
            variance -= 8 * model.jumps.log_transform(maturity, jnp.asarray(0.5, complex)).real
        period = 2 * self.farthest + _MARGIN * jnp.sqrt(variance)
        cutoff = jnp.maximum(outline.fallen, outline.gaussian_cutoff)

        def graded() -> tuple[Array, Array]:
            step = jnp.minimum(cutoff / (_POINTS - _GROWING_POINTS), 2 * np.pi / period)
            x, ratio = _GROWTH * (np.arange(_POINTS) + 0.5), jnp.minimum(_FIRST_STEP / step, 1.0)
            rise = ratio * np.sinh(x)
            root = jnp.sqrt(1 + rise * rise)
            return step / _GROWTH * jnp.log(rise + root), step * ratio * np.cosh(x) / root

        y, steps = materialised(graded)
        return Line(jnp.minimum(outline.width, y[-1] / 2), y[-1]), y, steps
