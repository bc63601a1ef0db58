"""From a quadrature's raw prices to prices inside their bounds, and to Black's total deviations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.arrays import precision
from jaxstein.engine.inversion.quadrature import Smile
from jaxstein.native.black import distance, normalised_vega, total_deviation

# A price has an implied volatility once it is this many times the noise.
RESOLUTION = 30.0


class Implied(NamedTuple):
    """A price that is too near a bound counts as the nearest that can be resolved, so every deviation is finite."""

    deviation: Array
    noise: Array  # in it; zero unless it is resolved
    side: Array  # zero if it is resolved, −1 if the price is too small, and else 1


def settled(raw: Smile, log_strike: Array, has_jumps: bool) -> Smile:
    """Inside their bounds. Where a price is NaN, so is its noise."""
    noise = jnp.where(jnp.isnan(raw.price), jnp.nan, jnp.maximum(raw.noise, precision().tiny ** 0.25))
    prices, bound = (
        (faded_but_sloping if has_jumps else faded)(raw.price, noise),
        jnp.exp(distance(log_strike) / 2),
    )
    return Smile(jnp.where(prices > bound, bound, prices), noise)


def faded(raw: Array, noise: Array) -> Array:
    """Fade a value out as it sinks into the noise. On a decaying tail this form stays convex in strike."""
    lost = raw <= noise
    return jnp.where(lost, 0.0, raw * (1 - (noise / jnp.where(lost, 1.0, raw)) ** 2) ** 2)


def faded_but_sloping(raw: Array, noise: Array) -> Array:
    """`faded`, with the derivatives of `raw`. A price that is nothing at a jump rate of zero still rises with it."""
    return lax.stop_gradient(faded(raw, noise)) + (raw - lax.stop_gradient(raw))


def resolved(prices: Smile, x: Array) -> Array:
    """Is the price far enough from both of its bounds to have an implied volatility?"""
    return jnp.minimum(prices.price, jnp.exp(x / 2) - prices.price) > RESOLUTION * prices.noise


def implied(prices: Smile, log_strike: Array) -> Implied:
    x = distance(log_strike)
    bound = jnp.exp(x / 2)
    margin = lax.stop_gradient(jnp.minimum(RESOLUTION * prices.noise, bound / 4))
    deviation = total_deviation(x, jnp.clip(prices.price, margin, bound * (1 - 8 * precision().eps) - margin))
    is_resolved = resolved(prices, x)
    noise = prices.noise * jnp.where(is_resolved, 1 / normalised_vega(x, deviation), 0.0)
    side = jnp.where(is_resolved, 0.0, jnp.where(prices.price < margin, -1.0, 1.0))
    return Implied(deviation, lax.stop_gradient(noise), side)
