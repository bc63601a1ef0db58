"""From rows in any layout to columns by meaning, with one entry per option."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxstein.market.cells.column import Cells, clean
from jaxstein.market.cells.dates import is_date
from jaxstein.market.cells.json_records import PATH
from jaxstein.market.cells.numbers import is_number
from jaxstein.market.cells.sources import Sheet
from jaxstein.market.cells.text import Note, Row
from jaxstein.market.columns import SIDES, TIMES, VALUES, Column, normalise
from jaxstein.market.meaning.body import Body
from jaxstein.market.meaning.headers import STRIKES, Header, find_header, is_blank
from jaxstein.market.other_layouts import refuse_other_layouts
from jaxstein.market.settings import QuoteError, ReadSettings

_SAMPLE = 20  # rows

Kind = Callable[[Any], bool]
Reader = Callable[[list[int]], dict[int, Cells]]


class Table(NamedTuple):
    cells: dict[str, Cells]  # by meaning
    origins: dict[str, list[str]]  # the headers that each meaning came from, where it has one for each side
    header: list[Any]
    title: list[list[Any]]  # the rows above the header
    delimiter: str
    columns: list[Column]  # all that have a meaning
    unused: list[str]
    others: Callable[..., list[Cells]]  # reads the other columns, or those that may hold a `Kind`
    labels: list[Cells]  # what stands over each row: its section, its keys in JSON, the sheet's name
    consulted: set[str]  # filled in by the reader: which of the prices, volatilities and volumes it took
    named: Callable[[str], Cells]  # reads any column by its header


def read_table(sheet: Sheet, settings: ReadSettings, note: Note, quoted: bool = True) -> Table:
    """`quoted` is false for a list of contracts, which needs no prices or volatilities."""
    ignored = set(settings.ignore_columns)
    header, title = find_header(sheet.readings, settings, quoted, ignored, note)
    found = {normalise(name) or name for name in header.cells}
    for meaning, name in settings.columns.items():
        if (normalise(name) or name) not in found:
            raise QuoteError(f"no column {name!r}, which is given for {meaning}")

    def rows() -> Iterator[Row]:
        return itertools.islice(sheet.readings[header.reading](), header.number + 1, None)

    body = Body(header, title, sheet.line_word, rows)
    sides = {} if header.grid else _sides(header, title, note)
    read = functools.partial(body.read, note=note, fills=quoted)
    cells = _from_grid(header, read, body, note) if header.grid else _stack_sides(sides, read)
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
    def others(kind: Kind | None = None) -> list[Cells]:
        top = (
            [cells for _, cells in itertools.islice(rows(), _SAMPLE) if len(cells) - cells.count("") > 2]
            if kind
            else []
        )
        wanted = [
            i for i in spare if kind is None or _may_hold(kind, [cells[i] for cells in top if len(cells) > i])
        ]
        if not wanted:
            return []
        return list(Body(header, title, sheet.line_word, rows).read(wanted, lambda _: None, False).values())

    def named(name: str) -> Cells:
        place = [str(cell).strip() for cell in header.cells].index(name)
        return (
            Body(header, title, sheet.line_word, rows).read([place], lambda _: None, False)[place].at(lines)
        )

    lines = row_lines(cells)
    sheet_names = Cells("sheet", np.array([sheet.name], object), np.zeros(len(lines), np.int32), lines)
    labels = [body.sections_over(lines), sheet_names]
    if PATH in header.cells:
        labels.append(named(PATH)._replace(name="keys"))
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
        named,
    )


def _may_hold(kind: Kind, cells: list[Any]) -> bool:
    """A few rows spare reading a column of something else."""
    filled = [cell for cell in map(clean, cells) if cell is not None]
    return not filled or any(map(kind, filled))


def row_lines(cells: dict[str, Cells]) -> np.ndarray:
    """A grid's header is a column too, but its cells all have one line."""
    return (cells.get("implied_vol") or next(iter(cells.values()))).lines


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
    by_side = {side: _best([column for column in columns if column.side == side]) for side in SIDES}
    for best in by_side.values():
        for meaning, same in best.items():
            if meaning in VALUES and len({column.name for column in same}) > 1:
                refuse_other_layouts([[column.name for column in same]])
    sided = {side: {meaning: same[0] for meaning, same in best.items()} for side, best in by_side.items()}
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
    line_numbers = next(iter(data.values())).lines
    lines = np.tile(line_numbers, len(sides))
    stacked = {
        meaning: Cells.joined([data[side[meaning].position] for side in sides.values()], lines)
        for meaning in set.intersection(*map(set, sides.values()))
    }
    if None not in sides:
        codes = np.repeat(np.arange(len(sides), dtype=np.int32), len(line_numbers))
        stacked["type"] = Cells("type", np.array(list(sides), object), codes, lines)
    return stacked


def _from_grid(header: Header, read: Reader, body: Body, note: Note) -> dict[str, Cells]:
    shared = {meaning: same[0].position for meaning, same in _best(header.columns).items()}
    # A corner that says "moneyness" names the header, if maturities run down below it.
    axis = next((name for name in ("moneyness", "log_moneyness") if name in shared), "strike")
    if axis != "strike" and all(
        is_number(clean(header.cells[i])) and not is_date(header.cells[i]) for i in header.grid
    ):
        del shared[axis]
    if not shared.keys() & {*STRIKES, *TIMES}:
        note("guess: the grid's first column holds maturities, and its header strikes")
        shared["maturity"] = 0
    for position in set(range(header.grid[0], header.grid[-1])) - {*header.grid, *shared.values()}:
        raise QuoteError(
            f"the grid's column {position + 1} is headed {header.cells[position]!r}, unlike its neighbours"
        )
    data = read([*shared.values(), *header.grid])
    count, rows = len(header.grid), len(data[header.grid[0]].lines)
    lines = np.repeat(data[header.grid[0]].lines, count)
    cells = {meaning: data[position].at(lines) for meaning, position in shared.items()}
    labels = np.tile(np.array([header.cells[position] for position in header.grid], object), rows)
    cells["maturity" if shared.keys() & STRIKES else axis] = Cells.of(
        "header", labels, np.full(len(labels), header.number + 1)
    )
    if "spot" not in cells and (spots := body.spots_over(lines)):
        cells["spot"] = spots
    by_column = Cells.joined([data[position] for position in header.grid], lines)
    by_row = by_column.codes.reshape(count, rows).T.ravel()
    return cells | {"implied_vol": by_column._replace(name="of the grid", codes=by_row)}
