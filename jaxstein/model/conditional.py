"""The model seen from a later time t."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot, lenient
from jaxstein.base.module import with_fields
from jaxstein.base.parametrised import parameter
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.model.curves import Curve
from jaxstein.model.intervals import seen_from
from jaxstein.model.kernel import ConvolutionKernel, Kernel
from jaxstein.model.stein_stein import SteinStein, refuse_overlay

_KEPT = "kappa", "nu", "rho", "jumps", "clock"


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


class _InputCurve(Curve):
    model: SteinStein

    def __call__(self, t: Numeric, kernel: Kernel) -> Array:
        return self.model.input_curve(t)

    @property
    def knots(self) -> Array | None:
        return self.model.curve.knots


class _LaterModel(SteinStein):
    """It has a subclass's coefficients, but not its input curve."""

    original: SteinStein | None = None

    def coefficients(self, u: Array, w: Array) -> tuple[Array, Array, Array]:
        assert self.original is not None
        return with_fields(self.original, kappa=self.kappa, nu=self.nu, rho=self.rho).coefficients(u, w)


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


def conditional(model: SteinStein, time: Numeric, curve: Curve) -> SteinStein:
    """The model given what is known at a later time, with time counted from there.

    Args:
        model: one parameter set.
        time: in years, at least 0.
        curve: the adjusted curve gₜ, as a function of the same time as `model.curve`.

    Returns:
        A `SteinStein`. Maturities passed with it count from `time`, and its forward is the one seen then.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """
    refuse_overlay(model, "conditional")
    time = NON_NEGATIVE.checked("time", time)
    later = shifted(model, model.business_time(time), curve)
    return later.replace(jumps=seen_from(model.jumps, time), clock=seen_from(model.clock, time))


def shifted(model: SteinStein, elapsed: Array, curve: Curve | None) -> SteinStein:
    """With its kernel and this curve read from a later business time. None stands for its own input curve."""
    kernel = (
        model.kernel if isinstance(model.kernel, ConvolutionKernel) else _LaterKernel(model.kernel, elapsed)
    )
    if curve is not None and not model.changes_curve:
        return model.replace(kernel=kernel, curve=_LaterCurve(curve, model.kernel, elapsed))
    # A subclass may add to its curve, which must then happen once, and at the original time.
    source = model if curve is None else model.replace(curve=curve)
    later = _LaterCurve(_InputCurve(source), model.kernel, elapsed)
    parts: dict[str, Any] = {"kernel": kernel, "curve": later}
    parts |= {name: getattr(model, name) for name in _KEPT}
    if type(model).coefficients is SteinStein.coefficients:
        return SteinStein(**parts)
    return _LaterModel(**parts, original=model)
