"""Files of cash dividends."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.market.cells.dates import date_order, to_dates
from jaxstein.market.cells.lists import first_list
from jaxstein.market.cells.numbers import decimal_mark, to_numbers
from jaxstein.market.cells.sources import sheets
from jaxstein.market.cells.text import Note
from jaxstein.market.columns import normalise
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.underlyings import family
from jaxstein.products.dividends import Dividends

# The headers of each column, the surest first. A date of payment or of record is none of these.
_HEADERS = {
    "ex_date": (r"(div(idend)?)?ex(div(idend)?|eff)?(dat(e|um)|dt|day|tag)?", "date|datum"),
    "time": ("times?|years?|t",),
    "amount": (
        r"(cash|gross|div(idend)?)*(amount|amt)s?(usd|eur|pershare)?",
        r"(cash)?div(idend[es]?)?(pershare|usd|eur)?|dps|cash|betrag",
    ),
    "underlying": ("underlying|ticker|symbol|root|secid",),
}


def read_dividends(settings: ReadSettings, note: Note) -> pd.DataFrame | None:
    """With `amount`, either `ex_date` or `time`, and perhaps `underlying`."""
    source: Any = settings.dividends
    if source is None:
        return None
    if isinstance(source, Dividends):
        return pd.DataFrame(
            {"time": np.asarray(source.times, float), "amount": np.asarray(source.amounts, float)}
        )
    name = "the dividends" if isinstance(source, pd.DataFrame) else str(source)
    try:
        return _read(source, ReadSettings(date_order=settings.date_order, decimal=settings.decimal), note)
    except QuoteError as error:
        raise QuoteError(f"{name}: {error}") from None


def _read(source: Any, settings: ReadSettings, note: Note) -> pd.DataFrame:
    needs = "a column ex_date, or time in years, and a column amount"
    delimiter, cells, _ = first_list(sheets(source, settings, note), _places, needs, note)
    amounts = cells["amount"]
    if any("%" in str(cell) for cell in (amounts.name, *amounts.uniques)):
        raise QuoteError(f"column {amounts.name!r} holds percentages, where amounts of cash are needed")
    mark = decimal_mark([amounts], delimiter, settings, note)
    table = pd.DataFrame({"amount": to_numbers(amounts, mark)})
    if "ex_date" in cells:
        # Zones are dropped, since an ex-date is a day of its own market.
        table["ex_date"] = to_dates(cells["ex_date"], date_order([cells["ex_date"]], settings, note))
    else:
        table["time"] = to_numbers(cells["time"], mark)
    if (faulty := (table.isna().any(axis=1) | (table.amount < 0)).to_numpy()).any():
        raise QuoteError(
            f"{amounts.place(faulty)}: a dividend needs an ex-date, and an amount that is not negative"
        )
    if "underlying" in cells:
        table["underlying"] = list(map(family, cells["underlying"].text()))
    return table.drop_duplicates()


def _places(header: list[Any]) -> dict[str, int]:
    names, found = list(map(normalise, header)), dict[str, int]()
    for meaning, patterns in _HEADERS.items():
        for pattern in patterns:
            if places := [place for place, name in enumerate(names) if re.fullmatch(pattern, name)]:
                found.setdefault(meaning, places[0])
    return found if "amount" in found and found.keys() & {"ex_date", "time"} else {}
