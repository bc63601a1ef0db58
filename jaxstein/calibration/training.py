"""The parts of a calibration, for a user's own training loop."""

import functools
from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.arrays import lenient
from jaxstein.base.grouping import grouped
from jaxstein.base.parametrised import leaves
from jaxstein.calibration.accuracy import direct_errors
from jaxstein.calibration.parameters import Bounds, free_mask, leaf_bounds
from jaxstein.calibration.surface import Surface, check_surface, sanitised
from jaxstein.calibration.targets.volatilities import surface_errors
from jaxstein.engine.contracts import STRIKES_PER_TRANSFORM
from jaxstein.engine.evaluation import DEFAULT_QUADRATURE, check_settings
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.rows import Pricer
from jaxstein.model.stein_stein import SteinStein, check_is_model, check_model
from jaxstein.runtime.devices import machine_for_call, to_device
from jaxstein.runtime.identity import never_stale
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method


@never_stale
def vol_errors(
    model: SteinStein,
    surface: Surface,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """Model less market volatility for each quote: the residuals of `calibrate`, before its weights.

    A model price too small to resolve counts as the smallest that can be, so the errors need no mask. What
    calibration never moves, such as a curve's knots, is a constant here and has no derivative.

    Args:
        model: one parameter set.
        surface: the quotes.
        method, quadrature: as for `price`.

    Returns:
        Decimal volatilities in the surface's shape, zero for padding.

    Raises:
        ValueError: naming an invalid argument. Under a trace every error is NaN instead, and so is a loss.
    """
    check_model(model)
    check_surface(surface)
    check_settings(method, quadrature)
    pricer = method, quadrature
    if machine := machine_for_call((model, surface, pricer)):
        return to_device(direct_errors(model, surface, pricer, machine), machine)
    work = functools.partial(_vol_errors, model, pricer)
    return grouped(work, *surface.arrays().values(), row_cost=STRIKES_PER_TRANSFORM)


@jax.jit
@lenient
def _vol_errors(model: SteinStein, pricer: Pricer, *quotes: Array) -> Array:
    values = [leaf.value if leaf.spec.fitted else lax.stop_gradient(leaf.value) for leaf in leaves(model)]
    model, model_valid = jax.tree.unflatten(jax.tree.structure(model), values).sanitised()
    surface, valid = sanitised(Surface(*quotes))
    errors = surface_errors(model, surface, pricer).each
    return jnp.where(model_valid & valid, errors, jnp.nan)


def clip(model: SteinStein, bounds: Bounds | None = None) -> SteinStein:
    """The nearest model inside the bounds of `calibrate`. Call it after each step of an optimiser.

    Args:
        model: it may be out of range, or stacked.
        bounds: as for `calibrate`.

    Returns:
        A model of the same kind. A NaN stays NaN.

    Raises:
        ValueError: naming a bound that is invalid.
    """
    check_is_model(model)
    limits = leaf_bounds(model, bounds or {})
    values = [jnp.clip(leaf.value, *pair) for leaf, pair in zip(leaves(model), limits, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(model), values)


def trainable(model: SteinStein, fixed: Collection[str] = ()) -> SteinStein:
    """Which leaves `calibrate` would fit, as a mask for optax. A curve's knots are not among them.

    Args:
        model: any model.
        fixed: as for `calibrate`.

    Returns:
        A pytree shaped like the model, with True or False for each leaf.

    Raises:
        ValueError: if `fixed` holds an unknown name, or leaves nothing to fit.
    """
    check_is_model(model)
    return jax.tree.unflatten(jax.tree.structure(model), free_mask(model, fixed))
