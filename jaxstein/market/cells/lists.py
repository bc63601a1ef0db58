"""Short lists under a header, such as targets and dividends."""

import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxstein.market.cells.column import Cells, clean
from jaxstein.market.cells.dates import is_date
from jaxstein.market.cells.sources import Sheet
from jaxstein.market.cells.text import HEADER_SEARCH_ROWS, Note, Row
from jaxstein.market.settings import QuoteError

# From a row to the place of each meaning in it. Empty unless the row is the header.
Placer = Callable[[list[Any]], dict[str, int]]


class Listing(NamedTuple):
    delimiter: str
    cells: dict[str, Cells]  # by meaning
    others: list[Cells]


def first_list(sheets: list[Sheet], places_in: Placer, needs: str, note: Note) -> Listing:
    """`needs` tells a user which columns make a header."""
    for sheet in sheets:
        for delimiter, reading in sheet.readings.items():
            rows = reading()
            for _, header in itertools.islice(rows, HEADER_SEARCH_ROWS):
                if places := places_in(header):
                    if unused := [repr(other.name) for other in sheets if other is not sheet]:
                        note(f"warning: sheets not used: {', '.join(unused)}")
                    columns = _by_column(header, [row for row in rows if _is_entry(row[1])])
                    others = [
                        each for i, each in enumerate(columns) if each.name and i not in places.values()
                    ]
                    return Listing(delimiter, {meaning: columns[i] for meaning, i in places.items()}, others)
    raise QuoteError(f"it needs a header, with {needs}")


def _is_entry(cells: list[Any]) -> bool:
    """And not a row that is empty, or one of units or totals. A company's name may begin as a total does."""
    filled = [cell for cell in map(clean, cells) if cell is not None]
    text = " ".join(map(str, filled))
    is_total = text.startswith(("total", "sum ")) and not any(map(is_date, filled))
    return bool(re.search(r"\d", text)) and not is_total


def _by_column(header: list[Any], rows: list[Row]) -> list[Cells]:
    if not rows:
        raise QuoteError("it has no rows")
    for line, cells in rows:
        if any(clean(cell) is not None for cell in cells[len(header) :]):
            raise QuoteError(f"line {line} has more cells than the header")
    lines, table = np.array([line for line, _ in rows]), [cells + [None] * len(header) for _, cells in rows]
    return [
        Cells.of(str(name or "").strip(), np.array([cells[place] for cells in table], object), lines)
        for place, name in enumerate(header)
    ]
