"""The parts of a calibration, for a user's own training loop."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import is_traced
from jaxstein.base.parametrised import leaves
from jaxstein.calibration.parameters import Bounds, free_mask, leaf_bounds
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.calibration.targets.quote_rows import Quoted
from jaxstein.calibration.targets.volatilities import quote_errors
from jaxstein.engine.evaluation import evaluate
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.pricer import DEFAULT_QUADRATURE, Pricer
from jaxstein.engine.product import Product, Valued
from jaxstein.model.stein_stein import SteinStein, check_is_model
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method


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
    check_surface(surface)
    errors = evaluate(_ERRORS, model, Quoted(**surface.arrays()), Pricer(method, quadrature))
    return _all_or_none(errors, surface.weight) if is_traced(errors) else errors


def pricing_error(
    model: SteinStein,
    surface: Surface,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """How far the pricer itself may be off on a surface. Check it after a fit; above 1e-4, take a larger basis.

    Args:
        model: one parameter set.
        surface: the quotes.
        method, quadrature: as for `price`.

    Returns:
        The largest estimated error over the quotes, in decimal implied volatility.

    Raises:
        ValueError: naming an invalid argument. Under a trace the result is NaN instead.
    """
    check_surface(surface)
    errors = evaluate(_ERRORS.error, model, Quoted(**surface.arrays()), Pricer(method, quadrature))
    # On the host, a new shape compiles nothing.
    return (
        _all_or_none(errors, surface.weight).max()
        if is_traced(errors)
        else jax.device_put(np.asarray(errors).max())
    )


def _errors(model: SteinStein, row: Quoted, pricer: Pricer) -> Valued:
    values = [leaf.value if leaf.spec.fitted else lax.stop_gradient(leaf.value) for leaf in leaves(model)]
    model = jax.tree.unflatten(jax.tree.structure(model), values)
    errors = quote_errors(model, pricer, row.maturity, row.log_strike, row.implied_vol, row.weight > 0).each
    return Valued(errors, jnp.zeros_like(errors))


_ERRORS = Product(_errors, "the errors in volatility")


@jax.jit
def _all_or_none(errors: Array, weight: Array) -> Array:
    return jnp.where(jnp.isnan(errors).any() | ~jnp.any(weight > 0), jnp.nan, errors)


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
