"""Which market a file is from: its clock, its holidays, and the hour at which its options expire."""

import datetime
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxstein.market.cells.column import Cells
from jaxstein.market.meaning.instruments import Symbols, roots_of
from jaxstein.market.underlyings import family
from jaxstein.market.vendors import CRYPTO, US
from jaxstein.market.zones import NEW_YORK

# A US session, and the settlement at its end.
OPEN, CLOSE, LAST_QUOTE = (np.timedelta64(minutes, "m") for minutes in (570, 960, 975))
HALF_DAYS_CLOSE = np.timedelta64(780, "m")
_MORNING_ROOTS = {"spx", "ndx", "rut", "djx", "vix", "vixw"}
_MORNING_WORDS = "1", "1.0", "true", "True", "y", "yes", "a", "am", "open"


_EUROPEAN = {
    "spx",
    "xsp",
    "ndx",
    "xnd",
    "nqx",
    "rut",
    "mrut",
    "djx",
    "vix",
    "xeo",
    "mxea",
    "mxef",
    "nanos",
    "btc",
    "eth",
}


class Style(enum.IntEnum):
    EUROPEAN = -1
    UNKNOWN = 0
    LISTED_AS_AMERICAN = 1
    AMERICAN = 2


class Market(NamedTuple):
    zone: datetime.tzinfo | None
    # From years to the days on which it is closed, beside weekends. None if it never closes.
    holidays: Callable[[list[int]], list[datetime.date]] | None
    underlyings: frozenset[str] = frozenset()

    def last_open_day(self, days: np.ndarray) -> np.ndarray:
        """Each day, or else the latest before it on which the market was open."""
        days = days.astype("datetime64[D]")
        if self.holidays is not None:
            days = np.busday_offset(days, 0, roll="backward", holidays=self.holidays(_years(days)))
        return days.astype("datetime64[s]")


def _years(days: np.ndarray) -> list[int]:
    return (np.unique(days[~np.isnat(days)].astype("datetime64[Y]")).astype(int) + 1970).tolist()


def _new_york_holidays(years: list[int], category: str = "public") -> list[datetime.date]:
    import holidays

    return list(holidays.financial_holidays("NYSE", years=years, categories=category))


def _good_fridays(years: list[int]) -> list[datetime.date]:
    """Nearly every exchange closes then."""
    return [(pd.Timestamp(year, 1, 1) + pd.offsets.Easter()).date() - datetime.timedelta(2) for year in years]


MARKETS = {
    US: Market(
        NEW_YORK,
        _new_york_holidays,
        frozenset({"spx", "xsp", "ndx", "rut", "djx", "vix", "oex", "spy", "qqq", "iwm"}),
    ),
    CRYPTO: Market(datetime.UTC, None, frozenset({"btc", "eth"})),
}
UNKNOWN = Market(None, _good_fridays)


def market_of(cells: dict[str, Cells], symbols: Symbols | None) -> Market:
    if symbols is not None and len(symbols.markets) == 1:
        return MARKETS[min(symbols.markets)]
    names = [set(map(str, cells[name].distinct())) for name in ("underlying", "series") if name in cells]
    for each in names if symbols is None else [set(symbols.series) - {""}]:
        for market in MARKETS.values():
            if each and set(map(family, each)) <= market.underlyings:
                return market
    return UNKNOWN


def styles(
    underlying: pd.Series, cells: dict[str, Cells], symbols: Symbols | None, stated: str | None
) -> Any:
    """Each option's `Style`. Whatever the US lists is American, but for a few indices."""
    if stated:
        return np.int8(Style[stated.upper()])
    market = market_of(cells, symbols)
    is_listed = market == MARKETS[US] or underlying.isin(MARKETS[US].underlyings).to_numpy()
    found = np.where(
        underlying.isin(_EUROPEAN).to_numpy() | (market == MARKETS[CRYPTO]), Style.EUROPEAN, is_listed
    ).astype(np.int8)
    if "style" in cells:
        initials = cells["style"].convert(lambda cell: str(cell)[0], "text", "", object)
        found[initials == "a"], found[initials == "e"] = Style.AMERICAN, Style.EUROPEAN
    return found


def settles_in_the_morning(
    market: Market, cells: dict[str, Cells], symbols: Symbols | None
) -> np.ndarray | None:
    """For each option, if a column or its root tells it."""
    if "morning" in cells:
        return np.isin(cells["morning"].text(), _MORNING_WORDS)
    if market != MARKETS[US]:
        return None
    roots = pd.Series(roots_of(cells, symbols), dtype=object)
    named = roots[roots != ""]
    if named.empty or (symbols is None and not set(map(family, named.unique())) <= market.underlyings):
        return None
    # A row without a root goes with most of the others.
    return (
        roots.isin(_MORNING_ROOTS).where(roots != "", named.isin(_MORNING_ROOTS).mean() > 0.5).to_numpy(bool)
    )


def settlement_times(market: Market, days: np.ndarray, is_morning: Any) -> np.ndarray:
    """Each option's time of day in New York. Elsewhere only its distance from `CLOSE` means anything."""
    dates = days.astype("datetime64[D]")
    half_days = _new_york_holidays(_years(dates), "half_day") if market == MARKETS[US] else []
    return np.where(
        is_morning,
        OPEN,
        np.where(np.isin(dates, np.array(half_days, "datetime64[D]")), HALF_DAYS_CLOSE, CLOSE),
    )
