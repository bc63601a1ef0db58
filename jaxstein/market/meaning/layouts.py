"""From rows in any layout to columns by meaning, with one entry per option."""

import functools
import itertools
import operator
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxstein.market.cells.json_records import PATH
from jaxstein.market.cells.sources import Sheet
from jaxstein.market.cells.text import Note, Row
from jaxstein.market.cells.values import Cells, clean, is_date, is_number
from jaxstein.market.columns import SIDES, TIMES, VALUES, Column, normalise
from jaxstein.market.meaning.headers import STRIKES, Header, find_header, is_blank
from jaxstein.market.settings import QuoteError, ReadSettings

_REMARK = re.compile(r"\s*(# |(grand )?tot(als?)?:?\s*$)", re.IGNORECASE)
# A quick look at a row's first cell, which a blank row and a remark both pass.
_MAY_BE_NO_QUOTE = re.compile(r"$|[\WgGtT]")

Reader = Callable[[list[int]], dict[int, Cells]]


class Table(NamedTuple):
    cells: dict[str, Cells]  # by meaning
    origins: dict[str, list[str]]  # the headers that each meaning came from, where it has one for each side
    header: list[Any]
    title: list[list[Any]]  # the rows above the header
    delimiter: str
    columns: list[Column]  # all that have a meaning
    unused: list[str]
    others: Callable[[], list[Cells]]  # reads the other columns
    labels: list[Cells]  # what stands over each row: its section, its keys in JSON, the sheet's name
    consulted: set[str]  # filled in by the reader: which of the prices, volatilities and volumes it took


def read_table(
    sheet: Sheet, settings: ReadSettings, note: Note, quoted: bool = True, ignored: Collection[str] = ()
) -> Table:
    """`quoted` is false for a list of contracts, which needs no prices or volatilities."""
    ignored = {*ignored, *settings.ignore_columns}
    header, title = find_header(sheet.readings, settings, quoted, ignored)
    found = {normalise(name) or name for name in header.cells}
    for meaning, name in settings.columns.items():
        if (normalise(name) or name) not in found:
            raise QuoteError(f"no column {name!r}, which is given for {meaning}")

    def rows() -> Iterator[Row]:
        return itertools.islice(sheet.readings[header.reading](), header.number + 1, None)

    # The first section's row may stand above the header.
    sections = [(-1, str(row[0])) for row in title[-2:] if row and is_blank(row[1:])][-1:] or [(-1, "")]
    reader = functools.partial(_read_columns, header, note=note, sections=sections)
    sides = {} if header.grid else _sides(header, title, note)
    if header.grid:
        cells = _from_grid(header, functools.partial(reader, rows=rows()), note)
    else:
        cells = _stack_sides(sides, functools.partial(reader, rows=rows()))
    # A second column of volatilities is as good as unnamed.
    rivals = {
        c.position
        for c in header.columns
        if c.meaning == "implied_vol" and all(c not in side.values() for side in sides.values())
    }
    taken = {*header.grid, *(column.position for column in header.columns)} - rivals | (
        {0} if header.grid else set()
    )
    spare = [
        i
        for i, name in enumerate(header.cells)
        if i not in taken and not is_blank([name]) and str(name).strip() not in ignored
    ]

    @functools.cache
    def others() -> list[Cells]:
        return list(_read_columns(header, spare, rows(), lambda _: None, []).values()) if spare else []

    if len(sections) > 1 and is_date(clean(sections[1][1])):
        sections[0] = next(
            ((-1, text) for row in title[:-3:-1] if (text := _section_text(row, header))), sections[0]
        )
    lines, (starts, texts) = row_lines(cells), zip(*sections, strict=True)
    over = (
        np.array(texts, object)[np.searchsorted(starts, lines) - 1]
        if len(sections) > 1
        else np.full(len(lines), "", object)
    )
    labels = [Cells("section", over, lines), Cells("sheet", np.full(len(lines), sheet.name, object), lines)]
    if PATH in header.cells:
        paths = next(column for column in others() if column.name == PATH)
        labels.append(Cells("keys", paths.values[np.searchsorted(paths.lines, lines)], lines))
    used = {column.name for column in cells.values()} | {PATH}
    by_sides = {
        column.name for side in sides.values() for meaning, column in side.items() if meaning in cells
    }
    unused = [
        str(name).strip()
        for i, name in enumerate(header.cells)
        if i not in header.grid and str(name).strip() not in used | by_sides | {""}
    ]
    return Table(
        cells,
        {
            meaning: list(dict.fromkeys(side[meaning].name for side in sides.values() if meaning in side))
            for meaning in cells
        },
        header.cells,
        title,
        header.reading,
        header.columns,
        list(dict.fromkeys(unused)),
        others,
        labels,
        set(),
    )


def row_lines(cells: dict[str, Cells]) -> np.ndarray:
    """A grid's header is a column too, but its cells all have one line."""
    return (cells.get("implied_vol") or next(iter(cells.values()))).lines


def _section_text(cells: list[Any], header: Header) -> str:
    """Of a row that stands over others: one cell, or a label and a date. Else empty."""
    texts = [cell for cell in cells if not is_blank([cell])]
    if len(texts) == 2 and len(header.cells) > 3:
        label, value = map(clean, texts)
        return str(texts[1]) if is_date(value) and not re.search(r"\d", str(label)) else ""
    return str(texts[0]) if len(texts) == 1 else ""


def _read_columns(
    header: Header, positions: list[int], rows: Iterator[Row], note: Note, sections: list[tuple[int, str]]
) -> dict[int, Cells]:
    """Adds each line of text to `sections`."""
    width = max(i for i, cell in enumerate(header.cells) if not is_blank([cell])) + 1
    pick, kept, lines, skipped = operator.itemgetter(*positions, 0), [], [], []
    for line, cells in rows:
        if len(cells) > len(header.cells) and not is_blank(cells[len(header.cells) :]):
            raise QuoteError(f"line {line} has {len(cells)} cells, but the header has {width}")
        filled = len(cells) - cells.count("")
        is_section = filled < 3 and (filled < 2 or _section_text(cells, header))
        if is_section or (
            _MAY_BE_NO_QUOTE.match(str(cells[0])) and (is_blank(cells) or _REMARK.match(str(cells[0])))
        ):
            if not is_blank(cells):
                skipped.append(line)
                if not _REMARK.match(str(cells[0])):
                    sections.append((line, _section_text(cells, header)))
        elif cells[1:width] != header.cells[1:width]:
            if header.grid and cells[0] == header.cells[0] != "":
                raise QuoteError(
                    f"line {line} begins a table with other columns: give each table a sheet or a file"
                )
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


def _sides(header: Header, title: list[list[Any]], note: Note) -> dict[str | None, dict[str, Column]]:
    """The column for each meaning: once, or once for calls and once for puts."""
    columns = header.columns
    if header.meanings & {"bid", "price"}:
        # Beside prices, "Vol" is the volume.
        columns = [
            c._replace(meaning="volume", rank=50) if c.key == "vol" and c.rank >= 0 else c for c in columns
        ]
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
    for meaning in repeated.keys() - {"volume"}:
        names = " and ".join(repr(column.name) for column in repeated[meaning])
        raise QuoteError(f"the {meaning} appears more than once, as {names}: remove or rename one")
    quoted = [side for side in SIDES if sided[side].keys() & set(VALUES)]
    if len(quoted) == 2 or (quoted and not shared.keys() & set(VALUES)):
        return {side: shared | sided[side] for side in quoted}
    return {None: shared}


def _stack_sides(sides: dict[str | None, dict[str, Column]], read: Reader) -> dict[str, Cells]:
    data = read(sorted({c.position for side in sides.values() for c in side.values()}))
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


def _from_grid(header: Header, read: Reader, note: Note) -> dict[str, Cells]:
    shared = {meaning: same[0].position for meaning, same in _best(header.columns).items()}
    # A corner that says "moneyness" names the header, if maturities run down below it.
    axis = next((name for name in ("moneyness", "log_moneyness") if name in shared), "strike")
    if axis != "strike" and all(
        is_number(clean(header.cells[i])) and not is_date(header.cells[i]) for i in header.grid
    ):
        del shared[axis]
    if not shared.keys() & {*STRIKES, *TIMES}:
        note("took the grid's first column for maturities and its header for strikes")
        shared["maturity"] = 0
    for position in set(range(header.grid[0], header.grid[-1])) - {*header.grid, *shared.values()}:
        raise QuoteError(
            f"the grid's column {position + 1} is headed {header.cells[position]!r}, unlike its neighbours"
        )
    data = read([*shared.values(), *header.grid])
    count, lines = len(header.grid), data[header.grid[0]].lines
    repeated_lines = np.repeat(lines, count)
    cells = {
        m: Cells(data[p].name, np.repeat(data[p].values, count), repeated_lines) for m, p in shared.items()
    }
    labels = np.tile(np.array([header.cells[position] for position in header.grid], object), len(lines))
    cells["maturity" if shared.keys() & STRIKES else axis] = Cells(
        "header", labels, np.full(len(labels), header.number + 1)
    )
    values = np.stack([data[position].values for position in header.grid], axis=1).ravel()
    return cells | {"implied_vol": Cells("of the grid", values, repeated_lines)}
