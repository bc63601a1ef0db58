"""What vendors hide in symbols and title lines."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxstein.market.cells import Cells, clean, parse_date

_OCC = re.compile(r"(?:o:|\.)?([a-z]+\d?) *(\d{6})([cp])(\d{4,8})")  # SPXW220610C00800000
_OLD_CBOE = re.compile(
    r".*\(([a-z]+)(\d\d)(\d\d)([a-x])([\d.]+)(-\w+)?\)"
)  # 11 Jan 1075.00 (SPXW1128A1075-E)
_DERIBIT = re.compile(r"([a-z_]+)-(\d{1,2}[a-z]{3}\d\d)-([\dd]+)-([cp])")  # BTC-22MAY20-9250-P
_DATE = r"([a-z]{3,9}\.? \d{1,2},? \d{4}|\d{1,2}[- ][a-z]{3,9}[- ]\d{4}|\d{4}-\d\d-\d\d)"
_TITLE_DATES = (rf"^date: *{_DATE}", rf"^{_DATE} @", rf"(?:quote date|as of|as on):? *{_DATE}")


class Contract(NamedTuple):
    series: str
    expiry: np.datetime64
    is_call: float
    strike: float


def decode_symbols(column: Cells) -> pd.DataFrame | None:
    """The contract that each symbol names, or None unless most are option symbols."""
    codes, symbols = pd.factorize(column.text())
    contracts = [_decode(symbol) for symbol in symbols]
    if 2 * contracts.count(None) > len(contracts):
        return None
    unknown = Contract("", np.datetime64("NaT", "s"), np.nan, np.nan)
    return pd.DataFrame([contract or unknown for contract in contracts]).iloc[codes].reset_index(drop=True)


def _decode(symbol: str) -> Contract | None:
    try:
        if match := _OCC.fullmatch(symbol):
            root, date, side, strike = match.groups()
            expiry: np.datetime64 = np.datetime64(f"20{date[:2]}-{date[2:4]}-{date[4:]}", "s")
            return Contract(root, expiry, float(side == "c"), int(strike) / 1000)
        if match := _OLD_CBOE.fullmatch(symbol):
            # A to L are the calls of January to December, and M to X the puts.
            is_put, month = divmod(ord(match[4]) - ord("a"), 12)
            expiry = np.datetime64(datetime.date(2000 + int(match[2]), month + 1, int(match[3])), "s")
            return Contract(match[1], expiry, 1.0 - is_put, float(match[5]))
        if match := _DERIBIT.fullmatch(symbol):
            expiry = parse_date(match[2], "dmy") + np.timedelta64(8, "h")
            return Contract(match[1], expiry, float(match[4] == "c"), float(match[3].replace("d", ".")))
    except ValueError:
        pass
    return None


def title_date(title: list[list[Any]]) -> np.datetime64 | None:
    """The date in a Cboe title line, or after "as of"."""
    for pattern in _TITLE_DATES:
        for row in reversed(title):
            if match := re.search(pattern, " ".join(str(clean(cell) or "") for cell in row).strip()):
                try:
                    return parse_date(match[1], "dmy")
                except ValueError:
                    continue
    return None


def previous_weekday(dates: Any) -> np.ndarray:
    return np.busday_offset(np.asarray(dates, "datetime64[D]"), 0, roll="backward").astype("datetime64[s]")
