"""A list of options to price."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.dates import date_order, is_date, to_dates
from jaxstein.market.cells.numbers import decimal_mark, to_numbers
from jaxstein.market.cells.sources import sheets
from jaxstein.market.cells.text import Note
from jaxstein.market.columns import normalise
from jaxstein.market.meaning.instruments import Symbols, decode_symbols, is_side, read_sides
from jaxstein.market.meaning.layouts import Table, read_table
from jaxstein.market.meaning.maturities import (
    has_numeric_maturities,
    sort_time_columns,
    stated_maturity,
    units_a_year,
)
from jaxstein.market.meaning.quantities import decimal_rates
from jaxstein.market.positions import SIGNS, holds_directions, quantities, underlying_of
from jaxstein.market.settings import NoTable, QuoteError, ReadSettings

_AMOUNTS, _RATES = ("strike", "forward", "discount", "spot"), ("rate", "dividend")
# Columns that only contracts have, so that they are not among the names that quotes are read by.
_START = {"start": ("start", "startdate", "starttime", "startdays", "forwardstart")}
_OF_BOOKS = {
    "quantity": ("quantity", "qty", "position"),
    "multiplier": ("multiplier", "mult", "contractmultiplier", "contractsize", "lotsize"),
}
_COLUMN_NAMES = {"is_call": "type", "is_american": "style"}
_SIDE_HEADERS = "side", "direction", "action", "buysell", "bs", "longshort", "position"


def read_contracts(
    path: str | os.PathLike[str], settings: ReadSettings, note: Note, with_quantity: bool = False
) -> tuple[pd.DataFrame, set[str]]:
    """strike and either maturity or expiry, with whatever else the file has that a price depends on.

    Also the names of the settings that applied.
    """
    try:
        table = _without_dashes(_with_own_columns(_first_table(path, settings, note), with_quantity))
        if with_quantity and "quantity" not in table.cells:
            raise QuoteError("a book needs a column quantity, which is negative for options sold")
        columns, used = _columns(table, settings, note)
        frame = pd.DataFrame(columns)
        for name in frame.columns[frame.isna().any()]:
            place = next(iter(table.cells.values())).place(frame[name].isna().to_numpy())
            raise QuoteError(f"{place}: {_COLUMN_NAMES.get(name, name)} is missing")
    except QuoteError as error:
        raise QuoteError(f"{os.fspath(path)}: {error}") from None
    if unused := table.unused + [
        column.name for meaning, column in table.cells.items() if meaning not in used
    ]:
        note(f"warning: columns not used: {', '.join(map(repr, unused))}")
    return frame, _settings_used(table.cells, frame)


def _settings_used(cells: dict[str, Cells], frame: pd.DataFrame) -> set[str]:
    dates = frame.select_dtypes("datetime").columns
    # A start takes the unit of a column of days before the setting's.
    has_bare_start = (
        "start" in cells
        and "start" not in dates
        and "days" not in cells
        and not units_a_year(cells["start"].name)
    )
    applies = {
        "decimal": True,
        "date_order": not dates.empty,
        "maturity_unit": has_numeric_maturities(cells) or has_bare_start,
        "rate_unit": any(name in frame for name in _RATES),
    }
    return set(filter(applies.__getitem__, applies))


def _columns(table: Table, settings: ReadSettings, note: Note) -> tuple[dict[str, Any], set[str]]:
    """Also the meanings that they came from."""
    cells = table.cells
    sort_time_columns(cells)
    time = next((name for name in ("maturity", "days", "expiry") if name in cells), None)
    symbols = decode_symbols(cells["symbol"]) if "symbol" in cells else None
    if symbols is None and (time is None or "strike" not in cells):
        raise QuoteError(
            "contracts need their symbols, or a strike column and a column of maturities in years, of days or of expiries"
        )
    numeric = [cells[name] for name in ("maturity", *_AMOUNTS, *_RATES, *_OF_BOOKS) if name in cells]
    mark = decimal_mark(numeric, table.delimiter, settings, note)
    columns: dict[str, Any] = {}
    for name in filter(cells.__contains__, (*_AMOUNTS, *_RATES)):
        numbers = to_numbers(cells[name], mark)
        columns[name] = decimal_rates(cells[name], numbers, settings, note) if name in _RATES else numbers
    if (maturity := stated_maturity(cells, mark, settings)) is not None:
        columns["maturity"] = maturity
    wanted = ("quote_date",) if maturity is not None else ("quote_date", "expiry")
    if dates := {name: cells[name] for name in wanted if name in cells}:
        order = date_order(list(dates.values()), settings, note)
        columns |= {name: to_dates(column, order) for name, column in dates.items()}
    if "start" in cells:
        columns["start"] = _start(cells, time, mark, settings, note)
    if "type" in cells or symbols is not None:
        columns["is_call"] = read_sides(cells, symbols)
    elif "symbol" in cells:
        raise QuoteError(f"column {cells['symbol'].name!r} holds no known option symbols: add a column type")
    if symbols is not None:
        _add_symbols(columns, symbols, cells["symbol"])
    if "quantity" in cells:
        columns["quantity"] = quantities(cells, mark)
    if underlying := underlying_of(cells, symbols):
        columns["underlying"] = underlying
    if "style" in cells:
        columns["is_american"] = cells["style"].convert(_is_american, "European or American", np.nan, float)
    return columns, {
        *columns,
        str(time),
        "type",
        "style",
        "side",
        "multiplier",
        *(["symbol"] if symbols else []),
    }


def _add_symbols(columns: dict[str, Any], symbols: Symbols, column: Cells) -> None:
    """They give what no column does, and must agree with the others. A symbol's Saturday is its column's Friday."""
    expiry = symbols.expiry.astype("datetime64[D]").astype("datetime64[s]")
    columns.setdefault("strike", symbols.strike)
    if "maturity" not in columns:
        columns.setdefault("expiry", expiry)
    for name, differs in {
        "type": np.abs(columns["is_call"] - symbols.is_call) > 0,
        "strike": np.abs(columns["strike"] / symbols.strike - 1) > 1e-6,
        "expiry": np.abs(columns.get("expiry", expiry) - expiry) > np.timedelta64(2, "D"),
    }.items():
        if differs.any():
            raise QuoteError(
                f"{column.place(differs)}: the {name} is not that of the symbol in {column.name!r}"
            )


def _with_own_columns(table: Table, is_book: bool) -> Table:
    """A side may be calls and puts, or buys and sells, so its cells decide."""
    cells, spare = table.cells, {name: table.named(name) for name in table.unused}
    if "type" in cells and holds_directions(cells["type"]):
        spare = {cells["type"].name: cells.pop("type")} | spare
    for name, column in spare.items():
        key, words = normalise(name), set(map(str, column.distinct()))
        is_direction = (
            holds_directions(column) if key in _SIDE_HEADERS else bool(words) and words <= SIGNS.keys()
        )
        if is_book and is_direction:
            cells.setdefault("side", column)
        elif words and all(map(is_side, words)):
            cells.setdefault("type", column)
        else:
            for meaning, headers in (_START | (_OF_BOOKS if is_book else {})).items():
                if key in headers:
                    cells.setdefault(meaning, column)
    return table._replace(
        unused=[name for name in spare if all(name != each.name for each in cells.values())]
    )


def _without_dashes(table: Table) -> Table:
    """A row that has only dashes, as a row of units may, is an empty one."""
    rows = np.any([column.is_filled() for column in table.cells.values()], axis=0)
    if not rows.any():
        raise QuoteError("no row holds a contract")
    return table._replace(
        cells={
            meaning: column._replace(codes=column.codes[rows], lines=column.lines[rows])
            for meaning, column in table.cells.items()
        }
    )


def _start(
    cells: dict[str, Cells], time: str | None, mark: str, settings: ReadSettings, note: Note
) -> np.ndarray:
    """Dates, or numbers in the unit of their header, or else of the maturities."""
    column = cells["start"]
    if all(map(is_date, column.distinct())):
        return to_dates(column, date_order([column], settings, note))
    header = cells[time].name if time == "maturity" else ""
    of_maturities = "days" if time == "days" else settings.maturity_unit or header
    return to_numbers(column, mark) / (units_a_year(column.name) or units_a_year(of_maturities) or 1)


def _is_american(cell: object) -> float:
    if not (match := re.fullmatch(r"(a|am|amer|american)|e|eu|eur|euro|european", str(cell))):
        raise ValueError(cell)
    return float(bool(match[1]))


def _first_table(path: str | os.PathLike[str], settings: ReadSettings, note: Note) -> Table:
    failure, found = NoTable("the file is empty"), sheets(path, settings, note)
    for sheet in found:
        try:
            table = read_table(sheet, settings, note, quoted=False)
        except NoTable as error:
            failure = error
        else:
            if others := [repr(other.name) for other in found if other is not sheet]:
                note(f"warning: sheets not used: {', '.join(others)}")
            return table
    raise failure
