"""European options as arrays: their checks, and the step between normalised and quoted prices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, Result, as_array, broadcast_shape, is_traced, lenient, precision
from jaxstein.base.grouping import grouped
from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.native.black import distance, masked_deviation, normalised_black

# The transform of one maturity costs as much as this many strikes.
STRIKES_PER_TRANSFORM = 150
_RANGES = {"strike": NON_NEGATIVE, "maturity": NON_NEGATIVE, "forward": POSITIVE, "discount": POSITIVE}


class Contracts(NamedTuple):
    strike: Array
    maturity: Array
    forward: Array
    discount: Array
    is_call: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return broadcast_shape(**self._asdict())

    def by_maturity(
        self, function: Callable[["Contracts"], Result], row_cost: int = STRIKES_PER_TRANSFORM
    ) -> Result:
        """`function(self)`, which is elementwise, with each concrete maturity passed about once."""

        def on_rows(maturity: Array, strike: Array, *others: Array) -> Result:
            return function(Contracts(strike, maturity, *others))

        broadcast_shape(**self._asdict())
        return grouped(on_rows, self.maturity, self.strike, *self[2:], row_cost=row_cost)

    def sanitised(self) -> tuple["Contracts", Array]:
        values, valid = zip(
            *(limits.sanitise(getattr(self, name)) for name, limits in _RANGES.items()), strict=True
        )
        return Contracts(*values, self.is_call), valid[0] & valid[1] & valid[2] & valid[3]  # type: ignore[call-arg]

    def on_host(self) -> "Contracts":
        """As NumPy arrays in JAX's precision. The methods below then compute in NumPy too."""
        *numbers, is_call = self
        return Contracts(*(np.asarray(x, precision().dtype) for x in numbers), np.asarray(is_call))  # type: ignore[arg-type,call-arg]

    @property
    def namespace(self) -> Any:
        return np if isinstance(self.strike, np.ndarray) else jnp

    @property
    def has_time_value(self) -> Array:
        return (self.strike > 0) & (self.maturity > 0)

    @property
    def safe_maturity(self) -> Array:
        return self.namespace.where(self.maturity > 0, self.maturity, 1.0)

    @property
    def log_strike(self) -> Array:
        return self.namespace.log(self.namespace.where(self.strike > 0, self.strike / self.forward, 1.0))

    @property
    def unit(self) -> Array:
        """The worth of a normalised price of one; zero without time value."""
        size = self.namespace.sqrt(self.forward) * self.namespace.sqrt(
            self.namespace.where(self.strike > 0, self.strike, 1.0)
        )
        return self.namespace.where(self.has_time_value, self.discount * size, 0.0)

    @property
    def intrinsic(self) -> Array:
        in_the_money = self.is_call == (self.strike < self.forward)
        gain = self.namespace.where(self.is_call, self.forward - self.strike, self.strike - self.forward)
        return self.discount * self.namespace.where(in_the_money, gain, 0.0)

    @property
    def upper_bound(self) -> Array:
        return self.discount * self.namespace.where(self.is_call, self.forward, self.strike)

    def quoted(self, normalised: Array) -> Array:
        return (_quoted if self.namespace is np else _quoted_at_once)(self, normalised)


def _quoted(options: Contracts, normalised: Array) -> Array:
    price = options.intrinsic + options.unit * normalised
    return options.namespace.where(price > options.upper_bound, options.upper_bound, price)


# In a direct call on an accelerator, each operation would be a launch.
_quoted_at_once = jax.jit(lenient(_quoted), inline=True)


def contracts(
    strike: Numeric, maturity: Numeric, forward: Numeric, discount: Numeric = 1.0, is_call: Numeric = True
) -> Contracts:
    """The arguments as arrays. Raises on a concrete value that is invalid."""
    given = zip(_RANGES.items(), (strike, maturity, forward, discount), strict=True)
    flags = as_array("is_call", is_call, bool)
    options = Contracts(*(limits.checked(name, value) for (name, limits), value in given), flags)  # type: ignore[call-arg]
    if isinstance(is_call, bool):
        return options
    if not is_traced(is_call):
        if not np.all(flags == np.asarray(is_call)):
            raise Refusal(f"is_call must be true or false, got {is_call!r}")
    elif (numbers := jnp.asarray(is_call)).dtype != bool:
        # Any other number than 0 and 1 spoils the discount factor, and with it that element.
        broadcast_shape(**options._asdict())
        is_flag = (numbers == 0) | (numbers == 1)
        return options._replace(discount=jnp.where(is_flag, options.discount, jnp.nan))
    return options


def black_price(
    vol: Numeric,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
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
    forward: Numeric = 1.0,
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
