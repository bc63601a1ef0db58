"""The rows below a header: quotes, and between them remarks and the headings of sections."""

import array
import itertools
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxstein.market.cells.column import Cells, clean
from jaxstein.market.cells.dates import is_date
from jaxstein.market.cells.numbers import is_number
from jaxstein.market.cells.text import ROWS_AT_ONCE, Note, Row
from jaxstein.market.columns import TIMES
from jaxstein.market.meaning.headers import Header, filled_width, is_blank
from jaxstein.market.settings import QuoteError

_REMARK = re.compile(r"\s*(# |(grand )?tot(als?)?:?\s*$)", re.IGNORECASE)
# A quick look at a row's first cell, which a blank row and a remark both pass.
_MAY_BE_NO_QUOTE = re.compile(r"$|[\WgGtT]")
_FOOTER = re.compile(
    r"\s*(©|((data |prices |quotes )?as of|downloaded|generated|exported|(last )?updated|copyright)\b|source:)",
    re.IGNORECASE,
)
_SPOT_LABEL = re.compile(r"[a-z. ]*\b(spot|underlying|index (level|price))\b[a-z. ]*:?")
# What a spreadsheet may give only in the first row that it holds for, and the meanings whose change ends that.
_OF_A_DATE = "quote_date", "underlying"
_HOLDS_FOR = {
    **dict.fromkeys(_OF_A_DATE, ()),
    **dict.fromkeys((*TIMES, "spot", "rate", "dividend"), _OF_A_DATE),
    **dict.fromkeys(("forward", "discount"), (*_OF_A_DATE, *TIMES)),
}


class Body:
    def __init__(
        self, header: Header, title: list[list[Any]], line_word: str, rows: Callable[[], Iterator[Row]]
    ) -> None:
        self.header, self.title, self.line_word, self.rows = header, title, line_word, rows
        # By their lines. Reading fills them in.
        self.sections: dict[int, str] = {}
        self.spots: dict[int, Any] = {}
        if spots := list(filter(None, map(self._spot, title))):
            self.spots[-1] = spots[-1]

    def read(self, positions: list[int], note: Note, fills: bool) -> dict[int, Cells]:
        """With `fills`, a fact that is given once is copied down to the rows that it holds for."""
        lines, pieces = array.array("i"), []
        quotes = map(operator.itemgetter(*positions, 0), self._quotes(lines, note))
        while rows := list(itertools.islice(quotes, ROWS_AT_ONCE)):
            table = np.fromiter(itertools.chain.from_iterable(rows), object).reshape(len(rows), -1)
            pieces.append([Cells.of("", column, np.zeros(0)) for column in table.T[:-1]])
        if not pieces:
            raise QuoteError("the table is empty: it has a header but no rows")
        numbers, columns = np.array(lines), {}
        for position, parts in zip(positions, zip(*pieces, strict=True), strict=True):
            name = str(self.header.cells[position]).strip()
            columns[position] = Cells.joined(parts, numbers)._replace(
                name=name, lines=numbers, line_word=self.line_word
            )
        return self._filled_down(columns, note) if fills else columns

    def _quotes(self, lines: "array.array[int]", note: Note) -> Iterator[list[Any]]:
        """Adds the number of each to `lines`."""
        names, skipped = self.header.cells, []
        width, usual = filled_width(names), None
        # A repeated header may begin with a heading of its own.
        own = slice(min(1, width - 1), width)
        may_hurry = width > 2 and not self.header.grid
        for line, cells in self.rows():
            # Most rows begin as the last quote did, and need no closer look.
            if len(cells) == len(names) and str(cells[0]) == usual and names[1] != cells[1] != "" != cells[2]:
                lines.append(line)
                yield cells
                continue
            if len(cells) > len(names) and not is_blank(cells[len(names) :]):
                raise QuoteError(f"line {line} has {len(cells)} cells, but the header has {width}")
            filled = len(cells) - cells.count("")
            if self.header.grid and cells and (spot := self._spot(cells)):
                self.spots[line] = spot
            elif _MAY_BE_NO_QUOTE.match(first := str(cells[0] if cells else "")) and (
                is_blank(cells) or _REMARK.match(first)
            ):
                skipped += [] if is_blank(cells) else [line]
            elif filled < min(2, width) or (filled == 2 and self._heading(cells)):
                skipped.append(line)
                self.sections[line] = self._heading(cells)
            elif filled < width and _is_footer(cells):
                skipped.append(line)
            elif cells[own] != names[own]:
                if self.header.grid and cells[0] == names[0] != "":
                    raise QuoteError(
                        f"line {line} begins a table with other columns: give each table a sheet or a file"
                    )
                lines.append(line)
                usual = first if may_hurry and first else None
                yield cells if len(cells) >= width else cells + [""] * width
        if skipped:
            note(f"skipped {len(skipped)} line(s) of text, the first at line {skipped[0]}")

    def _heading(self, cells: list[Any]) -> str:
        """Of a row that stands over others: one cell, or a label and a date. Else empty."""
        texts = [cell for cell in cells if not is_blank([cell])]
        if len(texts) == 2 and len(self.header.cells) > 3:
            label, value = map(clean, texts)
            return str(texts[1]) if is_date(value) and not re.search(r"\d", str(label)) else ""
        return str(texts[0]) if len(texts) == 1 else ""

    def _spot(self, cells: list[Any]) -> Any:
        """The number after a label such as "Spot:", or None."""
        is_labelled = len(cells) > 1 and _SPOT_LABEL.fullmatch(str(clean(cells[0])))
        return cells[1] if is_labelled and is_number(clean(cells[1])) else None

    def sections_over(self, lines: np.ndarray) -> Cells:
        # The first section's heading may stand above the header.
        above = [str(row[0]) for row in self.title[-2:] if row and is_blank(row[1:])]
        if is_date(clean(next(iter(self.sections.values()), ""))):
            above += [text for row in self.title[-2:] if (text := self._heading(row))]
        first = above[-1] if above and self.sections else ""
        return self._over(
            "section",
            {-1: first} | {line: text for line, text in self.sections.items() if line < lines.max()},
            lines,
        )

    def spots_over(self, lines: np.ndarray) -> Cells | None:
        return self._over("spot over the grid", {-1: ""} | self.spots, lines) if self.spots else None

    def _over(self, name: str, by_line: dict[int, Any], lines: np.ndarray) -> Cells:
        cells = Cells.of(name, np.array(list(by_line.values()), object), lines, self.line_word)
        return cells._replace(codes=cells.codes[np.searchsorted(list(by_line), lines) - 1])

    def _filled_down(self, columns: dict[int, Cells], note: Note) -> dict[int, Cells]:
        positions = {each.meaning: each.position for each in self.header.columns if each.position in columns}
        for meaning in filter(positions.__contains__, _HOLDS_FOR):
            column = columns[positions[meaning]]
            if "" not in column.uniques.tolist() or not _is_given_once(
                column, is_filled := column.is_filled()
            ):
                continue
            rows = np.arange(len(is_filled))
            source = np.maximum.accumulate(np.where(is_filled, rows, 0))
            for codes in (columns[positions[key]].codes for key in _HOLDS_FOR[meaning] if key in positions):
                source = np.where(codes[source] == codes, source, rows)
            if (source != rows).any():
                note(f"an empty cell of column {column.name!r} takes the value above it")
                columns[positions[meaning]] = column._replace(codes=column.codes[source])
        return columns


def _is_footer(cells: list[Any]) -> bool:
    """Its commas may have split it into cells. A quote may begin alike, but has numbers other than a year."""
    return bool(_FOOTER.match(str(cells[0]))) and all(
        re.fullmatch(r"(19|20)\d\d", str(cell)) for cell in map(clean, cells) if is_number(cell)
    )


def _is_given_once(column: Cells, is_filled: np.ndarray) -> bool:
    """As under merged cells: the first row is filled, most are empty, and no two in a row say the same."""
    repeats = is_filled[1:] & (column.codes[1:] == column.codes[:-1])
    return bool(is_filled[0] and is_filled.mean() <= 0.5 and not repeats.any())
