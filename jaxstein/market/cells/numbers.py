"""From cells to numbers, however people spell them.

pandas and Babel drop a grouping mark wherever it stands, so they read 1,5 as 15. Babel's strict mode refuses 1,23,456.
"""

import contextlib
import numbers
import re
from typing import Any

import numpy as np

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.text import Note
from jaxstein.market.settings import QuoteError, ReadSettings

_SPACES = " '’"
_CURRENCY = re.compile(r"[$€£¥₹]|\b(usd|eur|gbp|inr|chf|jpy)\b")
_NUMBER = {
    name: re.compile(rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{2,3}})*[{group}{_SPACES}]\d{{3}})"
                     rf"([{mark}]\d*)?(e[+-]?\d+)?")
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}  # fmt: skip
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?) ?(d|w|m|y)(?:ays?|eeks?|k|onths?|o|ears?|r)?")
_YEARS = {"d": 1 / DAYS_A_YEAR, "w": 7 / DAYS_A_YEAR, "m": 1 / 12, "y": 1.0}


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


def decimal_mark(columns: list[Cells], delimiter: str, settings: ReadSettings, note: Note) -> str:
    """The mark that most of the first telling numbers need. A number that disagrees fails later, by line."""
    if settings.decimal:
        return settings.decimal
    if delimiter == "," and all(column.is_plain() for column in columns):
        return "point"
    votes, doubtful = {"point": 0, "comma": 0}, None
    for column in columns:
        telling = 0
        for cell in column.distinct():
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


def numbers_if_any(column: Cells, mark: str = "point") -> np.ndarray | None:
    """For a column that is only evidence, and so must not stop the reading."""
    try:
        return to_numbers(column, mark)
    except QuoteError:
        return None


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
        return np.where(column.uniques == "", "nan", column.uniques).astype(float)[column.codes]
    return column.convert(parse, "a number", np.nan, float)


def tenor_years(column: Cells) -> np.ndarray:
    def parse(cell: Any) -> float:
        if not (match := _TENOR.fullmatch(cell)):
            raise ValueError
        return float(match[1].replace(",", ".")) * _YEARS[match[2]]

    return column.convert(parse, "a tenor such as 3M", np.nan, float)
