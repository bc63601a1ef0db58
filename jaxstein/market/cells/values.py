"""From cells to numbers and dates, however people spell them."""

import contextlib
import datetime
import functools
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxstein.market.cells.text import Note
from jaxstein.market.settings import QuoteError, ReadSettings

_MISSING = {"", "-", "--", "–", "—", ".", "n/a", "na", "n.a.", "nan", "nat", "null", "none", "#n/a", "\\n"}
_SPACES = " '’"
_DECORATION = re.compile(r"""^=?"(.*)"$|^'(.*)$""")
_CURRENCY = re.compile(r"[$€£¥₹]|\b(usd|eur|gbp|inr|chf|jpy)\b")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")) | {ord("−"): "-"}
_NUMBER = {
    name: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{2,3}})*[{group}{_SPACES}]\d{{3}})"
                     rf"([{mark}]\d*)?(e[+-]?\d+)?")
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}  # fmt: skip
_PLAIN_NUMBERS = re.compile(r"(?:(?:-?[0-9]{1,20}+(?:\.[0-9]*+)?(?:e[-+]?[0-9]{1,2})?)?\0)*+")
_EPOCH_DIGITS = 10, 13, 16, 19
_SHORT_DATE = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})\b(.*)")
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d|w|m|y)(?:ays?|eeks?|k|onths?|o|ears?|r)?")
_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}

Parser = Callable[[Any], Any]


class CellError(QuoteError):
    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


class Cells(NamedTuple):
    """One column as the file has it."""

    name: str
    values: np.ndarray
    lines: np.ndarray

    def distinct(self) -> list[Any]:
        return [cell for cell in map(clean, pd.unique(self.values)) if cell is not None]

    def convert(self, parse: Parser, kind: str, missing: Any, dtype: Any) -> np.ndarray:
        """`parse` once per distinct cell. It raises `ValueError` on one that is not of this kind."""
        codes, uniques = pd.factorize(self.values, use_na_sentinel=False)
        parsed = []
        for code, cell in enumerate(uniques):
            try:
                parsed.append(missing if (cleaned := clean(cell)) is None else parse(cleaned))
            except (ValueError, TypeError, OverflowError):
                line = self.lines[np.argmax(codes == code)]
                message = f"line {line}, column {self.name!r}: {str(cell)[:40]!r} is not {kind}"
                raise CellError(message, self.name) from None
        return np.array(parsed, dtype)[codes]

    def text(self) -> np.ndarray:
        return self.convert(str, "text", "", object)

    def percent_signs(self) -> np.ndarray:
        if self.is_plain():
            return np.zeros(len(self.values), bool)
        return self.convert(lambda cell: isinstance(cell, str) and "%" in cell, "text", False, bool)

    def is_plain(self) -> bool:
        """Is each cell empty, or the text of a number such as -12.5? Those need no cleaning, and most files have no others."""
        try:
            return bool(_PLAIN_NUMBERS.fullmatch("\0".join(self.values.tolist()) + "\0"))
        except TypeError:
            return False


def clean(cell: Any) -> Any:
    """Text trimmed and in lower case; None for a missing value."""
    return _clean_text(cell) if isinstance(cell, str) else cell


@functools.lru_cache(maxsize=2**15)
def _clean_text(cell: str) -> str | None:
    text = cell.strip() if cell.isascii() and "\x1a" not in cell else _plain(cell).strip()
    if text[:1] in "=\"'" and (match := _DECORATION.match(text)):
        text = (match[1] or match[2] or "").strip()
    return None if (text := text.casefold()) in _MISSING else text


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_INVISIBLE)


def _bare(text: str) -> str:
    text = _CURRENCY.sub("", text).replace("%", "").strip()
    return "-" + text[1:-1].strip() if text[:1] == "(" and text[-1:] == ")" else text


def _marks(text: str) -> list[str]:
    """The decimal marks with which the text is a number."""
    bare = _bare(text)
    return [name for name, pattern in _NUMBER.items() if pattern.fullmatch(bare) and re.search(r"\d", bare)]


def is_number(cell: Any) -> bool:
    return bool(_marks(cell)) if isinstance(cell, str) else isinstance(cell, numbers.Number)


def is_tenor(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_TENOR.fullmatch(cell))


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


def decimal_mark(columns: list[Cells], delimiter: str, settings: ReadSettings, note: Note) -> str:
    """The mark that most of the first telling numbers need. A number that disagrees fails later, by line."""
    if settings.decimal:
        return settings.decimal
    if delimiter == "," and all(column.is_plain() for column in columns):
        return "point"
    votes, doubtful = {"point": 0, "comma": 0}, None
    for column in columns:
        telling = 0
        for cell in map(clean, pd.unique(column.values)):
            if isinstance(cell, str) and ("." in cell or "," in cell) and (marks := _marks(cell)):
                if len(marks) == 2:
                    doubtful = (column.name, cell)
                    continue
                votes[marks[0]] += 1
                if (telling := telling + 1) == 100:
                    break
    if doubtful and not any(votes.values()) and delimiter != ",":
        raise QuoteError(
            f"{doubtful[1]!r} in column {doubtful[0]!r} could hold a decimal mark or digit grouping: "
            "pass --decimal point or --decimal comma"
        )
    if votes["comma"] > votes["point"]:
        note("numbers have decimal commas")
        return "comma"
    return "point"


def to_numbers(column: Cells, mark: str) -> np.ndarray:
    """The numbers as written: a percent sign is dropped, not applied.

    A column that a spreadsheet kept as text may use the other decimal mark throughout.
    """
    try:
        return _with_mark(column, mark)
    except QuoteError as error:
        with contextlib.suppress(QuoteError):
            return _with_mark(column, "point" if mark == "comma" else "comma")
        raise error


def _with_mark(column: Cells, mark: str) -> np.ndarray:
    table = dict.fromkeys(map(ord, _SPACES + ("," if mark == "point" else ".")))
    table |= {ord(","): "."} if mark == "comma" else {}  # type: ignore[dict-item]

    def parse(cell: Any) -> float:
        if isinstance(cell, str):
            if not _NUMBER[mark].fullmatch(cell) and not _NUMBER[mark].fullmatch(cell := _bare(cell)):
                raise ValueError
            cell = cell.translate(table)
        if isinstance(cell, bool) or abs(value := float(cell)) == np.inf:
            raise ValueError
        return value

    if mark == "comma":
        return column.convert(parse, "a number with a decimal comma", np.nan, float)
    if column.is_plain():
        return np.where(column.values == "", "nan", column.values).astype(float)
    return column.convert(parse, "a number", np.nan, float)


def tenor_years(column: Cells) -> np.ndarray:
    def parse(cell: Any) -> float:
        if not (match := _TENOR.fullmatch(cell)):
            raise ValueError
        return float(match[1].replace(",", ".")) * _YEARS[match[2]]

    return column.convert(parse, "a tenor such as 3M", np.nan, float)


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


def to_dates(column: Cells, order: str, utc: bool = False) -> np.ndarray:
    if column.is_plain() and all(
        len(cell) in _EPOCH_DIGITS and cell.isdigit() and cell < "7" for cell in column.values
    ):
        # Each row may have a time of its own. Its first ten digits are the seconds since 1970.
        return np.array([int(cell[:10]) for cell in column.values]).astype("datetime64[s]")
    return column.convert(
        lambda cell: parse_date(cell, order, utc), "a date", np.datetime64("NaT", "s"), "datetime64[s]"
    )


@functools.lru_cache(maxsize=2**15, typed=True)
def parse_date(cell: Any, order: str, utc: bool = False) -> np.datetime64:
    """The date and time on the clock that the cell uses, or in UTC."""
    if is_number(cell):
        stamp = _numeric_date(float(_ungrouped(cell).replace(",", ".")))
    elif isinstance(cell, str) and (match := _SHORT_DATE.match(cell)):
        fields = dict(zip(order, map(int, (match[1], match[3], match[4])), strict=True))
        year = fields["y"] + (0 if fields["y"] > 99 else 2000 if fields["y"] < 70 else 1900)
        stamp = _text_date(f"{datetime.date(year, fields['m'], fields['d'])} {match[5].strip(', ')}")
    elif is_date(cell):
        stamp = _text_date(cell) if isinstance(cell, str) else pd.Timestamp(cell)
    else:
        raise ValueError
    if not 1950 < stamp.year < 2200:
        raise ValueError
    return np.datetime64(stamp.tz_convert(None) if utc and stamp.tz else stamp.tz_localize(None), "s")


def _text_date(text: str) -> pd.Timestamp:
    text = re.sub(r"\b(e[sd]?t|c[sd]?t|p[sd]?t|ces?t|ist|bst)$|@", "", text).upper()
    # In 17-Mar-23 and 17MAR23 the day comes first.
    return pd.Timestamp(re.sub(r"^(\d{1,2})[- ]?([A-Z]{3,})[- ]?(\d\d)\b", r"\2 \1 20\3", text).strip())


def _numeric_date(value: float) -> pd.Timestamp:
    """YYYYMMDD, a spreadsheet's day number, or time since 1970 in seconds down to nanoseconds."""
    if 19500101 <= value <= 21991231:
        return pd.Timestamp(datetime.datetime.strptime(str(int(value)), "%Y%m%d"))
    if 25000 <= value <= 80000:
        return pd.Timestamp("1899-12-30") + pd.Timedelta(seconds=round(value * 86400))
    if value < 3e8:
        raise ValueError
    while value > 1e10:
        value /= 1000
    return pd.Timestamp(int(value), unit="s")
