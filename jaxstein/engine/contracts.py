"""European options as arrays: their checks, and the step between normalised and quoted prices."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, as_array, is_traced
from jaxstein.base.grouping import shape_of
from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE

# Of a strike as a share of the forward or the spot, and of a VIX in decimals.
HIGHEST_RATIO = 5.0
_RANGES = {"strike": NON_NEGATIVE, "maturity": NON_NEGATIVE, "forward": POSITIVE, "discount": POSITIVE}


class Contracts(NamedTuple):
    strike: Array
    maturity: Array
    forward: Array
    discount: Array
    is_call: Array
    start: Array | None = None  # of a period that begins later, from which the maturity then counts

    @property
    def shared(self) -> tuple[str, ...]:
        return ("maturity", "start")

    def sanitised(self) -> tuple["Contracts", Array]:
        """With harmless stand-ins for invalid values, and which contracts are valid."""
        ranges = _RANGES if self.start is None else _RANGES | {"start": NON_NEGATIVE}
        values, valid = {}, jnp.array(True)
        for name, limits in ranges.items():
            values[name], is_inside = limits.sanitise(getattr(self, name))
            valid &= is_inside
        return self._replace(is_call=self.is_call.astype(bool), **values), valid

    @property
    def has_time_value(self) -> Array:
        return (self.strike > 0) & (self.maturity > 0)

    @property
    def safe_maturity(self) -> Array:
        return jnp.where(self.maturity > 0, self.maturity, 1.0)

    @property
    def log_strike(self) -> Array:
        return jnp.log(jnp.where(self.strike > 0, self.strike / self.forward, 1.0))

    @property
    def unit(self) -> Array:
        """The worth of a normalised price of one; zero without time value."""
        size = jnp.sqrt(self.forward) * jnp.sqrt(jnp.where(self.strike > 0, self.strike, 1.0))
        return jnp.where(self.has_time_value, self.discount * size, 0.0)

    @property
    def intrinsic(self) -> Array:
        in_the_money = self.is_call == (self.strike < self.forward)
        gain = jnp.where(self.is_call, self.forward - self.strike, self.strike - self.forward)
        return self.discount * jnp.where(in_the_money, gain, 0.0)

    @property
    def upper_bound(self) -> Array:
        return self.discount * jnp.where(self.is_call, self.forward, self.strike)

    def quoted(self, normalised: Array) -> Array:
        price = self.intrinsic + self.unit * normalised
        return jnp.where(price > self.upper_bound, self.upper_bound, price)


def _unit_forward(strike: Array) -> Numeric:
    """A forward that is left out is one, unless no strike could then be a share of it."""
    if is_traced(strike):
        return jnp.where((strike.size > 0) & jnp.all(strike > HIGHEST_RATIO), jnp.nan, 1.0)
    if strike.size and (lowest := np.asarray(strike).min()) > HIGHEST_RATIO:
        raise Refusal(
            f"forward is left out, so it would be 1, but the lowest strike is {lowest:g}: give forward"
        )
    return 1.0


def contracts(
    strike: Numeric, maturity: Numeric, forward: Numeric, discount: Numeric = 1.0, is_call: Numeric = True
) -> Contracts:
    """The arguments as arrays. Raises on a concrete value that is invalid."""
    if forward is None:
        forward = _unit_forward(NON_NEGATIVE.checked("strike", strike))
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
        shape_of(options)
        is_flag = (numbers == 0) | (numbers == 1)
        return options._replace(discount=jnp.where(is_flag, options.discount, jnp.nan))
    return options
