"""Layouts that are too rare to read. A refusal names each, and says how to reshape it."""

import re
from collections.abc import Sequence
from typing import Any

from jaxstein.market.cells.column import clean
from jaxstein.market.columns import TIMES, VALUES, normalise, recognise
from jaxstein.market.settings import QuoteError

_BY_DELTA = "these are quotes by delta, whose strikes depend on conventions: convert them to strikes"
_TO_ROWS = "reshape it to a row for each quote, with its {}, as pandas.melt does"
_SIDE, _TIME = (
    r"(?<![a-z])(calls?|puts?|c|p)(?![a-z])",
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|\d\d|\d ?[dwmy])",
)
# By the pattern of at least two of their headers.
_BY_HEADERS = {
    r"([a-z]+[ _])*(\d+ ?(d|δ|delta)[ _]?(rr|bf|fly|c|p|call|put)|(rr|bf|delta)[ _]?\d+ ?d?|\d+ ?(rr|bf|δ|delta))": _BY_DELTA,
    # No strike of a smile is a quarter or a half of the spot.
    r"(vol|iv)[ _]?(10|25|50)d?": _BY_DELTA,
    r"([a-z]+[ _])*(\d+ ?(d|day|w|m|mth|y)[ _/-]*(impvol_)?[\d.]+%?(mny)?|[\d.]+%?[ _/-]+\d+ ?[dwmy])(_df)?": (
        "this layout has a column for each pair of tenor and strike: "
        + _TO_ROWS.format("quote_date, tenor, moneyness and implied_vol")
    ),
    rf"(?=.*{_SIDE})(?=.*{_TIME}).{{,30}}": (
        "this layout has a column for each pair of expiry and side: "
        + _TO_ROWS.format("expiry, type, strike and price")
    ),
}


def refuse_other_layouts(rows: Sequence[Sequence[Any]]) -> None:
    """For rows that could not be read as a plain header: a table's top rows, JSON's keys, or rival columns' names."""
    for pattern, message in _BY_HEADERS.items():
        if any(sum(bool(re.fullmatch(pattern, str(clean(cell)))) for cell in row) > 1 for row in rows):
            raise QuoteError(message)
    for row in rows:
        meanings = {column.meaning for column in recognise(row, {})}
        if "implied_vol" in meanings and "strike" not in meanings and "delta" in map(normalise, row):
            raise QuoteError(f"{_BY_DELTA}, or if a column has those, name it with --column strike=HEADER")
    labels = {column.meaning for column in recognise([row[0] for row in rows if len(row) > 1], {})}
    if "strike" in labels and not labels.isdisjoint((*VALUES, *TIMES)):
        raise QuoteError(
            "this layout has its names down the side, where a header has them across the top: "
            + _TO_ROWS.format("expiry, strike, forward and implied_vol")
        )
