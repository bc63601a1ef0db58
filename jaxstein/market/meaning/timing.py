"""Each row's quote date, expiry and maturity."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market import vendors
from jaxstein.market.cells.text import Note
from jaxstein.market.cells.values import (
    Cells,
    clean,
    date_order,
    is_date,
    is_tenor,
    parse_date,
    tenor_years,
    to_dates,
    to_numbers,
)
from jaxstein.market.meaning.layouts import Table, row_lines
from jaxstein.market.settings import Lacking, QuoteError, ReadSettings

_UNITS_A_YEAR = {"day": DAYS_A_YEAR, "year": 1, "month": 12}
_DAY = np.timedelta64(1, "D")
# Until then, US monthly options were dated on the Saturday after they settled.
_LAST_SATURDAY_EXPIRY = np.datetime64("2015-12-31")
_OPEN_TO_CLOSE = 6.5 / 24 / DAYS_A_YEAR
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_NAMED_MONTH = re.compile(rf"({_MONTH})(?:[-/., ]*(\d{{4}})|[-']?(\d\d))")
_NUMBERED_MONTH = re.compile(r"((?:19|20)\d\d)[-/]?(0[1-9]|1[0-2])")
_DATE_IN_TEXT = (
    rf"(?<!\d)(\d{{4}}-\d\d-\d\d|\d\d?[./-]\d\d?[./-](?:\d{{4}}|\d\d)|(?:19|20)\d\d[01]\d[0-3]\d"
    rf"|\d\d?[- ]?{_MONTH}[- ]?(?:\d{{4}}|\d\d)|{_MONTH}\.? \d\d?,? \d{{4}})(?!\d)"
)
_TITLES = [
    *(each.title for each in vendors.VENDORS.values() if each.title),
    "(?:quote date|as of|as on):? *{date}",
]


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
) -> dict[str, Any]:
    """The columns quote_time, quote_date, expiry and maturity. An unknown date is NaT."""
    cells = table.cells
    count = len(row_lines(cells))
    _dates_from_labels(table, symbols, note)
    wanted = ["quote_date"] if "quote_date" in cells or settings.quote_date else ["last_trade"]
    if symbols is None or symbols.expiry.isna().any():
        wanted.append("expiry")
    # A column that goes unused can still show whether the day comes first.
    evidence = [cells[name] for name in ("quote_date", "last_trade", "expiry") if name in cells]
    order = _order(table, evidence if cells.keys() & set(wanted) else [], symbols, settings, note)
    if "expiry" in wanted and "expiry" in cells:
        cells["expiry"] = _months_as_third_fridays(cells["expiry"], note)
    dates = {name: to_dates(cells[name], order, utc=name == "last_trade") for name in wanted if name in cells}

    expiry = dates.get("expiry", None if symbols is None else symbols.expiry.to_numpy("datetime64[s]"))
    maturity = stated_maturity(cells, mark, settings)
    if expiry is None and maturity is None and settings.expiry is None:
        also = "" if "quote_date" in dates or settings.quote_date else " and --quote-date"
        raise Lacking(f"no maturity or expiry column: add one, or pass --expiry{also} (YYYY-MM-DD)", "expiry")
    if expiry is None:
        expiry = np.full(count, settings.expiry if maturity is None else None, "datetime64[s]")

    stamps = dates.get("quote_date", np.full(count, None, "datetime64[s]"))
    if np.isnat(stamps).all():
        stamps = np.full(
            count, _single_quote_date(table, dates, maturity is None, settings, note), "datetime64[s]"
        )
    undated = np.isnat(stamps) & ~np.isnat(stamps).all()
    if undated.any():
        column, is_one_day = cells["quote_date"], len(set(_midnight(stamps[~undated]))) == 1
        fate = "they take the others'" if is_one_day else "they are left out"
        note(
            f"warning: {undated.sum()} rows, from line {column.lines[np.argmax(undated)]}, have no {column.name!r}; {fate}"
        )
        stamps[undated], undated = stamps[~undated].min(), undated & (not is_one_day)
    # A download that runs past midnight is still one snapshot.
    days = _midnight(
        np.full(count, stamps.min()) if stamps.max() - stamps.min() < np.timedelta64(1, "h") else stamps
    )
    if maturity is None:
        maturity = _years_between(stamps, days, expiry, note)
        if "morning" in cells and (expiry == _midnight(expiry)).all():
            morning = np.isin(cells["morning"].text(), ("1", "1.0", "true", "True", "a", "am", "open"))
            if morning.any():
                note("options that settle in the morning mature six and a half hours before the close")
            maturity -= morning * _OPEN_TO_CLOSE
    maturity = np.where(undated, np.nan, maturity)
    return {"quote_time": stamps, "quote_date": days, "expiry": _midnight(expiry), "maturity": maturity}


def _months_as_third_fridays(column: Cells, note: Note) -> Cells:
    """Listed options are named by their month, and expire on that day of it."""

    def third_friday(cell: Any) -> Any:
        if match := _NAMED_MONTH.fullmatch(str(cell)):
            month = pd.Timestamp(f"1 {match[1][:3]} {(match[2] or '20' + match[3])}")
        elif match := _NUMBERED_MONTH.fullmatch(str(cell)):
            month = pd.Timestamp(int(match[1]), int(match[2]), 1)
        else:
            return cell
        note("an expiry that is given as a month is taken as its third Friday")
        return month + pd.Timedelta(days=(4 - month.day_of_week) % 7 + 14)

    if not any(
        _NAMED_MONTH.fullmatch(str(x)) or _NUMBERED_MONTH.fullmatch(str(x)) for x in column.distinct()
    ):
        return column
    return column._replace(values=column.convert(third_friday, "a date", "", object))


def _dates_from_labels(table: Table, symbols: pd.DataFrame | None, note: Note) -> None:
    """A date over each row is its expiry, or if it has one, its quote date."""

    def inside(text: Any) -> str:
        return match[1] if (match := re.search(_DATE_IN_TEXT, str(text))) else ""

    for label in table.labels:
        has_expiry = symbols is not None or not table.cells.keys().isdisjoint(("expiry", "maturity", "days"))
        meaning, dates = "quote_date" if has_expiry else "expiry", label.convert(inside, "text", "", object)
        if meaning in table.cells or (dates == "").all():
            continue
        # Beside a column of expiries, a label may only repeat them.
        if has_expiry and ("last_trade" in table.cells or _labels_expiries(dates, table, symbols)):
            continue
        if (dates == "").any():
            line = label.lines[np.argmax(dates == "")]
            raise QuoteError(f"line {line} has no date over it, though other lines have")
        note(f"took each {meaning.replace('_', ' ')} from the {label.name} over it")
        table.cells[meaning] = Cells(label.name, dates, label.lines)


def _labels_expiries(dates: np.ndarray, table: Table, symbols: pd.DataFrame | None) -> bool:
    own = next(
        (table.cells[name].text() for name in ("expiry", "maturity", "days") if name in table.cells), None
    )
    frame = pd.DataFrame({"label": dates, "expiry": own if symbols is None else symbols.expiry}).dropna()
    return bool(frame.groupby("label").expiry.nunique().max() == 1)


def _order(
    table: Table, evidence: list[Cells], symbols: pd.DataFrame | None, settings: ReadSettings, note: Note
) -> str:
    """Where the dates in use do not show it, symbols may, or dates in other columns."""
    try:
        return date_order(evidence, settings, note)
    except QuoteError:
        others = [column for column in table.others() if all(map(is_date, column.distinct()[:50]))]
        if symbols is not None and "expiry" in table.cells:
            expiries = _midnight(symbols.expiry.to_numpy("datetime64[s]"))
            fitting = [
                order
                for order in ("dmy", "mdy")
                if (_midnight(to_dates(table.cells["expiry"], order)) == expiries).mean() > 0.9
            ]
            if len(fitting) == 1:
                note(f"by the symbols, dates have the {'month' if fitting[0] == 'mdy' else 'day'} first")
                return fitting[0]
        return date_order(evidence + others, settings, note)


def _title_date(title: list[list[Any]]) -> np.datetime64 | None:
    for pattern in _TITLES:
        for row in reversed(title):
            text = " ".join(str(clean(cell) or "") for cell in row).strip()
            # Nothing shows the order of the fields in 03/04/2023.
            if (match := re.search(pattern.format(date=_DATE_IN_TEXT), text)) and not re.match(
                r"\d\d?[./-]\d", match[1]
            ):
                try:
                    return parse_date(match[1], "dmy")
                except ValueError:
                    continue
    return None


def _midnight(stamps: np.ndarray) -> np.ndarray:
    return stamps.astype("datetime64[D]").astype("datetime64[s]")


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


def has_numeric_maturities(cells: dict[str, Cells]) -> bool:
    """Only they can be in a unit that the user gives."""
    return "maturity" in cells and not any(map(is_tenor, cells["maturity"].distinct()[:1]))


def units_a_year(name: str) -> int | None:
    """Of the unit that a header or a setting names, if any."""
    return next((count for unit, count in _UNITS_A_YEAR.items() if unit in name.casefold()), None)


def _single_quote_date(
    table: Table, dates: dict[str, np.ndarray], needed: bool, settings: ReadSettings, note: Note
) -> object:
    if settings.quote_date is not None:
        return settings.quote_date
    if "last_trade" in dates and not np.isnat(dates["last_trade"]).all():
        stamp, origin = np.nanmax(dates["last_trade"]), "the latest trade"
    elif needed and (found := _title_date(table.title)) is not None:
        stamp, origin = found, "the title"
    elif needed:
        raise Lacking(
            "no quote date, so the maturities are unknown: pass --quote-date YYYY-MM-DD", "quote_date"
        )
    else:
        return None
    day = np.busday_offset(np.asarray(stamp, "datetime64[D]"), 0, roll="backward").astype("datetime64[s]")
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
