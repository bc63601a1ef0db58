"""From a spot and rates to what the pricers take."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import Numeric, broadcast_shape, lenient
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE, Range
from jaxstein.products.dividends import Dividends, checked_dividends, escrowed
from jaxstein.runtime.forks import refuse_if_forked

# A rate beyond this is in percent.
RATES = Range(-1.0, 1.0)
_RANGES = {"spot": POSITIVE, "rate": RATES, "maturity": NON_NEGATIVE, "dividend": RATES}


class Market(NamedTuple):
    spot: Array
    rate: Array
    maturity: Array
    dividend: Array


def forward_and_discount(
    spot: Numeric,
    rate: Numeric,
    maturity: Numeric,
    dividend: Numeric = 0.0,
    dividends: Dividends | None = None,
) -> tuple[Array, Array]:
    """The forward spot·exp((rate − dividend)·maturity), and the discount factor exp(−rate·maturity).

    Args:
        spot: the underlying's price today, above 0.
        rate, dividend: continuous, a year, as decimals between −1 and 1.
        maturity: in years, at least 0.
        dividends: in cash. Those up to the maturity, discounted at rate − dividend, are first taken off the spot.

    Returns:
        Two arrays with the broadcast shape of the arguments, in the order in which `price` takes them.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.

    Example:
        >>> forward, discount = js.forward_and_discount(spot=100.0, rate=0.05, maturity=2.0, dividend=0.02)
        >>> print(f"{forward:.3f} {discount:.4f}")
        106.184 0.9048
    """
    market, dividends = checked_market(spot, rate, maturity, dividend, dividends)
    refuse_if_forked()
    return carried(market, dividends)


def checked_market(
    spot: Numeric, rate: Numeric, maturity: Numeric, dividend: Numeric, dividends: Dividends | None
) -> tuple[Market, Dividends]:
    market = Market(*map(Range.checked, _RANGES.values(), _RANGES, (spot, rate, maturity, dividend)))
    broadcast_shape(**market._asdict())
    return market, checked_dividends(dividends, market.spot, market.rate - market.dividend, market.maturity)


@jax.jit
@lenient
def carried(market: Market, dividends: Dividends) -> tuple[Array, Array]:
    (spot, rate, maturity, dividend), flags = zip(*map(Range.sanitise, _RANGES.values(), market), strict=True)
    spot, is_left = POSITIVE.sanitise(escrowed(spot, dividends, rate - dividend, maturity))
    valid = flags[0] & flags[1] & flags[2] & flags[3] & is_left
    forward, discount = spot * jnp.exp((rate - dividend) * maturity), jnp.exp(-rate * maturity)
    return jnp.where(valid, forward, jnp.nan), jnp.where(valid, discount, jnp.nan)
