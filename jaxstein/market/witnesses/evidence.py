"""What the witnesses have to go on: those of one sheet, and those of the cleaned quotes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.dates import date_order, to_dates
from jaxstein.market.meaning.instruments import Symbols
from jaxstein.market.meaning.layouts import Table
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.witnesses.objections import Changes

# A witness objects if it disagrees on this share of the rows.
MANY = 0.2


class SheetEvidence(NamedTuple):
    table: Table
    chain: pd.DataFrame
    symbols: Symbols | None
    settings: ReadSettings  # of this reading
    given: ReadSettings  # by the user, who is not overruled


class Evidence(NamedTuple):
    chain: pd.DataFrame  # cleaned
    kept: pd.DataFrame  # its quotes, by surface, maturity and strike
    smiles: np.ndarray  # the number of each one's smile
    headers: Mapping[str, str]  # by meaning
    other_times: Changes  # readings with other dates or maturities
    settings: ReadSettings  # of this reading
    given: ReadSettings  # by the user, who is not overruled


def dates_if_any(column: Cells | None, settings: ReadSettings) -> np.ndarray | None:
    try:
        return column and to_dates(column, date_order([column], settings, lambda _: None))
    except QuoteError:
        return None
