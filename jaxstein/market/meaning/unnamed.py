"""Columns whose names are not known, and what their values could be."""

from collections.abc import Callable

import numpy as np

from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.dates import is_date
from jaxstein.market.cells.json_records import PATH
from jaxstein.market.columns import TIMES
from jaxstein.market.meaning.layouts import Table


def holds(column: Cells, kind: Callable[[object], bool]) -> bool:
    return bool(sample := column.distinct()[:50]) and all(map(kind, sample))


def unnamed_columns(table: Table) -> list[Cells]:
    return [column for column in table.others() if column.name != PATH]


def unnamed_dates(table: Table) -> list[Cells]:
    return [column for column in table.others(is_date) if column.name != PATH and holds(column, is_date)]


def splits(column: Cells, largest: float = 0.7) -> bool:
    """Do its values put the rows into several groups, each large enough to be a smile, and none above that share?"""
    sizes = np.bincount(column.codes)
    return bool(len(sizes) > 1 and sizes.min() >= 3 and sizes.max() < largest * sizes.sum())


def has_expiry(table: Table) -> bool:
    return not table.cells.keys().isdisjoint((*TIMES, "symbol"))


def date_meaning(table: Table) -> str | None:
    """What a further column of dates must be, if the file lacks just one of the two."""
    if has_expiry(table) == ("quote_date" in table.cells):
        return None
    return "quote_date" if has_expiry(table) else "expiry"
