"""Which options make one surface, and which one expiry."""

from typing import Any

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.cells.text import Note

# Just under the gap between a morning and an afternoon series.
_SAME_EXPIRY = 6 / 24 / DAYS_A_YEAR
_DAY = 1 / DAYS_A_YEAR
_EXPIRY = ["surface", "maturity"]


def number_surfaces(chains: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the chains, with a `surface` column that counts in order of date."""
    if len(chains) == 1:
        surface = chains[0].groupby("quote_date", dropna=False).ngroup()
        return chains[0].assign(surface=surface).reset_index(drop=True)
    by_date: dict[Any, list[pd.DataFrame]] = {}
    for chain in chains:
        has_one_date = chain.quote_date.nunique(dropna=False) == 1
        for piece in (
            [chain] if has_one_date else [rows for _, rows in chain.groupby("quote_date", dropna=False)]
        ):
            date = piece.quote_date.iloc[0]
            by_date.setdefault(pd.Timestamp.max if pd.isna(date) else date, []).append(piece)
    surfaces = [pieces for date in sorted(by_date) for pieces in _without_shared_options(by_date[date])]
    pieces = [piece for pieces in surfaces for piece in pieces]
    sizes = [sum(map(len, pieces)) for pieces in surfaces]
    return pd.concat(pieces, ignore_index=True).assign(surface=np.repeat(np.arange(len(surfaces)), sizes))


def _without_shared_options(of_one_date: list[pd.DataFrame]) -> list[list[pd.DataFrame]]:
    """Each piece joins the first group that has none of its options."""
    if len(of_one_date) == 1:
        return [of_one_date]
    groups: list[tuple[set[Any], list[pd.DataFrame]]] = []
    for piece in of_one_date:
        options = _sides_and_expiries(piece)
        taken, pieces = next((group for group in groups if not group[0] & options), (set(), []))
        if not pieces:
            groups.append((taken, pieces))
        taken |= options
        pieces.append(piece)
    return [pieces for _, pieces in groups]


def _sides_and_expiries(chain: pd.DataFrame) -> set[Any]:
    sides = set(chain.is_call.unique()) if chain.is_call.notna().all() else {0.0, 1.0}
    # Without a date, only a file of calls and a file of puts are known to belong together.
    if pd.isna(chain.quote_date.iloc[0]):
        return sides
    # Two snapshots of one day have the same expiries, but other maturities.
    times = {*chain.maturity.dropna().unique(), *chain.expiry.dropna().unique()}
    return {(side, time) for side in sides for time in times}


def merge_close_maturities(chain: pd.DataFrame, note: Note) -> None:
    """Maturities that count down through a day are one expiry. If its options repeat, only the latest quotes stay."""
    names = [*_EXPIRY, "quote_time", "expiry", "is_call", "strike"]
    live = chain.loc[(chain.reason == "") & (chain.maturity > _DAY), names]
    steps = live.drop_duplicates(_EXPIRY).sort_values(_EXPIRY)
    gap, elapsed = steps.maturity.diff(), -steps.quote_time.diff().dt.total_seconds() / 86400 * _DAY
    is_by_stamps = (elapsed > 0) & ((gap - elapsed).abs() < _SAME_EXPIRY / 6)
    has_other_expiry = steps.expiry.diff() > pd.Timedelta(0)
    goes_on = (steps.surface.diff() == 0) & ~has_other_expiry & ((gap < _SAME_EXPIRY) | is_by_stamps)
    # One day's quotes span a day at most. A longer run is a fine grid of maturities.
    runs = steps.maturity.groupby((~goes_on).cumsum())
    goes_on &= runs.transform("max") - runs.transform("min") < 0.99 * _DAY
    if not goes_on.any():
        return
    steps["latest"] = steps.maturity.where(~goes_on).ffill()
    latest = live.join(steps.set_index(_EXPIRY).latest, on=_EXPIRY).latest
    options = live.maturity.groupby([live.surface, latest, live.is_call, live.strike], dropna=False)
    expiries, is_latest = [live.surface, latest], live.maturity == latest
    # The last moment is a whole snapshot if it has most of the options. If not, each option keeps its own last quote.
    is_own_last = live.maturity == options.transform("min")
    is_whole = (
        is_latest.groupby(expiries).transform("sum") > is_own_last.groupby(expiries).transform("sum") / 2
    )
    has_snapshots = is_whole & ((options.transform("size") > 1).groupby(expiries).transform("mean") > 0.5)
    is_earlier = ~is_own_last | (has_snapshots & ~is_latest)
    chain.loc[live.index[is_earlier], "reason"] = "earlier snapshot"
    chain.loc[live.index, "maturity"] = latest
    warning = "" if is_by_stamps[goes_on].all() and not is_earlier.any() else "warning: "
    note(
        f"{warning}maturities that are minutes or hours apart are taken as one expiry, as it was quoted last"
    )
