"""Errors in implied volatility."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.arrays import precision, safe_sqrt
from jaxstein.calibration.surface import Surface
from jaxstein.fourier.method import Method
from jaxstein.model.stein_stein import SteinStein
from jaxstein.pricing.black import distance, normalised_vega, total_deviation
from jaxstein.pricing.european import RESOLUTION, resolved, smile
from jaxstein.pricing.quadrature import Quadrature


class Errors(NamedTuple):
    """Over the quotes that are not padding, without weights."""

    rmse: Array
    max_error: Array
    unresolved: Array
    each: Array
    noise: Array  # the root mean square of what the quadrature leaves in the volatilities


def surface_errors(
    model: SteinStein, surface: Surface, method: Method, quadrature: Quadrature
) -> tuple[Array, Errors]:
    """Model less market volatility, for a sanitised surface.

    A model price too small to resolve counts as the smallest one that can be. That keeps the error
    finite and continuous, and it is a lower bound on the true error.
    """
    live = surface.weight > 0
    log_strike = jnp.where(live, jnp.log(surface.strike / surface.forward), 0.0)
    prices, x = smile(model, surface.maturity, log_strike, method, quadrature), distance(log_strike)
    bound = jnp.exp(x / 2)
    margin = jnp.minimum(RESOLUTION * prices.noise, lax.stop_gradient(bound) / 4)
    held = jnp.clip(prices.price, margin, bound * (1 - 8 * precision().eps) - margin)
    deviation, root_time = total_deviation(x, held), jnp.sqrt(surface.maturity)
    errors = deviation / root_time - surface.implied_vol
    # If the market's price is that small too, the two cannot be told apart.
    errors = jnp.where(live & ~((prices.price < margin) & (errors > 0)), errors, 0.0)
    known, count = live & resolved(prices, x), jnp.maximum(jnp.sum(live), 1)
    noise = lax.stop_gradient(jnp.where(known, prices.noise / normalised_vega(x, deviation) / root_time, 0.0))
    rmse, noise = (safe_sqrt(jnp.sum(values**2) / count) for values in (errors, noise))
    return errors, Errors(rmse, jnp.max(jnp.abs(errors)), jnp.sum(live & ~known), errors, noise)


def softened(errors: Array, scale: Array) -> Array:
    """Residuals whose squares are Cauchy's loss, scale²·log(1 + error²/scale²): a far quote barely pulls."""
    square = (errors / scale) ** 2
    small = square < precision().eps ** 0.5
    safe = jnp.where(small, 1.0, square)
    return errors * jnp.where(small, 1 - square / 4, jnp.sqrt(jnp.log1p(safe) / safe))
