"""Each row's quote date, expiry and maturity."""

import re

import numpy as np
import pandas as pd

from jaxstein.market import vendors
from jaxstein.market.cells import (
    Cells,
    date_order,
    is_date,
    is_tenor,
    tenor_years,
    to_dates,
    to_numbers,
)
from jaxstein.market.layouts import Table
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.sheets import Note

DAYS_A_YEAR = 365
_DAY = np.timedelta64(1, "D")
# Until then, US monthly options were dated on the Saturday after they settled.
_LAST_SATURDAY_EXPIRY = np.datetime64("2015-12-31")


def sort_time_columns(cells: dict[str, Cells]) -> None:
    """Go by content where a name can mislead: a "maturity" of dates, or an "expiry" of years or tenors."""
    if "maturity" in cells and (sample := cells["maturity"].distinct()[:20]) and all(map(_is_day, sample)):
        cells.setdefault("expiry", cells.pop("maturity"))
    elif "expiry" in cells and (sample := cells["expiry"].distinct()[:20]) and all(map(_is_span, sample)):
        cells.setdefault("maturity", cells.pop("expiry"))


def _is_day(cell: object) -> bool:
    return is_date(cell) or (str(cell).isdigit() and int(str(cell)) > 25000)


def _is_span(cell: object) -> bool:
    return is_tenor(cell) or bool(re.fullmatch(r"\d{1,4}([.,]\d+)?", str(cell)))


def read_times(
    table: Table, symbols: pd.DataFrame | None, mark: str, settings: ReadSettings, note: Note
) -> pd.DataFrame:
    """The columns quote_time, quote_date, expiry and maturity. An unknown date is NaT."""
    cells = table.cells
    count = len(next(iter(cells.values())).lines)
    wanted = ["quote_date"] if "quote_date" in cells else ["last_trade"] * (settings.quote_date is None)
    wanted += ["expiry"] * bool(symbols is None or symbols.expiry.isna().any())
    # A column that goes unused can still show whether the day comes first.
    evidence = [cells[name] for name in ("quote_date", "last_trade", "expiry") if name in cells]
    order = date_order(evidence if cells.keys() & set(wanted) else [], settings, note)
    dates = {name: to_dates(cells[name], order, utc=name == "last_trade") for name in wanted if name in cells}

    expiry = dates.get("expiry", None if symbols is None else symbols.expiry.to_numpy("datetime64[s]"))
    maturity = stated_maturity(cells, mark, settings)
    if expiry is None and maturity is None and settings.expiry is None:
        also = "" if "quote_date" in dates or settings.quote_date else " and --quote-date"
        raise QuoteError(f"no maturity or expiry column: add one, or pass --expiry{also} (YYYY-MM-DD)")
    if expiry is None:
        expiry = np.full(count, settings.expiry if maturity is None else None, "datetime64[s]")

    stamps = dates.get("quote_date", np.full(count, None, "datetime64[s]"))
    if np.isnat(stamps).all():
        stamps = np.full(
            count, _single_quote_date(table, dates, maturity is None, settings, note), "datetime64[s]"
        )
    elif np.isnat(stamps).any():
        line = cells["quote_date"].lines[np.argmax(np.isnat(stamps))]
        raise QuoteError(f"line {line}, column {cells['quote_date'].name!r}: the quote date is missing")
    # A download that runs past midnight is still one snapshot.
    days = _midnight(
        np.full(count, stamps.min()) if stamps.max() - stamps.min() < np.timedelta64(1, "h") else stamps
    )
    if maturity is None:
        maturity = _years_between(stamps, days, expiry, note)
    return pd.DataFrame(
        {"quote_time": stamps, "quote_date": days, "expiry": _midnight(expiry), "maturity": maturity}
    )


def _midnight(stamps: np.ndarray) -> np.ndarray:
    return stamps.astype("datetime64[D]").astype("datetime64[s]")


def stated_maturity(cells: dict[str, Cells], mark: str, settings: ReadSettings) -> np.ndarray | None:
    if "maturity" not in cells:
        return to_numbers(cells["days"], mark) / DAYS_A_YEAR if "days" in cells else None
    column = cells["maturity"]
    if any(map(is_tenor, column.distinct()[:1])):
        return tenor_years(column)
    values, name = to_numbers(column, mark), column.name.casefold()
    unit = settings.maturity_unit or ("days" if "day" in name else "years" if "year" in name else None)
    known = values[~np.isnan(values)]
    if unit is None and "month" in name:
        return values / 12
    if unit is None and known.size and known.max() > (15 if (known % 1 == 0).all() else 100):
        raise QuoteError(
            f"column {column.name!r} reaches {known.max():g}, which could be days or years: "
            "pass --maturity-unit days or --maturity-unit years"
        )
    return values / DAYS_A_YEAR if unit == "days" else values


def _single_quote_date(
    table: Table, dates: dict[str, np.ndarray], needed: bool, settings: ReadSettings, note: Note
) -> object:
    if settings.quote_date is not None:
        return settings.quote_date
    if "last_trade" in dates and not np.isnat(dates["last_trade"]).all():
        stamp, origin = np.nanmax(dates["last_trade"]), "the latest trade"
    elif needed and (found := vendors.title_date(table.title)) is not None:
        stamp, origin = found, "the title"
    elif needed:
        raise QuoteError("no quote date, so the maturities are unknown: pass --quote-date YYYY-MM-DD")
    else:
        return None
    day = vendors.previous_weekday(stamp)
    weekend = ", moved back from a weekend" if day != _midnight(stamp) else ""
    note(f"quote date {day.astype('datetime64[D]')}, from {origin}{weekend}; --quote-date overrides it")
    return day


def _years_between(stamps: np.ndarray, days: np.ndarray, expiry: np.ndarray, note: Note) -> np.ndarray:
    """Calendar days over 365, to the second if both ends have a time of day."""
    expiry_days = _midnight(expiry)
    known = ~np.isnat(expiry)
    if (expiry != expiry_days)[known].all() and (stamps != _midnight(stamps)).any():
        latest = pd.Series(stamps).groupby(days).transform("max").to_numpy()
        return (expiry - latest) / _DAY / DAYS_A_YEAR
    saturdays = (pd.DatetimeIndex(expiry_days).day_of_week == 5) & (expiry_days <= _LAST_SATURDAY_EXPIRY)
    if saturdays.any():
        note("Saturday expiries settle on the Friday before")
    return ((expiry_days - days) / _DAY - saturdays) / DAYS_A_YEAR
