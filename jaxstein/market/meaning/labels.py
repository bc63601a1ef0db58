"""What stands over the rows: dates and sides in sections, in the names of sheets and in the keys of JSON."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.market.cells.text import Note
from jaxstein.market.columns import TIMES
from jaxstein.market.meaning.instruments import Symbols
from jaxstein.market.meaning.layouts import Table
from jaxstein.market.settings import QuoteError

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
DATE_IN_TEXT = (
    rf"(?<!\d)(\d{{4}}-\d\d-\d\d|\d\d?[./-]\d\d?[./-](?:\d{{4}}|\d\d)|(?:19|20)\d\d[01]\d[0-3]\d"
    rf"|\d\d?[- ]?{MONTH}[- ]?(?:\d{{4}}|\d\d)|{MONTH}\.? \d\d?,? \d{{4}})(?!\d)"
)


def add_dates_from_labels(table: Table, symbols: Symbols | None, note: Note) -> None:
    """A date over each row is its expiry, or if it has one, its quote date."""

    def inside(text: Any) -> str:
        return match[1] if (match := re.search(DATE_IN_TEXT, str(text))) else ""

    for label in table.labels:
        has_expiry = symbols is not None or not table.cells.keys().isdisjoint(TIMES)
        meaning, dates = "quote_date" if has_expiry else "expiry", label.rewritten(inside)
        if meaning in table.cells or not dates.distinct():
            continue
        # Beside a column of expiries, a label may only repeat them.
        if has_expiry and ("last_trade" in table.cells or _labels_expiries(dates.codes, table, symbols)):
            continue
        if not (is_dated := dates.is_filled()).all():
            raise QuoteError(f"{label.place(~is_dated)} has no date over it, though others have")
        note(f"took each {meaning.replace('_', ' ')} from the {label.name} over it")
        table.cells[meaning] = dates


def _labels_expiries(dates: np.ndarray, table: Table, symbols: Symbols | None) -> bool:
    own = next((table.cells[name].text() for name in TIMES if name in table.cells), None)
    frame = pd.DataFrame({"label": dates, "expiry": own if symbols is None else symbols.expiry}).dropna()
    return bool(frame.groupby("label").expiry.nunique().max() == 1)


def sides_from_labels(table: Table) -> np.ndarray | float:
    """From labels that say "calls" or "puts"."""

    def side(text: object) -> float:
        initials = {
            word[0] for word in re.findall(r"(?<![a-z])(call|put|ce|pe)(?:s?(?![a-z])|exp)", str(text))
        }
        return float("c" in initials) if len(initials) == 1 else np.nan

    found = (label.convert(side, "text", np.nan, float) for label in table.labels)
    return next((sides for sides in found if not np.isnan(sides).any()), np.nan)
