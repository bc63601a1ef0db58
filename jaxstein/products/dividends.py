"""Cash dividends."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, is_traced, namespace
from jaxstein.base.messages import Refusal
from jaxstein.base.module import Module
from jaxstein.base.ranges import FINITE, NON_NEGATIVE

# A dividend this many years after an expiry is on it, but for rounding.
_SAME_DAY = 1e-6


class Dividends(Module):
    """Cash dividends. The spot less their present value is what diffuses.

    Args:
        times: of the ex-dates, in years, in any order. One on an expiry counts for it. One at or before 0 has been paid.
        amounts: in the spot's currency, at least 0.

    Raises:
        ValueError: for a negative amount, or lengths that differ.
    """

    times: Numeric
    amounts: Numeric

    def __post_init__(self) -> None:
        times, amounts = FINITE.checked("times", self.times), NON_NEGATIVE.checked("amounts", self.amounts)
        if np.ndim(times) != 1 or np.shape(times) != np.shape(amounts):
            raise Refusal(
                f"times and amounts must be lists of one length, got the shapes {np.shape(times)} and {np.shape(amounts)}"
            )
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "amounts", amounts)


def due(times: Any, amounts: Any, maturity: Any) -> Any:
    """The amounts that are yet to be paid by the maturity, along a last axis."""
    return amounts * ((times > 0) & (times <= maturity[..., None] + _SAME_DAY))


def present_value(times: Any, amounts: Any, growth: Any, maturity: Any) -> Any:
    """Of those due. The forward grows at the rate `growth`."""
    xp = namespace((times, amounts, growth, maturity))
    return xp.sum(due(times, amounts, maturity) * xp.exp(-growth[..., None] * times), axis=-1)


def checked_dividends(dividends: Dividends | None, spot: Array, growth: Array, maturity: Array) -> Dividends:
    """None is an empty list. Raises if concrete dividends are worth the spot or more."""
    if dividends is None:
        return Dividends([], [])
    if not isinstance(dividends, Dividends):
        raise Refusal(f"dividends must be a jaxstein.Dividends, got {dividends!r}: a yield goes in dividend")
    if not is_traced((dividends, spot, growth, maturity)):
        worth = present_value(*jax.device_get((dividends.times, dividends.amounts, growth, maturity)))
        if np.any(worth >= spot):
            raise Refusal(f"the dividends are worth {np.max(worth):g}, which is not below the spot")
    return dividends


def escrowed(spot: Array, dividends: Dividends, growth: Array, maturity: Array) -> Array:
    """The spot less the dividends due. NaN if an amount is negative."""
    worth = present_value(dividends.times, dividends.amounts, growth, maturity)
    return jnp.where(jnp.all(dividends.amounts >= 0), spot - worth, jnp.nan)
