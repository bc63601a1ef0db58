"""Maturities as a column states them: in years, in days or as tenors."""

import re

import numpy as np

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.dates import is_date
from jaxstein.market.cells.numbers import is_tenor, tenor_years, to_numbers
from jaxstein.market.settings import QuoteError, ReadSettings

_UNITS_A_YEAR = {"day": DAYS_A_YEAR, "year": 1, "month": 12}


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


def stated_maturity(cells: dict[str, Cells], mark: str, settings: ReadSettings) -> np.ndarray | None:
    if "maturity" not in cells:
        return to_numbers(cells["days"], mark) / DAYS_A_YEAR if "days" in cells else None
    column = cells["maturity"]
    if not has_numeric_maturities(cells):
        return tenor_years(column)
    values, unit = to_numbers(column, mark), units_a_year(settings.maturity_unit or column.name)
    known = values[~np.isnan(values)]
    if unit is None and known.size and known.max() > (15 if (known % 1 == 0).all() else 100):
        raise QuoteError(
            f"column {column.name!r} reaches {known.max():g}, which could be days or years: "
            "pass --maturity-unit days or --maturity-unit years"
        )
    return values / (unit or 1)


def only_rounds(stated: np.ndarray, exact: np.ndarray) -> bool:
    """Are the stated years whole days, each within a day of the exact ones?"""
    is_known = ~np.isnan(stated + exact)
    days, exact_days = stated[is_known] * DAYS_A_YEAR, exact[is_known] * DAYS_A_YEAR
    is_whole = np.abs(days - days.round()) < 1e-9
    return bool(is_known.any() and (is_whole & (np.abs(days - exact_days) < 1)).all())


def has_numeric_maturities(cells: dict[str, Cells]) -> bool:
    """Only they can be in a unit that the user gives."""
    return "maturity" in cells and not any(map(is_tenor, cells["maturity"].distinct()[:1]))


def units_a_year(name: str) -> int | None:
    """Of the unit that a header or a setting names, if any."""
    return next((count for unit, count in _UNITS_A_YEAR.items() if unit in name.casefold()), None)
