"""Tests of a reading by its result: real smiles are smooth, and real expiries are hours apart at least."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.cells.text import Note

# Just under the gap between a morning and an afternoon series.
_SAME_EXPIRY = 6 / 24 / DAYS_A_YEAR
# A smile of this many quotes zigzags if most of its turns are beyond their spreads, and this share of their values.
_FEWEST, _ROUGH = 7, 0.02
# In a long history, so small a share of such smiles says nothing against the reading.
_RARE = 0.01


def zigzags(smiles: np.ndarray, strike: np.ndarray, value: np.ndarray, spread: np.ndarray) -> pd.Series:
    """For each numbered smile, the median size of its turns beyond their spreads, as a share of their values.

    A turn is a quote that lies on the other side of the line between its neighbours than the one before it does.
    """
    order = np.lexsort((strike, smiles))
    smiles, x, y, spread = smiles[order], strike[order], value[order], spread[order]
    with np.errstate(all="ignore"):
        off_line = y[1:-1] - y[:-2] - (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        size = np.nan_to_num(np.maximum(np.abs(off_line) - spread[1:-1], 0.0) / y[1:-1])
    turns = np.where(off_line[1:] * off_line[:-1] < 0, np.minimum(size[1:], size[:-1]), 0.0)
    inside = smiles[3:] == smiles[:-3]
    owners, turns = smiles[3:][inside], turns[inside]
    numbers, starts, counts = np.unique(owners, return_index=True, return_counts=True)
    ranked = turns[np.lexsort((turns, owners))]
    medians, enough = (
        (ranked[starts + (counts - 1) // 2] + ranked[starts + counts // 2]) / 2,
        counts + 3 >= _FEWEST,
    )
    return pd.Series(medians[enough], numbers[enough])


def numbered(frame: pd.DataFrame, keys: Sequence[str]) -> np.ndarray:
    """Each row's group. For one file's rows it is several times faster than `groupby`."""
    groups = np.zeros(len(frame), int)
    for key in keys:
        codes, values = pd.factorize(frame[key].to_numpy(), use_na_sentinel=False)
        groups = pd.factorize(groups * len(values) + codes)[0] if len(values) > 1 else groups
    return groups


def is_rough(sizes: pd.Series) -> pd.Series:
    return sizes > _ROUGH


def warn_of_zigzags(quotes: pd.DataFrame, note: Note) -> None:
    smiles = numbered(quotes, ["surface", "maturity"])
    spread = (quotes.ask_vol - quotes.bid_vol).fillna(0.0)
    sizes = zigzags(smiles, *(x.to_numpy() for x in (quotes.strike, quotes.implied_vol, spread)))
    if (rough := is_rough(sizes)).any():
        worst = quotes[smiles == sizes.idxmax()].iloc[0]
        note(
            f"{'warning: ' if rough.mean() > _RARE else ''}"
            f"{rough.sum()} of {smiles.max() + 1} smiles zigzag far beyond their spreads, most of all at the "
            f"maturity {worst.maturity:.4g} from line {worst.line}: some quotes are stale, or of another expiry or day"
        )


def merge_close_maturities(chain: pd.DataFrame, note: Note) -> None:
    """Maturities that count down through a day are one expiry. If its options repeat, only the latest quotes stay."""
    live = chain[(chain.reason == "") & (chain.maturity > 1 / DAYS_A_YEAR)]
    steps = live[["surface", "maturity", "quote_time"]].drop_duplicates(["surface", "maturity"])
    steps = steps.sort_values(["surface", "maturity"])
    gap, elapsed = steps.maturity.diff(), -steps.quote_time.diff().dt.total_seconds() / (86400 * DAYS_A_YEAR)
    goes_on = (steps.surface.diff() == 0) & (
        (gap < _SAME_EXPIRY) | ((gap - elapsed).abs() < _SAME_EXPIRY / 6)
    )
    if not goes_on.any():
        return
    steps["latest"] = steps.maturity.where(~goes_on).ffill()
    latest = live.join(steps.set_index(["surface", "maturity"]).latest, on=["surface", "maturity"]).latest
    merged = live.assign(maturity=latest)
    repeats = merged.duplicated(["surface", "maturity", "is_call", "strike"], keep=False)
    has_snapshots = repeats.groupby([live.surface, latest]).transform("mean") > 0.5
    chain.loc[live.index[has_snapshots & (live.maturity > latest)], "reason"] = "earlier snapshot"
    chain.loc[live.index, "maturity"] = latest
    note("warning: maturities that are minutes or hours apart are taken as one expiry, as it was quoted last")
