"""The model seen from a later time t."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot, lenient
from jaxstein.base.messages import Refusal
from jaxstein.base.parametrised import parameter
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.model.curves import Curve
from jaxstein.model.intervals import seen_from
from jaxstein.model.kernel import ConvolutionKernel, Kernel
from jaxstein.model.stein_stein import SteinStein, refuse_overlay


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
    # Where a clock makes the steps unequal, their edges in business time.
    edges: Numeric | None = parameter(fitted=False, ndim=1, default=None)

    @lenient
    def __call__(self, t: Numeric, kernel: Kernel) -> Array:
        edges = self.time * np.linspace(0, 1, len(self.shocks) + 1) if self.edges is None else self.edges
        later = jnp.maximum(jnp.asarray(t), self.time)[..., None]
        masses = kernel.integral_before(later, jnp.maximum(later - edges, 0.0))
        return self.base(t, kernel) - dot(jnp.diff(masses), self.shocks / jnp.diff(edges))


def adjusted_curve(model: SteinStein, time: Numeric, shocks: Numeric) -> Curve:
    """gₜ(s) = g₀(s) + ∫₀ᵗ K(s, r)(κ·X dr + ν dW): all that the future depends on at time t.

    Args:
        model: one parameter set.
        time: t in years, above 0.
        shocks: shape (steps,), κ∫X dr + νΔW over equal steps from 0 to `time`, as a row of `Paths.shocks`.

    Returns:
        A `Curve` of the model's own business time, for `conditional`.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """
    refuse_overlay(model, "adjusted_curve")
    if model.clock is None:
        return _AdjustedCurve(model.curve, time, shocks)
    edges = model.clock(POSITIVE.checked("time", time) * np.linspace(0, 1, len(shocks) + 1))
    return _AdjustedCurve(model.curve, edges[-1], shocks, edges)


def conditional(
    model: SteinStein, time: Numeric, curve: Curve, spike_variance: Numeric | None = None
) -> SteinStein:
    """The model given what is known at a later time, with time counted from there.

    Args:
        model: one parameter set.
        time: in years, at least 0.
        curve: the adjusted curve gₜ, as a function of the same time as `model.curve`.
        spike_variance: V then, as in `Paths.spike_variance`. A model with spikes needs it.

    Returns:
        A `SteinStein`. Maturities passed with it count from `time`, and its forward is the one seen then.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """
    refuse_overlay(model, "conditional")
    time = NON_NEGATIVE.checked("time", time)
    later = shifted(model, model.business_time(time), curve)
    if (model.spikes is None) != (spike_variance is None):
        raise Refusal("conditional needs spike_variance for a model with spikes, and for no other")
    if model.spikes is not None:
        later = later.replace(spikes=model.spikes.replace(level=spike_variance))
    return later.replace(jumps=seen_from(model.jumps, time), clock=seen_from(model.clock, time))


def from_a_later_time(model: SteinStein, elapsed: Array) -> SteinStein:
    """For a curve whose time already counts from then, but which needs the kernel as it was."""
    return model.replace(
        kernel=_LaterKernel(model.kernel, elapsed), curve=_LaterCurve(model.curve, model.kernel, 0.0)
    )


def shifted(model: SteinStein, elapsed: Array, curve: Curve) -> SteinStein:
    """With its kernel and this curve read from a later business time."""
    kernel = (
        model.kernel if isinstance(model.kernel, ConvolutionKernel) else _LaterKernel(model.kernel, elapsed)
    )
    return model.replace(kernel=kernel, curve=_LaterCurve(curve, model.kernel, elapsed))
