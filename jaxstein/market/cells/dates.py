"""From cells to dates and times, however people spell them."""

import datetime
import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.numbers import is_number
from jaxstein.market.cells.text import Note
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.zones import parse_time

# A time as the cell writes it, and its zone's seconds east of UTC. Those are NaN if the cell names no zone.
STAMP = np.dtype([("written", "datetime64[s]"), ("offset", "float32")])
Stamp = tuple[np.datetime64, float]
NO_STAMP: Stamp = np.datetime64("NaT", "s"), np.nan

_EPOCH_DIGITS = 10, 13, 16, 19
_SHORT_DATE = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\b(.*)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([t ]\d\d:\d\d[\d:.]*(z|[+-]\d\d:\d\d)?)?")
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# What databases write where there is no date.
_PLACEHOLDER = re.compile(r"0(\.0*)?|(000[01]|1900)-0[01]-0[01].*")
# Spreadsheets and MATLAB count days. Each has its range, and the number of 1970-01-01.
_DAY_NUMBERS = {(25_000, 80_000): 25_569, (719_000, 774_000): 719_529}


def _ungrouped(cell: Any) -> str:
    """A spreadsheet may have grouped the digits of a date that it took for a number."""
    text = str(cell)
    return re.sub(r"\D", "", text) if re.fullmatch(r"\d{1,3}([,. '’]\d{3}){2,}", text) else text


def is_date(cell: Any) -> bool:
    if isinstance(cell, datetime.date | np.datetime64):
        return True
    if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\.0)?", _ungrouped(cell)):
        return True
    if not isinstance(cell, str) or is_number(cell):
        return False
    named = re.search(_MONTH, cell) and len(re.findall(r"\d+", cell)) >= 2
    return bool(named or _SHORT_DATE.match(cell) or re.match(r"\d{4}([./-])\d{1,2}\1\d{1,2}|\d{8}t", cell))


def is_numbered_date(cell: Any) -> bool:
    try:
        return is_number(cell) and not np.isnat(parse_stamp(cell, "dmy")[0])
    except ValueError:
        return False


def date_order(columns: Iterable[Cells], settings: ReadSettings, note: Note) -> str:
    """The order of the fields in dates like 03/04/2023, from all of a file's dates together."""
    texts = (
        cell
        for column in columns
        if not column.is_plain()
        for cell in column.distinct()
        if isinstance(cell, str)
    )
    dates = [match for text in texts if (match := _SHORT_DATE.match(text))]
    if settings.date_order or not dates:
        return settings.date_order or "dmy"
    day_first, month_first = (sum(int(date[field]) > 12 for date in dates) for field in (1, 3))
    year_may_lead = any(date[2] == "-" and len(date[4]) == 2 for date in dates)
    if not year_may_lead and (day_first or month_first or all(date[2] == "." for date in dates)):
        order = "mdy" if month_first > day_first else "dmy"
        note(f"dates have the {'month' if order == 'mdy' else 'day'} first")
        return order
    if doubtful := next((date for date in dates if year_may_lead or int(date[1]) != int(date[3])), None):
        raise QuoteError(
            f"the date {doubtful[0]!r} could have the day or the month first: pass --date-order dmy or "
            f"--date-order mdy{', or ymd for the year' if year_may_lead else ''}"
        )
    return "dmy"


def to_dates(column: Cells, order: str) -> np.ndarray:
    """On the clock that each cell uses."""
    return to_stamps(column, order)["written"]


def to_stamps(column: Cells, order: str) -> np.ndarray:
    if column.is_plain() and all(
        len(cell) in _EPOCH_DIGITS and cell.isdigit() and cell < "7" for cell in column.uniques
    ):
        # Each row may have a time of its own. Its first ten digits are the seconds since 1970.
        stamps = np.zeros(len(column.uniques), STAMP)
        stamps["written"] = [int(cell[:10]) for cell in column.uniques]
        return stamps[column.codes]
    return column.convert(lambda cell: parse_stamp(cell, order), "a date", NO_STAMP, STAMP)


def parse_stamp(cell: Any, order: str) -> Stamp:
    # Equal instants in different zones are one key to a cache, so it holds only text.
    time = _text_time(cell, order) if isinstance(cell, str) else _other_time(cell)
    if time is None:
        return NO_STAMP
    if not 1950 < time.year < 2200:
        raise ValueError
    offset = time.utcoffset()
    return np.datetime64(time.replace(tzinfo=None), "s"), np.nan if offset is None else offset.total_seconds()


def _other_time(cell: Any) -> datetime.datetime | None:
    if is_number(cell):
        return _numbered_time(float(cell)) if cell else None
    if not is_date(cell):
        raise ValueError
    return pd.Timestamp(cell)


@functools.lru_cache(maxsize=2**12)
def _text_time(text: str, order: str) -> datetime.datetime | None:
    if _PLACEHOLDER.fullmatch(text):
        return None
    if is_number(text):
        return _numbered_time(float(_ungrouped(text).replace(",", ".")))
    if not is_date(text):
        raise ValueError
    # Each of a million trades may have a stamp of its own, and dateutil takes a hundred times as long over one.
    if _ISO.fullmatch(text):
        return datetime.datetime.fromisoformat(text.upper())
    is_short, text = bool(_SHORT_DATE.match(text)), re.sub(r"@|(?<=\d[./-]) ", "", text)
    return parse_time(text, dayfirst=is_short and order == "dmy", yearfirst=is_short and order == "ymd")


def _numbered_time(value: float) -> datetime.datetime:
    """YYYYMMDD, a day's number, or the time since 1970 in seconds down to nanoseconds."""
    if 19500101 <= value <= 21991231:
        return datetime.datetime.strptime(str(int(value)), "%Y%m%d")
    for (lowest, highest), origin in _DAY_NUMBERS.items():
        if lowest <= value <= highest:
            return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=round((value - origin) * 86400))
    if not 3e8 <= value < np.inf:
        raise ValueError
    while value > 1e10:
        value /= 1000
    return datetime.datetime.fromtimestamp(int(value), datetime.UTC)
