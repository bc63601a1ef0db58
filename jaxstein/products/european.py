"""Prices and implied volatilities of calls and puts, and estimates of their errors."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import Numeric
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import Pricing, error_of, evaluated
from jaxstein.engine.inversion.quadrature import Quadrature, Smile
from jaxstein.engine.pricer import DEFAULT_QUADRATURE, Pricer, mixed
from jaxstein.engine.product import Product, Valued
from jaxstein.engine.smile import resolved
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.black import distance, masked_deviation, normalised_vega
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.legendre.later import seen_from_today
from jaxstein.transform.method import Method


@evaluated
def price(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = None,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Pricing[Array]:
    """The price of a European call or put.

    Args:
        model: one parameter set; use `jax.vmap` or `price_batch` for several.
        strike: at least 0, in the units of `forward`.
        maturity: in years, at least 0. Equal maturities share a transform if they are concrete. For
            traced ones, pass shape (M, 1) with strikes of shape (M, K).
        forward: the underlying's forward to that maturity, above 0. Left out, it is 1, so that strikes are shares of
            it. That is refused if they are all above 5.
        discount: the discount factor to that maturity, above 0.
        is_call: True for a call, False for a put.
        method: the formula for the transform.
        quadrature: the rule that inverts it.

    Returns:
        An array with the broadcast shape of the five contract arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.

    Example:
        >>> flat = js.rough_stein_stein(x0=0.2, theta=0.0, kappa=0.0, nu=0.0, rho=0.0, hurst=0.5)  # Black's model
        >>> print(f"{js.price(flat, strike=100, maturity=1.0, forward=100):.3f}")
        7.966
    """
    return Pricing(
        PRICE, model, contracts(strike, maturity, forward, discount, is_call), Pricer(method, quadrature)
    )


@evaluated
def implied_vol(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = None,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Pricing[Array]:
    """The model's Black volatility.

    Args:
        model, strike, maturity, forward, method, quadrature: as for `price`.

    Returns:
        Decimal volatilities in the broadcast shape. NaN at maturity 0, and where the price is too near a
        bound for the quadrature to resolve.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.

    Example:
        >>> model = js.rough_stein_stein(x0=0.15, theta=0.2, kappa=-1.2, nu=0.3, rho=-0.7, hurst=0.3)
        >>> js.implied_vol(model, strike=[0.9, 1.0, 1.1], maturity=[[0.5], [1.0]]).shape
        (2, 3)
    """
    return Pricing(IMPLIED_VOL, model, contracts(strike, maturity, forward), Pricer(method, quadrature))


price_error = error_of(price)
implied_vol_error = error_of(implied_vol)


def smile(model: SteinStein, row: Contracts, pricer: Pricer) -> Smile:
    if row.start is None:
        return pricer.smile(model, row.safe_maturity, row.log_strike)
    later = functools.partial(
        pricer.smile,
        *seen_from_today(model.beneath_overlay(), row.start, row.safe_maturity, pricer.method.size),
    )
    if model.overlay is None:
        return later(row.log_strike)
    return mixed(later, model.overlay.ratio_law(row.start, row.start + row.safe_maturity), row.log_strike)


def implied_from(row: Contracts, prices: Smile) -> Array:
    x = distance(row.log_strike)
    usable = row.has_time_value & resolved(prices, x)
    return jnp.where(usable, masked_deviation(x, prices.price, usable) / jnp.sqrt(row.safe_maturity), jnp.nan)


def vega_from(row: Contracts, vol: Array) -> Array:
    """Of the normalised price; zero where there is no volatility."""
    known, root_time = jnp.isfinite(vol), jnp.sqrt(row.safe_maturity)
    vega = normalised_vega(jnp.where(known, row.log_strike, 0.0), jnp.where(known, vol, 1.0) * root_time)
    return jnp.where(known, vega * root_time, 0.0)


def _price(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    prices = smile(model, row, pricer)
    return Valued(row.quoted(prices.price), row.unit * prices.noise)


def _implied_vol(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    if row.start is not None:
        prices = smile(model, row, pricer)
        return Valued(implied_from(row, prices), prices.noise)
    deviation, noise, side = pricer.implied(model, row.safe_maturity, row.log_strike)
    usable = row.has_time_value & (side == 0)
    return Valued(jnp.where(usable, deviation / jnp.sqrt(row.safe_maturity), jnp.nan), noise)


class Valuation(NamedTuple):
    price: Array
    implied_vol: Array
    price_error: Array
    implied_vol_error: Array


def _valuation(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    """A volatility's error comes from its price's, since the finer price may have no volatility."""
    (finer, factor), prices = pricer.finer(), smile(model, row, pricer)
    error = factor * jnp.abs(prices.price - smile(model, row, finer).price) + prices.noise
    known = jnp.isfinite(vol := implied_from(row, prices))
    vol_error = jnp.where(known, error / jnp.where(known, vega_from(row, vol), 1.0), jnp.nan)
    return Valued(Valuation(row.quoted(prices.price), vol, row.unit * error, vol_error), prices.noise)


def _implied_vol_error(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    valuation, noise = _valuation(model, row, pricer)
    return Valued(valuation.implied_vol_error, noise)


PRICE = Product(_price, "the pricer")
IMPLIED_VOL = Product(_implied_vol, "the pricer of volatilities", error_on_row=_implied_vol_error)
VALUATION = Product(_valuation, "the pricer with its accuracy check", contract_bytes=2**16)
