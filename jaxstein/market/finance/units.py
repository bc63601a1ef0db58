"""Checks that prices and strikes are in one unit."""

import numpy as np
import pandas as pd

from jaxstein.market.cells.text import Note
from jaxstein.market.finance import parity
from jaxstein.market.settings import QuoteError

WRONG_UNITS = "in wrong units"
# The logarithm of a discount factor lies within these of zero, plus these a year: rates of −5% to 60%.
_SLACK, _YEARLY = 0.12, (-0.6, 0.05)
# Of this many options or more, at least this share must have a volatility, near enough to the money.
_JUDGED, _SURVIVING, _NEAR, _LEAST_VOL = 8, 0.2, 8.0, 0.005


def check_slopes(chain: pd.DataFrame, note: Note) -> pd.Series:
    """Convert prices in coins, and return why each surface with an impossible slope of C − P has one."""
    faults = {}
    for surface, options in chain[["surface", *parity.NEEDS]][
        (chain.reason == "") & chain.mid.notna()
    ].groupby("surface"):
        expiries = [
            pairs for pairs in parity.pairs_by_expiry(options) if len(pairs.strike) >= parity.ENOUGH_PAIRS
        ]
        if not expiries:
            continue
        times, (slopes, zeros) = (
            np.array([pairs.maturity for pairs in expiries]),
            np.transpose(list(map(parity.line, expiries))),
        )
        possible = (-slopes > np.exp(_YEARLY[0] * times - _SLACK)) & (
            -slopes < np.exp(_YEARLY[1] * times + _SLACK)
        )
        if np.mean(possible) >= 0.5:
            continue
        # In coins, C − P = 1 − strike/forward.
        if np.mean((np.abs(slopes * zeros + 1) < 0.05) & (zeros > 20)) >= 0.5:
            note("by put-call parity the prices are in coins; multiplied by the forward")
            rows = chain.surface == surface
            forward = chain.maturity[rows].map(dict(zip(times, zeros, strict=True)))
            chain.loc[rows, ["mid", "bid", "ask"]] = chain.loc[rows, ["mid", "bid", "ask"]].mul(
                forward, axis=0
            )
            chain.loc[rows, "forward"], chain.loc[rows, "discount"] = forward, 1.0
        else:
            slope = np.median(slopes)
            faults[surface] = (
                f"call less put moves by {slope:.3g} per unit of strike, where it should by about -1"
            )
            if slope < 0 and (power := round(np.log10(-slope))):
                faults[surface] += (
                    f": if the strikes are scaled pass --strike-scale {10.0**power:g}, or if the prices are in cents or "
                    f"per contract, --price-scale {10.0**-power:g}"
                )
    return pd.Series(faults, dtype=object)


def check_survivors(chain: pd.DataFrame, judged: pd.Series) -> pd.Series:
    """Why each surface of which almost nothing has a plausible volatility has so little."""
    options = chain[["surface", "maturity", "strike", "forward", "implied_vol", "reason"]][judged]
    deviations = np.log(options.strike / options.forward).abs() / (
        options.implied_vol * np.sqrt(options.maturity)
    )
    plausible = (options.reason == "") & (options.implied_vol > _LEAST_VOL) & (deviations < _NEAR)
    counts = plausible.groupby(options.surface).agg(["sum", "size"])
    counts = counts[(counts["size"] >= _JUDGED) & (counts["sum"] < _SURVIVING * counts["size"])]
    return pd.Series(
        {
            surface: f"only {good} of {size} options have a plausible volatility: the strikes or the forward are scaled, "
            "or the prices are in coins, cents or per contract; --strike-scale or --price-scale multiplies them"
            for surface, good, size in counts.itertuples()
        },
        dtype=object,
    )


def refuse(chain: pd.DataFrame, faults: pd.Series, note: Note) -> None:
    """Raise if every surface has a fault. Otherwise leave out those that have."""
    if len(faults) and len(faults) == chain.surface.nunique():
        raise QuoteError(faults.iloc[0])
    if len(faults):
        note(f"warning: {len(faults)} surface(s) are left out; in the first, {faults.iloc[0]}")
        chain.loc[chain.surface.isin(faults.index) & (chain.reason == ""), "reason"] = WRONG_UNITS
