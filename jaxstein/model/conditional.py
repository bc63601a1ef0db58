"""The model seen from a later time t."""

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import Numeric, dot, lenient
from jaxstein.base.parametrised import parameter
from jaxstein.model.curves import Curve
from jaxstein.model.kernel import ConvolutionKernel, Kernel
from jaxstein.model.stein_stein import SteinStein


class _LaterKernel(Kernel):
    base: Kernel
    time: Numeric = parameter(0.0, fitted=False, ndim=0)

    @lenient
    def __call__(self, t: Numeric, s: Numeric) -> Array:
        return self.base(self.time + t, self.time + s)

    @property
    def alpha(self) -> Array:
        return self.base.alpha

    def at_lag(self, s: Numeric, lag: Numeric) -> Array:
        return self.base.at_lag(self.time + s, lag)


class _LaterCurve(Curve):
    base: Curve
    kernel: Kernel
    time: Numeric = parameter(0.0, fitted=False, ndim=0)

    @lenient
    def __call__(self, t: Numeric, kernel: Kernel) -> Array:
        return self.base(self.time + t, self.kernel)

    @property
    def knots(self) -> Array | None:
        return None if self.base.knots is None else self.base.knots - self.time


class _AdjustedCurve(Curve):
    base: Curve
    time: Numeric = parameter(0.0, open=True, fitted=False, ndim=0)
    shocks: Numeric = parameter(fitted=False, ndim=1)

    @lenient
    def __call__(self, t: Numeric, kernel: Kernel) -> Array:
        step = self.time / len(self.shocks)
        later = jnp.maximum(jnp.asarray(t), self.time)[..., None]
        masses = kernel.integral_before(
            later, jnp.maximum(later - step * jnp.arange(len(self.shocks) + 1), 0.0)
        )
        return self.base(t, kernel) - dot(jnp.diff(masses), self.shocks) / step


def adjusted_curve(model: SteinStein, time: Numeric, shocks: Numeric) -> Curve:
    """gₜ(s) = g₀(s) + ∫₀ᵗ K(s, r)(κ·X dr + ν dW): all that the future depends on at time t.

    Args:
        model: one parameter set.
        time: t in years, above 0.
        shocks: shape (steps,), κ∫X dr + νΔW over equal steps from 0 to `time`, as a row of `Paths.shocks`.

    Returns:
        A `Curve` on the original clock, for `conditional`.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """
    return _AdjustedCurve(model.curve, time, shocks)


def conditional(model: SteinStein, time: Numeric, curve: Curve) -> SteinStein:
    """The model given what is known at a later time, with its clock restarted there.

    Args:
        model: one parameter set.
        time: in years, at least 0.
        curve: the adjusted curve gₜ, as a function of the original clock.

    Returns:
        A `SteinStein`. Maturities passed with it count from `time`, and its forward is the one seen then.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """
    kernel = model.kernel if isinstance(model.kernel, ConvolutionKernel) else _LaterKernel(model.kernel, time)
    return model.replace(kernel=kernel, curve=_LaterCurve(curve, model.kernel, time))
