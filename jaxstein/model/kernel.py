"""The two kernel interfaces. A subclass defines one method and inherits the rest, done by quadrature."""

import abc
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot, lenient, precision
from jaxstein.base.parametrised import Parametrised
from jaxstein.base.rules import tanh_sinh
from jaxstein.runtime.identity import Hook, hooks

_WINDOW = 40.0  # radians of e^(−iωt) over which the symbol reads the kernel


class Kernel(Parametrised):
    """A Volterra kernel. Subclass it, declare the parameters as fields and define `__call__(t, s)`.

    The other methods work by quadrature, and can be overridden with closed forms.
    """

    @abc.abstractmethod
    def __call__(self, t: Numeric, s: Numeric) -> Array:
        """K(t, s) for s < t, elementwise."""

    @property
    def alpha(self) -> Array:
        """The α of K(t, s) ~ (t − s)^(α−1) near the diagonal: H + ½, or 1 for a bounded kernel."""
        lag = 2.0 ** round(0.6 * math.log2(precision().eps))
        near, far = (self(jnp.asarray(0.5 + step), jnp.asarray(0.5)) for step in (lag, 2 * lag))
        usable = near * far > 0
        ratio = jnp.where(usable, far, 1.0) / jnp.where(usable, near, 1.0)
        return jnp.clip(1 + jnp.log2(ratio), 0.5005, 3.0)

    @lenient
    def at_lag(self, s: Numeric, lag: Numeric) -> Array:
        """K(s + lag, s). A lag that s + lag would round away follows the power law."""
        t = s + jnp.maximum(lag, 1e3 * precision().eps * s)
        return self(t, s) * ((t - s) / lag) ** jnp.minimum(1 - self.alpha, 0.5)

    @lenient
    def integral_before(self, t: Numeric, span: Numeric) -> Array:
        """∫ K(t, s) ds over the last `span` before t."""
        nodes, weights = tanh_sinh(16)
        t, span = jnp.asarray(t)[..., None], jnp.asarray(span)[..., None]
        lag = jnp.where(span > 0, span, 1.0) * nodes
        return dot(span * self.at_lag(jnp.maximum(t - lag, 0.0), lag), weights)

    @lenient
    def squared_integral_after(self, s: Numeric, span: Numeric) -> Array:
        """∫ K(t, s)² dt over the first `span` after s."""
        s, span = jnp.asarray(s)[..., None], jnp.asarray(span)[..., None]
        nodes, weights = squared_rule(self.alpha, 16)
        return dot(span * self.at_lag(s, span * nodes) ** 2, weights)

    @lenient
    def fourier_symbol(self, s: Numeric, frequency: Array) -> Array:
        """k̂(iω) = ∫ K(s + t, s) e^(−iωt) dt, under a smooth window that stands in for the limit."""
        nodes, weights = tanh_sinh(32)
        phase = _WINDOW * nodes
        window = np.array([math.erfc((x - _WINDOW / 2) / math.sqrt(_WINDOW)) / 2 for x in phase])
        values = self.at_lag(jnp.asarray(s)[..., None], phase / frequency[..., None])
        return dot(values, _WINDOW * weights * window * np.exp(-1j * phase)) / frequency


class ConvolutionKernel(Kernel):
    """K(t, s) = k(t − s). Subclass it, declare the parameters as fields and define `k(t)`."""

    @abc.abstractmethod
    def k(self, t: Numeric) -> Array:
        """k(t) for t > 0, elementwise."""

    def __call__(self, t: Numeric, s: Numeric) -> Array:
        return self.k(t - s)

    @lenient
    def at_lag(self, s: Numeric, lag: Numeric) -> Array:
        return self.k(jnp.maximum(lag, precision().tiny ** 0.45))


def squared_rule(alpha: Array, degree: int) -> tuple[np.ndarray, Array]:
    """Tanh-sinh for K² ~ x^(2α−2), which for small H has mass below any float.

    The first node carries what the rule misses of that power, so that the power itself is exact.
    """
    nodes, weights = tanh_sinh(degree)
    keep = nodes > precision().eps ** 1.25
    nodes, weights = nodes[keep], weights[keep]
    power = jnp.minimum(2 * alpha - 2, 0.0)
    missed = 1 / (power + 1) - dot(nodes**power, weights)
    return nodes, weights + missed / nodes[0] ** power * (np.arange(len(nodes)) == 0)


@hooks.register
def _hooks(_: Kernel) -> dict[str, Hook]:
    return {
        "__call__": lambda kernel, t: kernel(2 * t, t),
        "k": lambda kernel, t: kernel.k(t),
        "alpha": lambda kernel, _: kernel.alpha,
        "at_lag": lambda kernel, t: kernel.at_lag(t, t),
        "integral_before": lambda kernel, t: kernel.integral_before(t, t),
        "squared_integral_after": lambda kernel, t: kernel.squared_integral_after(t, t),
        "fourier_symbol": lambda kernel, t: kernel.fourier_symbol(t, t),
    }
