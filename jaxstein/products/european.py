"""Prices and implied volatilities of calls and puts, and estimates of their errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import Numeric
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import DEFAULT_QUADRATURE, Engine, evaluate, finer_pricer
from jaxstein.engine.inversion.quadrature import Quadrature, Smile
from jaxstein.engine.rows import Pricer
from jaxstein.engine.smile import FINER_PRICES, PRICES, resolved
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.black import distance, masked_deviation, normalised_vega
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method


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

    Example:
        >>> flat = js.rough_stein_stein(x0=0.2, theta=0.0, kappa=0.0, nu=0.0, rho=0.0, hurst=0.5)  # Black's model
        >>> print(f"{js.price(flat, strike=100, maturity=1.0, forward=100):.3f}")
        7.966
    """
    options = contracts(strike, maturity, forward, discount, is_call)
    return evaluate(_price, model, options, method, quadrature)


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

    Example:
        >>> model = js.rough_stein_stein(x0=0.15, theta=0.2, kappa=-1.2, nu=0.3, rho=-0.7, hurst=0.3)
        >>> js.implied_vol(model, strike=[0.9, 1.0, 1.1], maturity=[[0.5], [1.0]]).shape
        (2, 3)
    """
    options = contracts(strike, maturity, forward)
    return evaluate(_implied_vol, model, options, method, quadrature)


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
    options = contracts(strike, maturity, forward)
    return evaluate(valuation, model, options, method, quadrature).implied_vol_error


def _price(engine: Engine, model: SteinStein, options: Contracts, pricer: Pricer) -> Array:
    return options.quoted(engine.rows(PRICES, model, options, pricer).price)


def _implied_vol(engine: Engine, model: SteinStein, options: Contracts, pricer: Pricer) -> Array:
    return engine.elementwise(implied_from, options, engine.rows(PRICES, model, options, pricer))


class Valuation(NamedTuple):
    price: Array
    implied_vol: Array
    price_error: Array
    implied_vol_error: Array


def valuation(engine: Engine, model: SteinStein, options: Contracts, pricer: Pricer) -> Valuation:
    finer, factor = finer_pricer(pricer)
    smiles = engine.rows(PRICES, model, options, pricer), engine.rows(FINER_PRICES, model, options, finer)
    return engine.elementwise(compare_prices, options, *smiles, factor)


def implied_from(options: Contracts, prices: Smile) -> Array:
    x = distance(options.log_strike)
    usable = options.has_time_value & resolved(prices, x)
    return jnp.where(
        usable, masked_deviation(x, prices.price, usable) / jnp.sqrt(options.safe_maturity), jnp.nan
    )


def compare_prices(options: Contracts, prices: Smile, finer: Smile, factor: float) -> Valuation:
    error = factor * jnp.abs(prices.price - finer.price) + prices.noise
    vol, root_time = implied_from(options, prices), jnp.sqrt(options.safe_maturity)
    known = jnp.isfinite(vol)
    vega = normalised_vega(jnp.where(known, options.log_strike, 0.0), jnp.where(known, vol, 1.0) * root_time)
    vol_error = jnp.where(known, error / vega / root_time, jnp.nan)
    return Valuation(options.quoted(prices.price), vol, options.unit * error, vol_error)
