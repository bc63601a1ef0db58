"""A damped Gauss-Newton step with bounds, as an optax transformation."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxstein.base.arrays import dot, is_traced, lenient, precision, select
from jaxstein.base.ranges import POSITIVE
from jaxstein.native.definite import bounded_step

# A step that goes as foretold multiplies the damping by this.
_FASTEST_SHRINK = 0.2
_DAMPING = 1e-2


class Linearisation(NamedTuple):
    """The loss near a point, which is half the residuals' sum of squares."""

    point: Array
    loss: Array
    gradient: Array
    curvature: Array  # JᵀJ


class GaussNewtonState(NamedTuple):
    point: Array  # the best so far
    loss: Array
    gradient: Array
    curvature: Array  # JᵀJ
    secant: Array  # an estimate of the rest of the Hessian
    scale: Array
    damping: Array
    growth: Array  # of the damping, at the next rejection
    used_secant: Array


def gauss_newton(damping: float = _DAMPING) -> optax.GradientTransformationExtraArgs:
    """Levenberg-Marquardt with the secant term of Dennis, Gay and Welsch's NL2SOL.

    Market residuals are not small, and without that term the steps creep along the valley in κ, θ, ν
    and H. `update` takes the gradient at a trial point and returns the move to the next trial, which
    starts from the best point so far: a trial that is worse, or NaN, only raises the damping.

    Args:
        damping: at the first step, relative to the diagonal of JᵀJ.

    Returns:
        An optax transformation, for the `optimizer` of `calibrate`.
    """

    POSITIVE.check("damping", damping)

    init = (
        _init if not is_traced(damping) and damping == _DAMPING else functools.partial(_init, damping=damping)
    )
    return optax.GradientTransformationExtraArgs(init, _update)


def is_default(optimizer: optax.GradientTransformation | None) -> bool:
    return optimizer is None or (optimizer.init is _init and optimizer.update is _update)


def _init(params: Array, damping: float = _DAMPING) -> GaussNewtonState:
    zeros, square = jnp.zeros_like(params), jnp.zeros((len(params),) * 2)
    infinity, start, two = jnp.array([jnp.inf, damping, 2.0], float)
    return GaussNewtonState(params, infinity, zeros, square, square, zeros, start, two, jnp.array(False))


@lenient
def _update(
    gradient: Array,
    state: GaussNewtonState,
    params: Array,
    *,
    value: Array,
    curvature: Array,
    lower: Array,
    upper: Array,
    **_: Any,
) -> tuple[Array, GaussNewtonState]:
    first = jnp.isinf(state.loss)
    step, gain = params - state.point, state.loss - value
    plain = -dot(step, state.gradient + dot(state.curvature, step) / 2)
    with_secant = plain - dot(step, dot(state.secant, step)) / 2
    predicted = jnp.where(state.used_secant, with_secant, plain)
    quality = jnp.where(predicted > 0, gain / predicted, 0.0)
    shrink = jnp.where(first, 1.0, jnp.maximum(_FASTEST_SHRINK, 1 - (2 * quality - 1) ** 3))
    # NL2SOL takes (J₊ − J)ᵀr₊, which needs the last Jacobian. Along the step, this equals it to third order.
    change = gradient - state.gradient
    secant = _secant_update(
        state.secant, step, change, change - dot(3 * state.curvature + curvature, step) / 4
    )
    accepted = state._replace(
        point=params,
        loss=value,
        gradient=gradient,
        curvature=curvature,
        secant=secant,
        scale=jnp.maximum(state.scale, jnp.diagonal(curvature)),
        damping=jnp.maximum(state.damping * shrink, 10 * precision().eps),
        growth=jnp.full_like(state.growth, 2.0),
    )
    rejected = state._replace(
        damping=jnp.minimum(state.damping * state.growth, 1e12), growth=2 * state.growth
    )
    state = select((gain > 0) & jnp.all(jnp.isfinite(curvature)), accepted, rejected)

    # The model that foretold the last trial better takes the step.
    foretold = jnp.where(first, state.used_secant, jnp.abs(gain - with_secant) < jnp.abs(gain - plain))
    vectors = state.point, state.gradient, state.scale, *jnp.broadcast_arrays(lower, upper, params)[:2]
    trial, used_secant = bounded_step(state.curvature, state.secant, foretold, state.damping, *vectors)
    return trial - params, state._replace(used_secant=used_secant)


def _secant_update(secant: Array, step: Array, change: Array, structured_change: Array) -> Array:
    """Shrink the estimate if it is too large, then correct it to map the step to the structured change."""
    along = jnp.abs(dot(step, dot(secant, step)))
    secant *= jnp.where(along > 0, jnp.minimum(1.0, jnp.abs(dot(step, structured_change)) / along), 1.0)
    miss, direction = structured_change - dot(secant, step), change / dot(change, step)
    correction = jnp.outer(miss - dot(miss, step) / 2 * direction, direction)
    return jnp.where(dot(change, step) > 0, secant + correction + correction.T, secant)
