"""A list of options to price."""

import os

import numpy as np
import pandas as pd

from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.dates import date_order, is_date, to_dates
from jaxstein.market.cells.numbers import decimal_mark, to_numbers
from jaxstein.market.cells.sources import sheets
from jaxstein.market.cells.text import Note
from jaxstein.market.columns import normalise
from jaxstein.market.meaning.instruments import read_sides
from jaxstein.market.meaning.layouts import Table, read_table, row_lines
from jaxstein.market.meaning.maturities import (
    has_numeric_maturities,
    sort_time_columns,
    stated_maturity,
    units_a_year,
)
from jaxstein.market.meaning.quantities import decimal_rates
from jaxstein.market.settings import NoTable, QuoteError, ReadSettings

_AMOUNTS, _RATES = ("strike", "forward", "discount", "spot", "quantity"), ("rate", "dividend")
_STARTS = "start", "startdate", "starttime", "startdays", "forwardstart"
_QUANTITIES = "quantity", "qty", "position"


def read_contracts(
    path: str | os.PathLike[str], settings: ReadSettings, note: Note, with_quantity: bool = False
) -> tuple[pd.DataFrame, set[str]]:
    """strike and either maturity or expiry, with whatever else the file has that a price depends on.

    Also the names of the settings that applied.
    """
    try:
        table = _with_column(_first_table(path, settings, note), "start", _STARTS)
        if with_quantity and "quantity" not in (table := _with_column(table, "quantity", _QUANTITIES)).cells:
            raise QuoteError("a book needs a column quantity, which is negative for options sold")
        columns, used = _columns(table, settings, note)
        frame = pd.DataFrame(columns)
        for name in frame.columns[frame.isna().any()]:
            place = table.cells["strike"].place(frame[name].isna().to_numpy())
            raise QuoteError(f"{place}: {'type' if name == 'is_call' else name} is missing")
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


def _columns(
    table: Table, settings: ReadSettings, note: Note
) -> tuple[dict[str, np.ndarray | float], set[str]]:
    """Also the meanings that they came from."""
    cells = table.cells
    sort_time_columns(cells)
    time = next((name for name in ("maturity", "days", "expiry") if name in cells), None)
    if time is None or "strike" not in cells:
        raise QuoteError(
            "contracts need a strike column, and a column of maturities in years, of days or of expiries"
        )
    numeric = [cells[name] for name in ("maturity", *_AMOUNTS, *_RATES) if name in cells]
    mark = decimal_mark(numeric, table.delimiter, settings, note)
    columns: dict[str, np.ndarray | float] = {}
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
    if "type" in cells:
        columns["is_call"] = read_sides(cells, None)
    if "style" in cells:
        _refuse_early_exercise(cells["style"])
    return columns, {*columns, time, "type", "style"}


def _with_column(table: Table, meaning: str, headers: tuple[str, ...]) -> Table:
    """For a column that only contracts have, so that it is not among the names that quotes are read by."""
    for name in table.unused:
        if normalise(name) in headers and meaning not in table.cells:
            [column] = [each for each in table.others() if each.name == name]
            table.cells[meaning] = column.at(row_lines(table.cells))
            return table._replace(unused=[other for other in table.unused if other != name])
    return table


def _start(cells: dict[str, Cells], time: str, mark: str, settings: ReadSettings, note: Note) -> np.ndarray:
    """Dates, or numbers in the unit of their header, or else of the maturities."""
    column = cells["start"]
    if all(map(is_date, column.distinct())):
        return to_dates(column, date_order([column], settings, note))
    header = cells[time].name if time == "maturity" else ""
    of_maturities = "days" if time == "days" else settings.maturity_unit or header
    return to_numbers(column, mark) / (units_a_year(column.name) or units_a_year(of_maturities) or 1)


def _refuse_early_exercise(styles: Cells) -> None:
    if (other := styles.convert(lambda cell: str(cell)[0] != "e", "text", False, bool)).any():
        style = styles.uniques[styles.codes[np.argmax(other)]]
        raise QuoteError(
            f"{styles.place(other)}: the style is {style}, but only European options can be priced"
        )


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
