"""Normalised prices of one maturity, inside their bounds."""

import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.arrays import precision
from jaxstein.engine.inversion.quadrature import Quadrature, Smile, SmileAt, smile_at
from jaxstein.engine.rows import RowWork
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.black import distance
from jaxstein.transform.method import Method

# A price has an implied volatility once it is this many times the noise.
RESOLUTION = 30.0


def bounded_smile(model: SteinStein, maturity: Array, method: Method, quadrature: Quadrature) -> SmileAt:
    unbounded = smile_at(quadrature, model, method, maturity)

    def at(log_strike: Array) -> Smile:
        raw, noise = unbounded(log_strike)
        noise = jnp.maximum(noise, precision().tiny ** 0.25)
        prices, bound = (
            (faded if model.jumps is None else faded_but_sloping)(raw, noise),
            jnp.exp(distance(log_strike) / 2),
        )
        return Smile(jnp.where(prices > bound, bound, prices), noise)

    return at


PRICES = RowWork(bounded_smile, "the pricer", row_bytes=0, strike_bytes=2048)
FINER_PRICES = PRICES._replace(title="the check of accuracy")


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
