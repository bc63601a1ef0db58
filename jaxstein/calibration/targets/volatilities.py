"""Errors in implied volatility."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.arrays import precision
from jaxstein.calibration.surface import Surface
from jaxstein.engine.evaluation import traced_rows
from jaxstein.engine.inversion.quadrature import Smile
from jaxstein.engine.rows import Pricer
from jaxstein.engine.smile import PRICES, RESOLUTION, resolved
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.black import distance, normalised_vega, total_deviation


class Tally(NamedTuple):
    """Sums over quotes, without weights."""

    squared_errors: Array
    squared_noise: Array
    unresolved: Array


class Errors(NamedTuple):
    """For each quote; zero for padding."""

    each: Array  # model less market volatility
    noise: Array  # that the quadrature leaves in it
    unresolved: Array

    def tally(self, axis: int | None = None) -> Tally:
        terms = self.each**2, self.noise**2, self.unresolved.astype(float)
        return Tally(*(jnp.sum(term, axis) for term in terms))


def quote_errors(prices: Smile, log_strike: Array, maturity: Array, implied_vol: Array) -> Errors:
    """Elementwise. A market volatility of zero marks padding.

    A model price too small to resolve counts as the smallest one that can be. That keeps the error
    finite and continuous, and it is a lower bound on the true error.
    """
    live, x = implied_vol > 0, distance(log_strike)
    bound = jnp.exp(x / 2)
    margin = jnp.minimum(RESOLUTION * prices.noise, lax.stop_gradient(bound) / 4)
    held = jnp.clip(prices.price, margin, bound * (1 - 8 * precision().eps) - margin)
    deviation, root_time = total_deviation(x, held), jnp.sqrt(maturity)
    errors = deviation / root_time - implied_vol
    # If the market's price is that small too, the two cannot be told apart.
    errors = jnp.where(live & ~((prices.price < margin) & (errors > 0)), errors, 0.0)
    known = live & resolved(prices, x)
    noise = lax.stop_gradient(jnp.where(known, prices.noise / normalised_vega(x, deviation) / root_time, 0.0))
    return Errors(errors, noise, live & ~known)


def surface_errors(model: SteinStein, surface: Surface, pricer: Pricer) -> Errors:
    """For a sanitised surface."""
    live = surface.weight > 0
    log_strike = jnp.where(live, jnp.log(surface.strike / surface.forward), 0.0)
    prices = traced_rows(PRICES, model, surface.maturity, log_strike, pricer)
    return quote_errors(prices, log_strike, surface.maturity, jnp.where(live, surface.implied_vol, 0.0))


def softened(errors: Array, scale: Array) -> Array:
    """Residuals whose squares are Cauchy's loss, scale²·log(1 + error²/scale²): a far quote barely pulls."""
    square = (errors / scale) ** 2
    small = square < precision().eps ** 0.5
    safe = jnp.where(small, 1.0, square)
    return errors * jnp.where(small, 1 - square / 4, jnp.sqrt(jnp.log1p(safe) / safe))
