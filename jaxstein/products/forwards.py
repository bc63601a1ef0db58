"""From a spot and rates to what the pricers take."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import Numeric, broadcast_shape, lenient
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE, Range
from jaxstein.runtime.forks import refuse_if_forked

# A rate beyond this is in percent.
RATES = Range(-1.0, 1.0)
_RANGES = {"spot": POSITIVE, "rate": RATES, "maturity": NON_NEGATIVE, "dividend": RATES}


def forward_and_discount(
    spot: Numeric, rate: Numeric, maturity: Numeric, dividend: Numeric = 0.0
) -> tuple[Array, Array]:
    """The forward spot·exp((rate − dividend)·maturity), and the discount factor exp(−rate·maturity).

    Args:
        spot: the underlying's price today, above 0.
        rate, dividend: continuous, a year, as decimals between −1 and 1.
        maturity: in years, at least 0.

    Returns:
        Two arrays with the broadcast shape of the arguments, in the order in which `price` takes them.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.

    Example:
        >>> forward, discount = js.forward_and_discount(spot=100.0, rate=0.05, maturity=2.0, dividend=0.02)
        >>> print(f"{forward:.3f} {discount:.4f}")
        106.184 0.9048
    """
    given = zip(_RANGES.items(), (spot, rate, maturity, dividend), strict=True)
    values = {name: limits.checked(name, value) for (name, limits), value in given}
    broadcast_shape(**values)
    refuse_if_forked()
    return _forward_and_discount(*values.values())


@jax.jit
@lenient
def _forward_and_discount(*values: Array) -> tuple[Array, Array]:
    (spot, rate, maturity, dividend), flags = zip(*map(Range.sanitise, _RANGES.values(), values), strict=True)
    valid = flags[0] & flags[1] & flags[2] & flags[3]
    forward, discount = spot * jnp.exp((rate - dividend) * maturity), jnp.exp(-rate * maturity)
    return jnp.where(valid, forward, jnp.nan), jnp.where(valid, discount, jnp.nan)
