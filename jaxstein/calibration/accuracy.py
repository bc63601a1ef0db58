"""The pricer's own error on a surface."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import lenient
from jaxstein.calibration.layout import by_maturity
from jaxstein.calibration.loss import surface_errors
from jaxstein.calibration.surface import Surface, check_surface, sanitised
from jaxstein.fourier.determinant import DEFAULT_METHOD
from jaxstein.fourier.method import Method
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.pricing.european import DEFAULT_QUADRATURE, check_settings, finer_settings
from jaxstein.pricing.quadrature import Quadrature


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
    check_model(model)
    check_surface(surface)
    check_settings(method, quadrature)
    return errors_and_gap(model, by_maturity(surface), method, quadrature)[1]


@jax.jit
@lenient
def errors_and_gap(
    model: SteinStein, surface: Surface, method: Method, quadrature: Quadrature
) -> tuple[Array, Array]:
    """The model's less the market's volatilities, and `pricing_error`."""
    (model, model_valid), (surface, valid) = model.sanitised(), sanitised(surface)
    errors = surface_errors(model, surface, method, quadrature)[0]
    gap = largest_gap((model, surface, errors, method, quadrature))
    return errors, jnp.where(model_valid & valid, gap, jnp.nan)


def largest_gap(job: tuple[SteinStein, Surface, Array, Method, Quadrature]) -> Array:
    """`pricing_error`, given the errors that a fit has already found at its own resolution."""
    model, surface, errors, method, quadrature = job
    method, quadrature, factor = finer_settings(method, quadrature)
    surface = sanitised(surface)[0]
    gaps = jnp.abs(surface_errors(model, surface, method, quadrature)[0] - errors)
    return factor * jnp.max(jnp.where(surface.weight > 0, gaps, 0.0))
