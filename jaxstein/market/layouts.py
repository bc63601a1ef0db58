"""From rows in any layout to columns by meaning, with one entry per option."""

import itertools
import operator
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxstein.market.cells import Cells, clean, is_date, is_number, is_tenor
from jaxstein.market.columns import SIDES, TIMES, VALUES, Column, normalise, recognise
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.sheets import HEADER_SEARCH_ROWS, Note, Readings, Row

_REMARK = re.compile(r"\s*(# |(grand )?tot(als?)?:?\s*$)", re.IGNORECASE)


class Table(NamedTuple):
    cells: dict[str, Cells]  # by meaning
    header: list[Any]
    title: list[list[Any]]  # the rows above the header
    delimiter: str


class _Header(NamedTuple):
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
        if not self.meanings & {"strike", "symbol"}:
            by_strike = sum(is_number(clean(cell)) for cell in self.cells) > 2 and self.columns
            return "no maturity, days or expiry column" if by_strike else "no strike column"
        return (
            None
            if self.meanings & set(VALUES) or not quoted
            else "no implied_vol, bid and ask, or price column"
        )


def read_table(readings: Readings, settings: ReadSettings, note: Note, quoted: bool = True) -> Table:
    """`quoted` is false for a list of contracts, which needs no prices or volatilities."""
    header, title = _find_header(readings, settings, note, quoted)
    found = {normalise(name) or name for name in header.cells}
    for meaning, name in settings.columns.items():
        if (normalise(name) or name) not in found:
            raise QuoteError(f"no column {name!r}, which the config gives for {meaning}")
    rows = itertools.islice(readings[header.reading](), header.number + 1, None)
    if header.grid:
        cells = _from_grid(header, rows, note)
    else:
        cells = _stack_sides(_sides(header, title, note), header, rows, note)
    return Table(cells, header.cells, title, header.reading)


def _find_header(
    readings: Readings, settings: ReadSettings, note: Note, quoted: bool
) -> tuple[_Header, list[list[Any]]]:
    tops, failure = {}, None
    for reading, rows in readings.items():
        try:
            tops[reading] = [cells for _, cells in itertools.islice(rows(), HEADER_SEARCH_ROWS)]
        except QuoteError as error:
            failure = failure or error
    candidates = [
        _candidate(reading, number, cells, settings)
        for reading, rows in tops.items()
        for number, cells in enumerate(rows)
        if not _is_blank(cells)
    ]
    best = max(candidates, key=lambda header: len(header.columns), default=None)
    # Any row of numbers looks like the header of a grid, so that is the last resort.
    named = best is not None and len(best.columns) >= 2
    usable = [header for header in candidates if not header.lacks(quoted) and (header.columns or not named)]
    if not usable:
        if failure or best is None:
            raise failure or QuoteError("the file is empty")
        names = ", ".join(str(cell).strip()[:24] for cell in best.cells[:30])
        raise QuoteError(f"{best.lacks(quoted)} among {names!r}; a config can name it under [quotes.columns]")
    header = max(usable, key=lambda header: len(header.columns))
    if header.reading.startswith("sheet") and len(readings) > 1:
        note(f"read {header.reading} only")
    return header, tops[header.reading][: header.number]


def _candidate(reading: str, number: int, cells: list[Any], settings: ReadSettings) -> _Header:
    columns = recognise(cells, settings.columns)
    header = _Header(reading, number, cells, columns, [])
    if header.meanings & set(VALUES):
        return header
    labels = [clean(cell) for cell in cells]
    by_strike = "strike" in header.meanings
    grid = [i for i, x in enumerate(labels) if is_number(x) or (by_strike and (is_tenor(x) or is_date(x)))]
    # With no named axis, the corner must be the only cell that is not a strike.
    corner = (
        len(grid) >= 3
        and grid == list(range(1, len(grid) + 1))
        and not (is_date(labels[0]) or is_tenor(labels[0]))
    )
    named = by_strike != bool(header.meanings & set(TIMES))
    return header._replace(grid=grid) if len(grid) >= 2 and (named or corner) else header


def _is_blank(cells: Sequence[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip(" \t\xa0\x1a\ufeff") for cell in cells)


def _read_columns(header: _Header, positions: list[int], rows: Iterator[Row], note: Note) -> dict[int, Cells]:
    width = max(i for i, cell in enumerate(header.cells) if not _is_blank([cell])) + 1
    pick, kept, lines, skipped = operator.itemgetter(*positions, 0), [], [], []
    for line, cells in rows:
        if len(cells) > len(header.cells) and not _is_blank(cells[len(header.cells) :]):
            raise QuoteError(f"line {line} has {len(cells)} cells, but the header has {width}")
        if len(cells) - cells.count("") < 2 or _is_blank(cells) or _REMARK.match(str(cells[0])):
            if not _is_blank(cells):
                skipped.append(line)
        elif cells[1:width] != header.cells[1:width]:
            kept.append(pick(cells if len(cells) >= width else cells + [""] * width))
            lines.append(line)
    if skipped:
        note(f"skipped {len(skipped)} line(s) of text, the first at line {skipped[0]}")
    if not kept:
        raise QuoteError("the table is empty: it has a header but no rows")
    values, numbers = np.array(kept, object), np.array(lines)
    return {p: Cells(str(header.cells[p]).strip(), values[:, i], numbers) for i, p in enumerate(positions)}


def _best(columns: list[Column]) -> dict[str, list[Column]]:
    """For each meaning, the columns with the best name for it."""
    ranks = {c.meaning: c.rank for c in sorted(columns, key=lambda column: -column.rank)}
    return {
        meaning: [c for c in columns if (c.meaning, c.rank) == (meaning, rank)]
        for meaning, rank in ranks.items()
    }


def _sides(header: _Header, title: list[list[Any]], note: Note) -> dict[str | None, dict[str, Column]]:
    """The column for each meaning: once, or once for calls and once for puts."""
    columns = header.columns
    if header.meanings & {"bid", "price"}:
        # Beside prices, "Vol" is the volume.
        columns = [column for column in columns if column.key != "vol" or column.rank < 0]
    plain = _best([column for column in columns if column.side is None])
    sided = {
        side: {m: c[0] for m, c in _best([c for c in columns if c.side == side]).items()} for side in SIDES
    }
    shared = {meaning: same[0] for meaning, same in plain.items()}
    repeated = {meaning: same for meaning, same in plain.items() if len(same) > 1}
    if "type" not in shared and repeated.keys() & {"bid", "price", "implied_vol", "bid_vol"}:
        marks = [
            side
            for row in (*title[-1:], header.cells)
            for x in row
            for side in SIDES
            if normalise(x) in SIDES[side][:2]
        ]
        order = ("put", "call") if marks[:1] == ["put"] else ("call", "put")
        if not marks:
            note("took the left-hand columns for calls and the right-hand ones for puts")
        return {
            side: shared | {meaning: same[i] for meaning, same in repeated.items()} | sided[side]
            for i, side in enumerate(order)
        }
    if repeated:
        raise QuoteError(f"the column {next(iter(repeated.values()))[0].name!r} appears more than once")
    quoted = [side for side in SIDES if sided[side].keys() & set(VALUES)]
    if len(quoted) == 2 or (quoted and not shared.keys() & set(VALUES)):
        return {side: shared | sided[side] for side in quoted}
    return {None: shared}


def _stack_sides(
    sides: dict[str | None, dict[str, Column]], header: _Header, rows: Iterator[Row], note: Note
) -> dict[str, Cells]:
    data = _read_columns(
        header, sorted({c.position for side in sides.values() for c in side.values()}), rows, note
    )
    lines = next(iter(data.values())).lines
    stacked = {}
    for meaning in set.intersection(*map(set, sides.values())):
        parts = [data[side[meaning].position] for side in sides.values()]
        stacked[meaning] = Cells(
            parts[0].name, np.concatenate([p.values for p in parts]), np.tile(lines, len(parts))
        )
    if None not in sides:
        stacked["type"] = Cells(
            "type", np.repeat(np.array(list(sides), object), len(lines)), np.tile(lines, len(sides))
        )
    return stacked


def _from_grid(header: _Header, rows: Iterator[Row], note: Note) -> dict[str, Cells]:
    shared = {meaning: same[0].position for meaning, same in _best(header.columns).items()}
    if not shared.keys() & {"strike", *TIMES}:
        note("took the grid's first column for maturities and its header for strikes")
        shared["maturity"] = 0
    for position in set(range(header.grid[0], header.grid[-1])) - {*header.grid, *shared.values()}:
        raise QuoteError(
            f"the grid's column {position + 1} is headed {header.cells[position]!r}, unlike its neighbours"
        )
    data = _read_columns(header, [*shared.values(), *header.grid], rows, note)
    count, lines = len(header.grid), data[header.grid[0]].lines
    repeated_lines = np.repeat(lines, count)
    cells = {
        m: Cells(data[p].name, np.repeat(data[p].values, count), repeated_lines) for m, p in shared.items()
    }
    labels = np.tile(np.array([header.cells[position] for position in header.grid], object), len(lines))
    cells["maturity" if "strike" in shared else "strike"] = Cells(
        "header", labels, np.full(len(labels), header.number + 1)
    )
    values = np.stack([data[position].values for position in header.grid], axis=1).ravel()
    return cells | {"implied_vol": Cells("of the grid", values, repeated_lines)}
