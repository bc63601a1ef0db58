"""A list of options to price."""

import os

import numpy as np
import pandas as pd

from jaxstein.market.cells import decimal_mark, to_numbers
from jaxstein.market.instruments import read_sides
from jaxstein.market.layouts import Table, read_table
from jaxstein.market.settings import NoTable, QuoteError, ReadSettings
from jaxstein.market.sheets import Note
from jaxstein.market.sources import sheets
from jaxstein.market.timing import stated_maturity


def read_contracts(path: str | os.PathLike[str], settings: ReadSettings, note: Note) -> pd.DataFrame:
    """maturity and strike, with forward, discount and is_call where the file has them."""
    try:
        table = _first_table(path, settings, note)
        cells = table.cells
        numeric = [name for name in ("maturity", "strike", "forward", "discount") if name in cells]
        mark = decimal_mark([cells[name] for name in numeric], table.delimiter, settings, note)
        if (maturity := stated_maturity(cells, mark, settings)) is None or "strike" not in cells:
            raise QuoteError(
                "contracts need a strike column, and a maturity column in years or a days column"
            )
        columns = {
            name: maturity if name == "maturity" else to_numbers(cells[name], mark) for name in numeric
        }
        frame = pd.DataFrame(columns | {"maturity": maturity})
        if "type" in cells:
            frame["is_call"] = read_sides(cells, None)
        for name in frame.columns[frame.isna().any()]:
            raise QuoteError(
                f"line {cells['strike'].lines[np.argmax(frame[name].isna())]}: {name} is missing"
            )
    except QuoteError as error:
        raise QuoteError(f"{os.fspath(path)}: {error}") from None
    return frame


def _first_table(path: str | os.PathLike[str], settings: ReadSettings, note: Note) -> Table:
    failure = NoTable("the file is empty")
    for sheet in sheets(path, settings, note):
        try:
            return read_table(sheet, settings, note, quoted=False)
        except NoTable as error:
            failure = error
    raise failure
