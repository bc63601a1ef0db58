"""Finding a sheet's header, and what each column means by its name or its first values."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from jaxstein.market import vendors
from jaxstein.market.cells.column import clean
from jaxstein.market.cells.dates import is_date
from jaxstein.market.cells.numbers import is_number, is_tenor
from jaxstein.market.cells.text import HEADER_SEARCH_ROWS, Note, Readings
from jaxstein.market.columns import TIMES, VALUES, Column, recognise
from jaxstein.market.other_layouts import refuse_other_layouts
from jaxstein.market.settings import NoTable, QuoteError, ReadSettings

STRIKES = {"strike", "moneyness", "log_moneyness"}
# At most so many columns are known by their values alone.
_FOUND_BY_VALUES = 2
_INSTRUMENTS = re.compile(r"(opt|fut)\w*")


class Header(NamedTuple):
    """A row that may be the header."""

    reading: str
    number: int
    cells: list[Any]
    columns: list[Column]
    grid: list[int]  # the positions of a grid's values, which are named by strike or by maturity

    @property
    def meanings(self) -> set[str]:
        return {column.meaning for column in self.columns}

    def lacks(self, quoted: bool) -> str | None:
        if self.grid and quoted:
            return None
        if not self.meanings & {*STRIKES, "symbol"}:
            by_strike = sum(is_number(clean(cell)) for cell in self.cells) > 2 and self.columns
            return "no maturity, days or expiry column" if by_strike else "no strike column"
        return (
            None
            if self.meanings & set(VALUES) or not quoted
            else "no implied_vol, bid and ask, or price column"
        )


def find_header(
    readings: Readings, settings: ReadSettings, quoted: bool, ignored: Collection[str], note: Note
) -> tuple[Header, list[list[Any]]]:
    tops, failure = {}, None
    for reading, read_rows in readings.items():
        try:
            tops[reading] = [cells for _, cells in itertools.islice(read_rows(), HEADER_SEARCH_ROWS)]
        except QuoteError as error:
            failure = failure or error
    candidates, most = [], 0
    for reading, rows in tops.items():
        for number, cells in enumerate(rows):
            # Most rows are quotes, or split at the wrong delimiter, and cannot beat a header that has been found.
            if most and (
                len(cells) <= most or len(recognise(cells, settings.columns)) + _FOUND_BY_VALUES <= most
            ):
                continue
            if not is_blank(cells):
                candidates.append(
                    header := _candidate(reading, number, cells, settings, rows[number + 1 :], ignored)
                )
                most = most if header.lacks(quoted) else max(most, len(header.columns))
    # A header over two rows names its values in the lower one, and may leave the rest to the upper.
    candidates += [
        _candidate(
            reading,
            number,
            _filled(cells, tops[reading][number - 1]),
            settings,
            tops[reading][number + 1 :],
            ignored,
        )
        for reading, number, cells, columns, _ in candidates
        if number
        and sum(column.meaning in VALUES for column in columns) > 1
        and any(is_blank([x]) for x in cells)
    ]
    best = max(candidates, key=lambda header: len(header.columns), default=None)
    # Any row of numbers looks like the header of a grid, so that is the last resort.
    named = best is not None and len(best.columns) >= 2
    usable = [header for header in candidates if not header.lacks(quoted) and (header.columns or not named)]
    if not usable:
        if failure or best is None:
            raise failure or NoTable("the file is empty")
        refuse_other_layouts([each.cells for each in candidates])
        names = ", ".join(str(cell).strip()[:24] for cell in best.cells[:30])
        raise NoTable(
            f"{best.lacks(quoted)} among {names!r}; --column MEANING=HEADER or [quotes.columns] names it"
        )
    header = max(usable, key=lambda header: len(header.columns))
    if header.grid and len(header.columns) < 2:
        refuse_other_layouts(tops[header.reading])
    if _is_one_cell_left(header.cells, below := tops[header.reading][header.number + 1 :]):
        note(
            "the header lacks the empty first cell that every row has, so its names are moved one cell to the right"
        )
        header = _candidate(header.reading, header.number, ["", *header.cells], settings, below, ignored)
    return header, tops[header.reading][: header.number]


def _is_one_cell_left(names: list[Any], below: list[list[Any]]) -> bool:
    """Has the first name nothing under it, while the cells after the last name are filled?"""
    if is_blank(names[:1]) or not all(is_blank(row[:1]) or filled_width(row) <= 2 for row in below):
        return False
    widths = [width for width in map(filled_width, below) if width > 2]
    return 2 * widths.count(filled_width(names) + 1) > len(widths)


def filled_width(cells: list[Any]) -> int:
    return next((i for i in range(len(cells), 0, -1) if not is_blank(cells[i - 1 : i])), 0)


def _filled(cells: list[Any], above: list[Any]) -> list[Any]:
    return [
        upper if is_blank([cell]) else cell
        for cell, upper in itertools.zip_longest(cells, above, fillvalue="")
    ]


def _candidate(
    reading: str,
    number: int,
    cells: list[Any],
    settings: ReadSettings,
    below: list[list[Any]],
    ignored: Collection[str],
) -> Header:
    columns = [column for column in recognise(cells, settings.columns) if column.name not in ignored]
    if any(column.meaning in VALUES for column in columns) or len(columns) > 1:
        columns = _by_values(cells, columns, below)
    header = Header(reading, number, cells, columns, [])
    if header.meanings & set(VALUES):
        return header
    labels = [clean(cell) for cell in cells]
    by_strike = bool(STRIKES & header.meanings)
    grid = [i for i, x in enumerate(labels) if is_number(x) or (by_strike and (is_tenor(x) or is_date(x)))]
    # With no named axis, the corner must be the only cell that is not a strike.
    corner = (
        len(grid) >= 3
        and grid == list(range(1, len(grid) + 1))
        and not (is_date(labels[0]) or is_tenor(labels[0]))
    )
    named = by_strike != bool(header.meanings & set(TIMES))
    return header._replace(grid=grid) if len(grid) >= 2 and (named or corner) else header


def _by_values(cells: list[Any], columns: list[Column], below: list[list[Any]]) -> list[Column]:
    """Names mislead on symbols: a "ticker" may hold options' symbols, and a "symbol" the underlying's."""
    named, found = {column.position: column for column in columns}, []
    for position, name in enumerate(cells):
        column = named.get(position, Column(position, str(name).strip(), "", None, 50))
        if column.meaning not in ("", "symbol", "underlying", "series", "last_trade"):
            found.append(column)
            continue
        sample = [
            x
            for row in below
            if len(row) > position and (x := clean(row[position])) is not None and row[position] != name
        ]
        if column.rank >= 0 and column.meaning in ("", "symbol", "underlying", "series") and sample:
            if 2 * sum(isinstance(x, str) and vendors.decode(x) is not None for x in sample) > len(sample):
                column = column._replace(
                    meaning="symbol", rank=column.rank + 50 * (column.meaning != "symbol")
                )
            elif column.key == "underlying" and all(map(is_number, sample)):
                column = column._replace(meaning="spot", rank=50)
            elif column.meaning == "symbol" and all(_INSTRUMENTS.fullmatch(str(x)) for x in sample):
                column = column._replace(meaning="instrument")
            elif column.meaning == "symbol" and column.side and all(map(is_number, sample)):
                column = column._replace(meaning="price")
            elif column.meaning == "symbol" and column.side is None and _are_tickers(sample):
                meaning = "series" if "root" in column.key else "underlying"
                column = column._replace(meaning=meaning, rank=column.rank + 50)
        if column.key == "lasttrade" and column.rank >= 0 and not any(map(is_date, sample)):
            column = column._replace(meaning="price", rank=50)
        if column.meaning:
            found.append(column)
    # Of unnamed columns of symbols, one is enough, or one for each side.
    sided = (
        len([column for column in found if column.meaning in ("bid", "price") and column.side is None]) > 1
    )
    symbols = [
        column for column in found if column.meaning == "symbol" and column.rank >= 50 and column.side is None
    ]
    return [column for column in found if column not in symbols[1 + sided :]]


def _are_tickers(sample: list[Any]) -> bool:
    """By their look, or because they repeat from row to row, as an option's own symbol cannot."""
    plain = all(re.fullmatch(r"[\^$._]?[a-z][a-z&./_-]*\d{0,2}( [a-z]+){0,2}", str(x)) for x in sample)
    return plain or (
        3 * len(set(sample)) <= len(sample) and not any(re.search(r"\d{5}|\d[cp]e?$", str(x)) for x in sample)
    )


def is_blank(cells: Sequence[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip(" \t\xa0\x1a\ufeff") for cell in cells)
