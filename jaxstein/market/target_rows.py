"""Which rows of a file of targets are contracts on the one underlying, each quoted once."""

import re

import pandas as pd

from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.text import Note
from jaxstein.market.columns import MEANINGS, normalise
from jaxstein.market.settings import QuoteError
from jaxstein.market.underlyings import family

_HEADERS = {
    *MEANINGS["underlying"].split(),
    "product",
    "root",
    "symbol",
    "contract",
    "index",
    "asset",
    "name",
}
# As in VX/H5, VX07/G5, VXH25 or UX1. The two digits before the slash are a weekly's number.
_CONTRACT = re.compile(r"(?P<root>[a-z]{2,}?)(?:(?P<week>\d\d)?/?[fghjkmnquvxz]\d{1,4}|\d\d?)(?: index)?")
_VIX = {"vx", "vix", "ux"}


def naming_columns(columns: list[Cells]) -> list[Cells]:
    return [column for column in columns if normalise(column.name) in _HEADERS]


def own_rows(table: pd.DataFrame, names: list[Cells], of_vix: bool, note: Note) -> pd.DataFrame:
    """Cboe's settlement prices list its other products too, and give a weekly that has not traded its month's price."""
    is_own, is_weekly = pd.Series(True, table.index), pd.Series(False, table.index)
    for column in names:
        texts = pd.Series(column.text(), table.index)
        parts = texts.str.extract(f"^{_CONTRACT.pattern}$")
        roots = parts.root.fillna(texts).map(family)
        is_weekly |= parts.week.notna()
        if of_vix and roots.isin(_VIX).any():
            is_own &= roots.isin(_VIX)
        elif len(found := sorted(set(roots[is_own]) - {""})) > 1 and not _labels_tenors(
            column, roots[is_own]
        ):
            listed = ", ".join(found[:8]).upper()
            raise QuoteError(f"column {column.name!r} mixes underlyings ({listed}): keep the rows of one")
    prices = pd.MultiIndex.from_frame(table.filter(["quote_date", "quote"]))
    is_copy = is_own & is_weekly & prices.isin(prices[is_own & ~is_weekly])
    for count, what in (
        ((~is_own).sum(), "of other products"),
        (is_copy.sum(), "of weeklies that repeat a month's price"),
    ):
        if count:
            note(f"{count} rows {what} are left out")
    return table[is_own & ~is_copy]


def _labels_tenors(column: Cells, roots: pd.Series) -> bool:
    """Such as 1M or Mar 25, which name no underlying."""
    return normalise(column.name) in ("contract", "name", "symbol") and bool(roots.str.contains(r"\d").all())


def without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    keys = list(table.columns.intersection(["quote_date", "maturity", "expiry"]))
    table = table.drop_duplicates([*keys, "quote"])
    if (repeats := table.duplicated(keys)).any():
        raise QuoteError(
            f"line {table.line[repeats].iloc[0]} quotes an earlier line's maturity at another level, as for a second "
            "underlying: keep one"
        )
    return table
