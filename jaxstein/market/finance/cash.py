"""The cash dividends that lie ahead of each surface."""

from typing import Any

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.cells.text import Note
from jaxstein.market.settings import QuoteError
from jaxstein.market.underlyings import family
from jaxstein.products.dividends import present_value

# Lists are padded to a multiple of this, so that few programs serve.
_PADDING = 16


def ahead(chain: pd.DataFrame, dividends: pd.DataFrame | None, note: Note) -> pd.DataFrame | None:
    """Their `surface`, `time` and `amount`. An ex-date that is an expiry has that expiry's maturity."""
    if dividends is None:
        return None
    expiries = chain.loc[
        chain.reason == "", ["surface", "maturity", "quote_date", "expiry", "underlying"]
    ].drop_duplicates(["surface", "maturity"])
    found = []
    for surface, own in expiries.sort_values("maturity").groupby("surface"):
        rows = of_underlying(dividends, own.underlying.iloc[0])
        times = rows.time.to_numpy() if "time" in rows else _times(rows.ex_date, own)
        found.append(
            pd.DataFrame({"surface": surface, "time": times, "amount": rows.amount.to_numpy()})[times > 0]
        )
    cash = pd.concat(found, ignore_index=True) if found else pd.DataFrame()
    if cash.empty:
        note("warning: --dividends is not used: it has no ex-date after the quote date")
        return None
    level = (
        chain.spot.fillna(chain.forward)
        .groupby(chain.surface)
        .median()
        .fillna(chain.strike.groupby(chain.surface).max())
    )
    due = cash.amount.where(cash.time <= cash.surface.map(expiries.groupby("surface").maturity.max()), 0.0)
    if (excess := (totals := due.groupby(cash.surface).sum()) >= level[totals.index]).any():
        raise QuoteError(
            f"the dividends add up to {totals[excess].iloc[0]:g}, which is above the spot: give them in the spot's currency"
        )
    return cash


def of_underlying(dividends: pd.DataFrame, name: str) -> pd.DataFrame:
    if "underlying" not in dividends:
        return dividends
    if not name and dividends.underlying.nunique() > 1:
        raise QuoteError(
            "the dividends are of several underlyings, and the quotes name none: keep the rows of one"
        )
    return dividends[dividends.underlying == family(name)] if name else dividends


def _times(dates: pd.Series, expiries: pd.DataFrame) -> np.ndarray:
    if pd.isna(today := expiries.quote_date.iloc[0]):
        raise QuoteError(
            "an ex-date needs a quote date, and the quotes have none: add one, or give the dividends' times in years"
        )
    years, of_expiries = (
        (each.dt.normalize() - today).dt.days.to_numpy(float) / DAYS_A_YEAR
        for each in (dates, expiries.expiry)
    )
    hours = (expiries.maturity - of_expiries).groupby(of_expiries).min()
    return years + np.interp(years, [0.0, *hours.index], [0.0, *hours])


def by_surface(surface: pd.Series, cash: pd.DataFrame | None) -> tuple[np.ndarray, np.ndarray]:
    """A row of times and one of amounts, for each of these."""
    if cash is None:
        return np.zeros((len(surface), 0)), np.zeros((len(surface), 0))
    place = cash.groupby("surface").cumcount()
    table = np.zeros(
        (2, max(cash.surface.max(), surface.max()) + 1, (place.max() // _PADDING + 1) * _PADDING)
    )
    table[:, cash.surface, place] = cash.time, cash.amount
    return table[0, surface], table[1, surface]


def cash_value(rows: pd.DataFrame, cash: pd.DataFrame | None) -> Any:
    """What is due by each row's `maturity`, discounted at its `growth`."""
    if cash is None:
        return 0.0
    return present_value(*by_surface(rows.surface, cash), rows.growth.to_numpy(), rows.maturity.to_numpy())
