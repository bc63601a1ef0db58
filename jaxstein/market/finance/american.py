"""Taking the premium for early exercise out of American prices. Dividends count as a continuous yield."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxstein.market.cells.text import Note
from jaxstein.market.finance import parity

# The premium is a difference of two prices on one tree, whose errors mostly cancel.
_STEPS = 120
# Each round makes the forward and the volatilities several times more exact.
_ROUNDS = 4
# The pairs of each expiry from which a rate or a yield is found, and the range in which it is sought.
_PAIRS, _RATES = 15, (0.0, 0.15)
# Rates closer than the first are the same, and a given one may be off by the second.
_CLOSE, _ROUNDED = 0.001, 0.015

# From a frame of options with `mid`, `forward` and `discount` to their Black volatilities.
Inverter = Callable[[pd.DataFrame], np.ndarray]


def premia(options: pd.DataFrame, vol: np.ndarray, carry: np.ndarray) -> np.ndarray:
    """American less European, on a binomial tree of the forward. The spot grows at the rate `carry`."""
    forward, strike, maturity, discount = (
        options[name].to_numpy() for name in ("forward", "strike", "maturity", "discount")
    )
    side, step = 2 * options.is_call.to_numpy() - 1, maturity / _STEPS
    up = np.exp(vol * np.sqrt(step))
    rise, fall = (discount ** (1 / _STEPS) * share for share in (1 / (1 + up), up / (1 + up)))
    levels, shrink = (
        side * forward * up ** np.arange(-_STEPS, _STEPS + 1, 2)[:, None],
        up * np.exp(-carry * step),
    )
    american = european = np.maximum(levels - side * strike, 0.0)
    for _ in range(_STEPS):
        levels = levels[:-1] * shrink
        european = fall * european[:-1] + rise * european[1:]
        american = np.maximum(fall * american[:-1] + rise * american[1:], levels - side * strike)
    return american[0] - european[0]


def make_european(
    chain: pd.DataFrame, rows: pd.Series, spot: pd.Series, invert: Inverter, note: Note
) -> None:
    """Lower the prices of these rows by their premia, and give them a discount factor."""
    note("American prices are made European on a binomial tree")
    for _, options in chain[rows].assign(spot=spot).groupby("surface"):
        options = _settled(options, invert, note)
        premium = _solved(options, invert)[0]
        for name in ("mid", "bid", "ask"):
            chain.loc[options.index, name] = options[name] - premium
        chain.loc[options.index, "discount"] = options.discount


def _settled(options: pd.DataFrame, invert: Inverter, note: Note) -> pd.DataFrame:
    """With the rate and the yield that are lacking set so that calls and puts agree best."""
    from scipy.optimize import minimize_scalar  # It would add a fifth to every command's start.

    strikes = {
        pairs.maturity: pairs.strike[pairs.nearest(_PAIRS)] for pairs in parity.pairs_by_expiry(options)
    }
    near = [
        strike in strikes.get(time, ()) for time, strike in zip(options.maturity, options.strike, strict=True)
    ]

    def best(trial: Callable[[float], pd.DataFrame], bounds: tuple[float, float]) -> tuple[float, float]:
        if sum(near) < 2 * parity.ENOUGH_PAIRS:
            return 0.0, np.inf
        found = minimize_scalar(
            lambda x: _solved(trial(x)[near], invert)[1], bounds=bounds, options={"xatol": _CLOSE / 5}
        )
        return float(found.x), float(found.fun)

    def shifted(rate: float) -> pd.DataFrame:
        return options.assign(discount=options.discount.fillna(1.0) * np.exp(-rate * options.maturity))

    if options.discount.isna().any():
        note("warning: the American options have no rate, which their prices tell only roughly: pass --rate")
        return shifted(best(shifted, _RATES)[0])
    unknown_carry = options[["dividend", "spot"]].isna().all(axis=None)
    if unknown_carry and (dividend := best(lambda x: options.assign(dividend=x), _RATES)[0]) > _CLOSE:
        return options.assign(dividend=dividend)
    # A given rate is often a round figure, and the prices may know better.
    shift, misfit = best(shifted, (-_ROUNDED, _ROUNDED))
    if abs(shift) > _CLOSE and misfit < _solved(options[near], invert)[1] / 3:
        note(
            f"American calls and puts agree far better at a rate {shift:+.2%} from the given one, which is used"
        )
        return shifted(shift)
    return options


def _solved(options: pd.DataFrame, invert: Inverter) -> tuple[np.ndarray, float]:
    """The premia, and how far parity then fails. They depend on the forward and the volatilities, and those on them."""
    rate, premium, misfit = -np.log(options.discount) / options.maturity, np.zeros(len(options)), 0.0
    given = options.forward.fillna(
        options.spot * np.exp(-options.dividend.fillna(0.0) * options.maturity) / options.discount
    )
    discounts = options.groupby("maturity").discount.first()
    for _ in range(_ROUNDS):
        european, forwards, misfit = options.assign(mid=options.mid - premium), {}, 0.0
        for pairs in parity.pairs_by_expiry(european):
            forwards[pairs.maturity] = forward = parity.forward(pairs, discounts[pairs.maturity])
            gaps = pairs.difference - discounts[pairs.maturity] * (forward - pairs.strike)
            misfit += float(np.sum(np.abs(gaps) / (pairs.tolerance + 1e-4 * forward)))
        european["forward"] = options.maturity.map(forwards).astype(float).fillna(given)
        # An option in the money says little about its volatility, so it takes its twin's.
        outside = european.is_call == (european.strike > european.forward)
        european["vol"] = invert(european)
        twins = european.vol.where(outside).groupby([european.maturity, european.strike]).transform("max")
        vol = twins.fillna(european.vol).fillna(european.groupby("maturity").vol.transform("median"))
        carry = (np.log(european.forward / options.spot) / options.maturity).fillna(
            rate - options.dividend.fillna(0.0)
        )
        premium = np.nan_to_num(premia(european, vol.to_numpy(), carry.to_numpy()))
    return premium, misfit
