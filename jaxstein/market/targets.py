"""Files of variance swaps and of VIX futures. The options' own level is the witness to their unit."""

import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.calibration.targets.variance import TermQuotes
from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.dates import date_order, to_dates
from jaxstein.market.cells.lists import first_list
from jaxstein.market.cells.numbers import decimal_mark, to_numbers
from jaxstein.market.cells.sources import sheets
from jaxstein.market.cells.text import Note
from jaxstein.market.columns import normalise, recognise
from jaxstein.market.meaning.maturities import sort_time_columns, stated_maturity
from jaxstein.market.part import Part
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.target_rows import naming_columns, own_rows, without_repeats

# A reading is believable if its volatility is within this factor of the options'.
_FACTOR = 2.0
# No single row is further than these factors from the options, or from another row of its date.
_FROM_OPTIONS, _FROM_EACH_OTHER = 5.0, 4.0
_TIMES = "maturity", "days", "expiry"
# The words in a header that mark the quotes, the surest first.
_VARIANCE, _VOLATILITY = r"variance|\bvar\b", r"vol(?!ume)|sigma"
_QUOTE_WORDS = (
    _VOLATILITY,
    _VARIANCE,
    "mid",
    r"settle(?!ment ?date)",
    "price|strike|vix|future|forward|level|quote|value|rate|swap",
    "close|last",
)


class _Unit(NamedTuple):
    name: str  # as a header would give it
    to_vol: Callable[[Any], np.ndarray]


_VOL_UNITS = _Unit("vol (decimal)", lambda x: x), _Unit("vol (points)", lambda x: x / 100)
_VARIANCE_UNITS = _Unit("variance (decimal)", np.sqrt), _Unit("variance (points)", lambda x: np.sqrt(x) / 100)
_PERCENT_VARIANCE = _Unit("variance (%)", lambda x: np.sqrt(x / 100))


def read_targets(
    path: str | os.PathLike[str],
    kind: type[TermQuotes],
    parts: Sequence[Part],
    settings: ReadSettings,
    note: Note,
) -> list[TermQuotes | None]:
    """The target of each surface; None for one whose date the file lacks."""
    try:
        table, header = _read_table(
            path, kind, ReadSettings(date_order=settings.date_order, decimal=settings.decimal), note
        )
        if "quote_date" not in table and len({part.quote_date for part in parts}) > 1:
            raise QuoteError("the quotes have several dates, so it needs a column quote_date")
        own = [_rows_of(table, part, len(parts) == 1) for part in parts]
        if not any(map(len, own)):
            raise QuoteError("it has no row for the date of the quotes")
        dates = [(rows, part) for rows, part in zip(own, parts, strict=True) if len(rows)]
        unit = _unit(header, kind, dates)
        for rows, part in dates:
            _check_levels(rows, unit, part)
    except QuoteError as error:
        raise QuoteError(f"{os.fspath(path)}: {error}") from None
    note(f"{os.fspath(path)}: {header!r} is read as {unit.name}")
    if missing := sum(rows.empty for rows in own):
        note(f"warning: {os.fspath(path)} has no row for {missing} of the dates, which are fitted without it")
    build: Any = kind
    return [
        None
        if rows.empty
        else build(
            rows.maturity.to_numpy(), unit.to_vol(rows.quote.to_numpy()) ** kind.power, rows.weight.to_numpy()
        )
        for rows in own
    ]


def _read_table(
    path: str | os.PathLike[str], kind: type[TermQuotes], settings: ReadSettings, note: Note
) -> tuple[pd.DataFrame, str]:
    """With `quote`, `weight`, `line`, `maturity` or `expiry`, and perhaps `quote_date`; also the quotes' header."""
    needs = "a column of quotes and one of maturities in years, of days or of expiries"
    delimiter, cells, unknown = first_list(sheets(path, settings, note), _places, needs, note)
    sort_time_columns(cells)
    names = naming_columns(unknown)
    unknown = [column for column in unknown if not any(column is each for each in names)]
    quotes = _quote_columns(unknown)
    mark = decimal_mark(
        [*quotes, *(cells[name] for name in ("maturity",) if name in cells)], delimiter, settings, note
    )
    sides = [to_numbers(column, mark) for column in quotes]
    table = pd.DataFrame({"quote": np.mean(sides, axis=0), "line": quotes[0].lines})
    table.loc[~(np.min(sides, axis=0) > 0), "quote"] = np.nan  # Half of an ask is no mid.
    table["weight"] = to_numbers(cells["weight"], mark) if "weight" in cells else 1.0
    try:
        if (maturity := stated_maturity(cells, mark, settings)) is not None:
            table["maturity"] = maturity
    except QuoteError as error:
        # That flag is for the options' own file.
        message = re.sub("pass --maturity-unit.*", "name the column days or years", str(error))
        raise QuoteError(message) from None
    dates = {
        name: cells[name]
        for name in ("quote_date", *(() if "maturity" in table else ("expiry",)))
        if name in cells
    }
    order = date_order(list(dates.values()), settings, note)
    table = table.assign(**{name: to_dates(column, order) for name, column in dates.items()})
    table = own_rows(table, names, kind.is_on_vix, note)
    for name, faulty in (dict(table.isna()) | {"weight": ~(table.weight >= 0)}).items():
        if faulty.any():
            what = "bid or the ask" if name == "quote" and len(quotes) > 1 else name
            raise QuoteError(f"line {table.line[faulty].iloc[0]}: the {what} is missing, or out of range")
    if unused := [column.name for column in unknown if not any(column is each for each in quotes)]:
        note(f"warning: {os.fspath(path)}: columns not used: {', '.join(map(repr, unused))}")
    return without_repeats(table), quotes[0].name + " (%)" * any(
        "%" in str(cell) for cell in quotes[0].uniques
    )


def _places(header: list[Any]) -> dict[str, int]:
    known = sorted(recognise(header, {}), key=lambda each: -each.rank)
    places = {
        each.meaning: each.position for each in known if each.meaning in (*_TIMES, "quote_date", "weight")
    }
    return places if len(header) > 1 and places.keys() & set(_TIMES) else {}


def _quote_columns(columns: list[Cells]) -> list[Cells]:
    """One, or a bid and an ask."""
    sides = [column for column in columns if re.search("bid|ask|offer", normalise(column.name))]
    for words in _QUOTE_WORDS:
        found = [
            column
            for column in columns
            if not any(column is side for side in sides) and re.search(words, _words(column.name))
        ]
        if len(found) > 1:
            raise QuoteError(
                f"the quotes could be {' or '.join(repr(column.name) for column in found)}: keep one of them"
            )
        if found:
            return found
    if len(sides) == 2 or len(columns) == 1:
        return sides or columns
    raise QuoteError("no column holds the quotes: name it vol, variance or price")


def _words(header: str) -> str:
    return re.sub("[_-]", " ", header.casefold())


def _rows_of(table: pd.DataFrame, part: Part, is_alone: bool) -> pd.DataFrame:
    today = pd.Timestamp(part.quote_date) if part.quote_date else None
    if "quote_date" in table:
        days = table.quote_date.dt.normalize()
        today = days.iloc[0] if today is None and is_alone and days.nunique() == 1 else today
        table = table[days == today]
    if "maturity" not in table and len(table):
        if today is None:
            raise QuoteError(
                "an expiry needs a quote date, and the quotes have none: give days, or --quote-date"
            )
        table = table.assign(maturity=(table.expiry.dt.normalize() - today).dt.days / DAYS_A_YEAR)
    if len(table) and table.maturity.min() < 0:
        raise QuoteError(f"a contract has expired before {part.quote_date or 'today'}")
    return table


def _check_levels(rows: pd.DataFrame, unit: _Unit, part: Part) -> None:
    """The unit is the column's, so a single row may be in another."""
    vols, options = unit.to_vol(rows.quote.to_numpy()), part.columns["implied_vol"]
    level = np.median(options if len(options) else vols)
    is_off = np.abs(np.log(vols / level)) > np.log(_FROM_OPTIONS)
    if is_off.any() or vols.max() > _FROM_EACH_OTHER * vols.min():
        worst = np.abs(np.log(vols / level)).argmax()
        raise QuoteError(
            f"line {rows.line.iloc[worst]}: as {unit.name}, {rows.quote.iloc[worst]:g} is a volatility of "
            f"{vols[worst]:.2%}, where the options have about {level:.0%}: give every row in one unit"
        )


def _unit(header: str, kind: type[TermQuotes], dates: list[tuple[pd.DataFrame, Part]]) -> _Unit:
    words = _words(header)
    is_variance = re.search(_VARIANCE, re.sub(r"var(iance)? ?swaps?", "", words))
    if kind.is_on_vix or re.search(_VOLATILITY, words):
        units = list(_VOL_UNITS)
    elif is_variance:
        units = [_PERCENT_VARIANCE] if re.search("%|percent", words) else list(_VARIANCE_UNITS)
    else:
        units = [*_VOL_UNITS, *_VARIANCE_UNITS]
    if re.search("decimal", words):
        units = [unit for unit in units if "decimal" in unit.name]
    elif re.search(r"%|percent|\b(points|pts|pct)\b", words):
        units = [unit for unit in units if "decimal" not in unit.name]
    if len(units) == 1:
        return units[0]

    levels = np.array(
        [
            [np.median(rows.quote), np.median(part.columns["implied_vol"])]
            for rows, part in dates
            if len(part.columns["strike"])
        ]
    )
    quoted, level = np.median(levels.reshape(-1, 2), axis=0)
    believable = [unit for unit in units if level / _FACTOR <= unit.to_vol(quoted) <= level * _FACTOR]
    # A decimal volatility and a decimal variance are too near each other for the level to tell them apart.
    if len(believable) == 1 and not (len(units) > 2 and "decimal" in believable[0].name):
        return believable[0]
    raise QuoteError(
        f"the unit of {header!r} is ambiguous: it is about {quoted:.4g}, and the options' volatility about {level:.0%}. "
        f"Name the column {' or '.join(repr(unit.name) for unit in units)}"
    )
