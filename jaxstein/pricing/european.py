"""Prices and implied volatilities of calls and puts, and estimates of their errors."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import Numeric, lenient, precision
from jaxstein.base.mapping import per_maturity
from jaxstein.fourier.determinant import DEFAULT_METHOD, finer_method
from jaxstein.fourier.method import Method, check_method
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.pricing.black import distance, masked_deviation, normalised_vega
from jaxstein.pricing.contracts import Contracts, contracts
from jaxstein.pricing.midpoint import Midpoint
from jaxstein.pricing.quadrature import Quadrature, Smile

DEFAULT_QUADRATURE = Midpoint()

# A price has an implied volatility once it is this many times the noise.
RESOLUTION = 30.0


def price(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """The price of a European call or put.

    Args:
        model: one parameter set; use `jax.vmap` or `price_batch` for several.
        strike: at least 0, in the units of `forward`.
        maturity: in years, at least 0. Equal maturities share a transform if they are concrete. For
            traced ones, pass shape (M, 1) with strikes of shape (M, K).
        forward: the underlying's forward to that maturity, above 0.
        discount: the discount factor to that maturity, above 0.
        is_call: True for a call, False for a put.
        method: the formula for the transform.
        quadrature: the rule that inverts it.

    Returns:
        An array with the broadcast shape of the five contract arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return evaluate(
        _price, model, contracts(strike, maturity, forward, discount, is_call), method, quadrature
    )


def implied_vol(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """The model's Black volatility.

    Args:
        model, strike, maturity, forward, method, quadrature: as for `price`.

    Returns:
        Decimal volatilities in the broadcast shape. NaN at maturity 0, and where the price is too near a
        bound for the quadrature to resolve.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return evaluate(_implied_vol, model, contracts(strike, maturity, forward), method, quadrature)


def price_error(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """An estimate of the absolute error of `price`, from pricing again at twice the resolution.

    Args:
        model, strike, maturity, forward, discount, is_call, method, quadrature: as for `price`.

    Returns:
        An array with the shape and units of the price.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    options = contracts(strike, maturity, forward, discount, is_call)
    return evaluate(valuation, model, options, method, quadrature).price_error


def implied_vol_error(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """An estimate of the absolute error of `implied_vol`.

    Args:
        model, strike, maturity, forward, method, quadrature: as for `price`.

    Returns:
        Decimal volatilities in the broadcast shape; NaN where `implied_vol` is NaN.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return evaluate(
        valuation, model, contracts(strike, maturity, forward), method, quadrature
    ).implied_vol_error


Result = TypeVar("Result")
# From a model, contracts and their smile to the result.
Finish = Callable[[SteinStein, Contracts, Smile, Method, Quadrature], Result]


def check_settings(method: Method, quadrature: Quadrature) -> None:
    check_method(method)
    if not isinstance(quadrature, Quadrature):
        raise ValueError(f"quadrature must be a Quadrature, such as Midpoint(), got {quadrature!r}")


def evaluate(
    finish: Finish[Result], model: SteinStein, options: Contracts, method: Method, quadrature: Quadrature
) -> Result:
    check_model(model)
    check_settings(method, quadrature)

    def on_rows(options: Contracts) -> Result:
        values, total = _evaluate(finish, model, options, method, quadrature)
        method.raise_on_nan(total)
        return values

    return options.by_maturity(on_rows)


@functools.partial(jax.jit, static_argnums=0)
@lenient
def _evaluate(
    finish: Finish[Result], model: SteinStein, options: Contracts, method: Method, quadrature: Quadrature
) -> tuple[Result, Array]:
    model, model_valid = model.sanitised()
    options, valid = options.sanitised()
    prices = smile(model, options.safe_maturity, options.log_strike, method, quadrature)
    valid = jnp.broadcast_to(model_valid & valid, options.shape)
    values = finish(model, options, prices, method, quadrature)
    return jax.tree.map(lambda value: jnp.where(valid, value, jnp.nan), values), prices.price.sum()


def smile(
    model: SteinStein, maturity: Array, log_strike: Array, method: Method, quadrature: Quadrature
) -> Smile:
    """Normalised prices inside their bounds, for valid arguments."""
    if 0 in (shape := jnp.broadcast_shapes(maturity.shape, log_strike.shape)):
        return Smile(jnp.zeros(shape), jnp.zeros(shape))
    raw, noise = per_maturity(
        functools.partial(quadrature.smile, model, method),
        maturity,
        log_strike,
        bytes_each=lambda strikes: method.working_bytes(quadrature.evaluations(method)) + 2048 * strikes,
    )
    noise = jnp.maximum(noise, precision().tiny ** 0.25)
    prices, bound = faded(raw, noise), jnp.exp(distance(log_strike) / 2)
    return Smile(jnp.where(prices > bound, bound, prices), noise)


def faded(raw: Array, noise: Array) -> Array:
    """Fade a value out as it sinks into the noise. On a decaying tail this form stays convex in strike."""
    lost = raw <= noise
    return jnp.where(lost, 0.0, raw * (1 - (noise / jnp.where(lost, 1.0, raw)) ** 2) ** 2)


def resolved(prices: Smile, x: Array) -> Array:
    """Is the price far enough from both of its bounds to have an implied volatility?"""
    return jnp.minimum(prices.price, jnp.exp(x / 2) - prices.price) > RESOLUTION * prices.noise


def _price(model: SteinStein, options: Contracts, prices: Smile, *_: Method | Quadrature) -> Array:
    return options.quoted(prices.price)


def _implied_vol(model: SteinStein, options: Contracts, prices: Smile, *_: Method | Quadrature) -> Array:
    x = distance(options.log_strike)
    usable = options.has_time_value & resolved(prices, x)
    return jnp.where(
        usable, masked_deviation(x, prices.price, usable) / jnp.sqrt(options.safe_maturity), jnp.nan
    )


def finer_settings(method: Method, quadrature: Quadrature) -> tuple[Method, Quadrature, float]:
    """`finer_method`, with a finer quadrature."""
    finer, factor = finer_method(method)
    return finer, quadrature.refined(method) or Midpoint(2), factor


class Valuation(NamedTuple):
    price: Array
    implied_vol: Array
    price_error: Array
    implied_vol_error: Array


def valuation(
    model: SteinStein, options: Contracts, prices: Smile, method: Method, quadrature: Quadrature
) -> Valuation:
    method, quadrature, factor = finer_settings(method, quadrature)
    finer = smile(model, options.safe_maturity, options.log_strike, method, quadrature)
    error = factor * jnp.abs(prices.price - finer.price) + prices.noise
    vol, root_time = _implied_vol(model, options, prices), jnp.sqrt(options.safe_maturity)
    known = jnp.isfinite(vol)
    vega = normalised_vega(jnp.where(known, options.log_strike, 0.0), jnp.where(known, vol, 1.0) * root_time)
    vol_error = jnp.where(known, error / vega / root_time, jnp.nan)
    return Valuation(options.quoted(prices.price), vol, options.unit * error, vol_error)
