"""Black's formula and its inverse."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import Numeric, as_array, broadcast_shape, lenient, precision
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.native.black import distance, masked_deviation, normalised_black
from jaxstein.runtime.forks import refuse_if_forked


def black_price(
    vol: Numeric,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = None,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
) -> Array:
    """Black's price of a European option.

    Args:
        vol: the decimal volatility, at least 0.
        strike, maturity, forward, discount, is_call: as for `price`.

    Returns:
        An array with the broadcast shape of the arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    options, vol = contracts(strike, maturity, forward, discount, is_call), NON_NEGATIVE.checked("vol", vol)
    broadcast_shape(vol=vol, **options._asdict())
    refuse_if_forked()
    return _black_price(vol, options)


@jax.jit
@lenient
def _black_price(vol: Array, options: Contracts) -> Array:
    options, valid = options.sanitised()
    vol, vol_valid = NON_NEGATIVE.sanitise(vol)
    deviation = jnp.where(vol > 0, vol, 1.0) * jnp.sqrt(options.safe_maturity)
    normalised = jnp.where(vol > 0, normalised_black(distance(options.log_strike), deviation), 0.0)
    return jnp.where(valid & vol_valid, options.quoted(normalised), jnp.nan)


def black_implied_vol(
    price: Numeric,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = None,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
) -> Array:
    """The volatility at which Black's formula gives `price`, with implicit derivatives.

    Args:
        price: the option's discounted price.
        strike, maturity, forward, discount, is_call: as for the function `price`.

    Returns:
        Decimal volatilities in the broadcast shape. NaN at or below intrinsic value and at or above the
        upper bound, where no positive volatility gives that price.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    options, price = contracts(strike, maturity, forward, discount, is_call), as_array("price", price)
    broadcast_shape(price=price, **options._asdict())
    refuse_if_forked()
    return _black_implied_vol(price, options)


@jax.jit
@lenient
def _black_implied_vol(price: Array, options: Contracts) -> Array:
    options, valid = options.sanitised()
    usable = valid & options.has_time_value & (price > options.intrinsic) & (price < options.upper_bound)
    normalised = (jnp.where(usable, price, 0.0) - options.intrinsic) / jnp.where(usable, options.unit, 1.0)
    usable &= normalised >= precision().tiny
    deviation = masked_deviation(distance(options.log_strike), normalised, usable)
    return jnp.where(usable, deviation / jnp.sqrt(options.safe_maturity), jnp.nan)
