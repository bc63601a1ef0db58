"""American prices, as the market quotes them."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import Numeric, broadcast_shape, lenient
from jaxstein.base.double import in_double
from jaxstein.base.ranges import POSITIVE
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import evaluate
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.pricer import DEFAULT_QUADRATURE, Pricer
from jaxstein.engine.product import Product, Valued
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.black import distance, total_deviation
from jaxstein.products.american.premium import Exercisable, with_premium
from jaxstein.products.dividends import Dividends
from jaxstein.products.european import smile
from jaxstein.products.forwards import carried, checked_market
from jaxstein.runtime.identity import never_stale
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method

# A time value nearer than this share to one of its bounds tells no volatility, and the premium needs none there.
_MARGIN = 1e-11


@never_stale
def american_price(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    spot: Numeric,
    rate: Numeric,
    dividend: Numeric = 0.0,
    dividends: Dividends | None = None,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """The European price, plus Black's premium for early exercise at that option's implied volatility.

    The reader takes out the same premium, so a fitted chain prices back to its quotes.

    Args:
        model, strike, maturity, is_call, method, quadrature: as for `price`.
        spot, rate, dividend, dividends: as for `forward_and_discount`.

    Returns:
        An array with the broadcast shape of the arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.

    Example:
        >>> flat = js.rough_stein_stein(x0=0.2, theta=0.0, kappa=0.0, nu=0.0, rho=0.0, hurst=0.5)  # Black's model
        >>> print(f"{js.american_price(flat, strike=100, maturity=1.0, spot=100, rate=0.05, is_call=False):.3f}")
        6.090
    """
    market, dividends = checked_market(spot, rate, maturity, dividend, dividends)
    forward, discount = carried(market, dividends)
    plain = contracts(strike, market.maturity, forward, discount, is_call)
    broadcast_shape(strike=plain.strike, is_call=plain.is_call, **market._asdict())
    european, deviation = evaluate(_PRICE_AND_DEVIATION, model, plain, Pricer(method, quadrature))
    return _american(european, deviation, plain, market.rate, market.dividend, dividends)


def deviation_of(time_value: Array, options: Contracts) -> Array:
    """The volatility times the root of the maturity, from a normalised price. It is never NaN."""
    x = distance(options.log_strike)
    bound = jnp.exp(x / 2)
    return total_deviation(x, time_value.clip(_MARGIN * bound, (1 - _MARGIN) * bound))


def _price_and_deviation(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    prices = smile(model, row, pricer)
    return Valued((row.quoted(prices.price), deviation_of(prices.price, row)), prices.noise)


_PRICE_AND_DEVIATION = Product(_price_and_deviation, "the pricer of American options")


@jax.jit
@lenient
@in_double
def _american(
    european: Array, deviation: Array, plain: Contracts, rate: Array, dividend: Array, dividends: Dividends
) -> Array:
    # Whatever is invalid has spoilt the European price.
    (deviation, valid), plain = POSITIVE.sanitise(deviation), plain.sanitised()[0]
    european, rate, dividend = (jnp.where(valid, x, 0.0) for x in (european, rate, dividend))
    options = Exercisable(
        *plain[:3], rate, dividend, plain.is_call, jnp.zeros(()), dividends.times, dividends.amounts
    )
    return jnp.where(valid, with_premium(european, deviation, options), jnp.nan)
