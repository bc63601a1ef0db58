"""The American contracts among a desk's: their prices and Greeks, from those that they would have as European ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxstein.base.arrays import lenient
from jaxstein.base.module import with_fields
from jaxstein.market.cells.text import Note
from jaxstein.products.american.premium import Exercisable, with_premium
from jaxstein.products.american.pricing import deviation_of
from jaxstein.products.dividends import Dividends, present_value
from jaxstein.products.greeks import Greeks
from jaxstein.store.carry import Carry

_TERMS = ["strike", "maturity", "forward", "discount", "is_call"]


class Exercise(NamedTuple):
    """What the premia need beside the European terms. Each contract's spot follows from its forward."""

    is_american: np.ndarray
    dividend: np.ndarray
    late_dividend: np.ndarray
    dividends: Dividends

    @staticmethod
    def of(options: pd.DataFrame, dividends: Dividends) -> "Exercise | None":
        if "dividend_yield" not in options:
            return None
        return Exercise(
            options.is_american.to_numpy(bool),
            options.dividend_yield.to_numpy(),
            options.late_dividend.to_numpy(),
            dividends,
        )

    def later(self, time: float) -> "Exercise":
        return self._replace(dividends=Dividends(self.dividends.times - time, self.dividends.amounts))

    def _options(self, strike: Any, maturity: Any, forward: Any, discount: Any, is_call: Any) -> Exercisable:
        rate: Any = rate_of(discount, maturity)
        payout: Any = (
            self.dividend,
            is_call,
            self.late_dividend * (maturity > 0),
            self.dividends.times,
            self.dividends.amounts,
        )
        return Exercisable(strike, maturity, forward, rate, *payout)

    def prices(self, european: Any, *terms: Any) -> np.ndarray:
        return np.where(self.is_american, _american(european, self._options(*terms)), european)

    def greeks(self, european: Greeks, *terms: Any) -> tuple[Greeks, np.ndarray]:
        """Also each price's slope in its European one."""
        found, slope = _greeks(with_fields(european, model=None), self._options(*terms))
        slope = np.where(self.is_american, slope, 1.0)
        own = {
            name: np.where(self.is_american, value, getattr(european, name)) for name, value in found.items()
        }
        return with_fields(
            european, model=jax.tree.map(lambda leaf: (leaf.T * slope).T, european.model), **own
        ), slope


def with_payout(
    options: pd.DataFrame, carry: Carry | None, dividends: Dividends, is_own: bool, note: Note
) -> pd.DataFrame:
    """With a `dividend_yield` and a `late_dividend`, if any is American. `is_own` if the user gave rates or dividends."""
    if not np.any(options.get("is_american", False)):
        return options
    maturity = options.maturity.to_numpy()
    if carry and not is_own and (payout := carry.payout(maturity)):
        return options.assign(dividend_yield=payout[0], late_dividend=payout[1])
    years = np.where(maturity > 0, maturity, np.inf)
    rate, forward = rate_of(options.discount, maturity), options.forward.to_numpy(float)
    if "spot" in options:
        spot = options.spot.to_numpy(float)
    elif carry and carry.is_known:
        spot = carry.spot * forward / carry.forward(maturity)
    else:
        note("with no spot, the American options are taken to be on futures; --spot gives one")
        return options.assign(dividend_yield=rate, late_dividend=0.0)
    growth = rate
    for _ in range(8):
        growth = (
            np.log(forward / (spot - present_value(dividends.times, dividends.amounts, growth, maturity)))
            / years
        )
    return options.assign(dividend_yield=rate - growth, late_dividend=0.0)


def rate_of(discount: Any, maturity: Any) -> np.ndarray:
    """Zero at expiry."""
    return -np.log(np.asarray(discount, float)) / np.where(maturity > 0, maturity, np.inf)


def terms_of(options: pd.DataFrame) -> Any:
    return [options[name].to_numpy(bool if name == "is_call" else float) for name in _TERMS]


@jax.jit
@lenient
def _american(european: Array, options: Exercisable) -> Array:
    plain = options.european
    time_value = (european - plain.intrinsic) / jnp.where(plain.has_time_value, plain.unit, 1.0)
    return with_premium(european, deviation_of(time_value, plain), options)


@jax.jit
@lenient
def _greeks(found: Greeks, options: Exercisable) -> tuple[dict[str, Array], Array]:
    """By the chain rule. Each move leaves fixed what `Greeks` says."""

    def price(moves: Array) -> Array:
        forward, shorter, rate, european, later = moves
        in_forward = forward * options.forward
        european += found.price + in_forward * (found.delta + in_forward * found.gamma / 2)
        european += shorter * found.theta + rate * found.rho + later * found.decay
        maturity = options.maturity - (shorter + later) * (options.maturity > 0)
        stretch = jnp.where(maturity > 0, options.maturity / jnp.where(maturity > 0, maturity, 1.0), 1.0)
        moved = options._replace(
            maturity=maturity,
            rate=options.rate * stretch + rate,
            dividend=options.dividend * stretch,
            times=options.times - later,
        )
        cash = (
            present_value(each.times, each.amounts, each.rate - each.dividend, each.maturity)
            for each in (options, options._replace(rate=options.rate + rate))
        )
        grown = options.forward + (next(cash) - next(cash)) * jnp.exp(
            (options.rate - options.dividend) * options.maturity
        )
        moved = moved._replace(forward=grown * jnp.exp(rate * options.maturity) + in_forward)
        # The European rho holds the whole spot fixed, and not the spot less its dividends.
        return _american(european + (grown - options.forward) * found.delta, moved)

    def along(direction: Array, at: Array) -> Array:
        return jax.jvp(price, (at,), (direction,))[1]

    rest, directions = jnp.zeros(5), jnp.eye(5)
    delta, theta, rho, slope, decay = jax.vmap(along, (0, None))(directions, rest)
    gamma = jax.jvp(lambda at: along(directions[0], at), (rest,), (directions[0],))[1]
    return {
        "price": price(rest),
        "delta": delta / options.forward,
        "gamma": gamma / options.forward**2,
        "theta": theta,
        "rho": rho,
        "vega": slope * found.vega,
        "decay": decay,
    }, slope
