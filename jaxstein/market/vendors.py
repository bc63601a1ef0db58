"""What is particular to each vendor. To add one, add an entry to `VENDORS`."""

import datetime
import functools
import re
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

US, CRYPTO = "US", "crypto"


class Contract(NamedTuple):
    series: str  # the root
    expiry: np.datetime64
    is_call: float
    strike: float
    market: str = ""


class Vendor(NamedTuple):
    """Patterns see text in lower case."""

    # Column names by meaning, beyond the common ones in columns.py, which outrank them.
    names: dict[str, str]
    # The pattern of its option symbols, and the contract for its groups.
    symbol: tuple[str, Callable[..., Contract]] | None = None
    # The pattern of a title line, with {date} for the quote date.
    title: str | None = None
    market: str = ""  # where its symbols trade


@functools.lru_cache(maxsize=4096)
def _day(text: str, form: str) -> np.datetime64:
    return np.datetime64(datetime.datetime.strptime(text, form), "s")


def _plain_strike(root: str, date: str, side: str, strike: str) -> Contract:
    return Contract(root, _day("20" + date, "%Y%m%d"), float(side == "c"), float(strike))


def _month_first(root: str, date: str, side: str, strike: str) -> Contract:
    return _plain_strike(root, date[4:] + date[:4], side, strike)


def _occ(root: str, date: str, side: str, strike: str) -> Contract:
    return Contract(root, _day("20" + date, "%Y%m%d"), float(side == "c"), int(strike) / 1000)


def _old_cboe(root: str, year: str, day: str, letter: str, strike: str) -> Contract:
    # A to L are the calls of January to December, and M to X the puts.
    is_put, month = divmod(ord(letter) - ord("a"), 12)
    return Contract(root, _day(f"20{year} {month + 1} {day}", "%Y %m %d"), 1.0 - is_put, float(strike))


def _deribit(root: str, day: str, month: str, year: str, strike: str, side: str) -> Contract:
    number = "jan feb mar apr may jun jul aug sep oct nov dec".split().index(month) + 1  # noqa: SIM905
    expiry = _day(f"20{year} {number} {day} 8", "%Y %m %d %H")
    return Contract(root, expiry, float(side == "c"), float(strike.replace("d", ".")))


def _binance(root: str, date: str, strike: str, side: str) -> Contract:
    return Contract(root, _day(f"20{date[-6:]} 8", "%Y%m%d %H"), float(side == "c"), float(strike))


def _bloomberg(root: str, date: str, side: str, strike: str) -> Contract:
    form = "%m/%d/%Y" if re.search(r"\d{4}", date) else "%m/%d/%y"
    return Contract(root, _day(date, form), float(side == "c"), float(strike))


VENDORS = {
    # .SPXW240603C4600, and SPXW240603C4600. `decode_symbols` tells if so few digits are thousandths all the same.
    "dxFeed": Vendor(
        {"symbol": "eventsymbol"},
        (
            r"(?:[.-]|(?=.*[cp](?:[1-9]\d{0,4}|\d+\.\d+)$))([a-z]+\d?) *(\d{6})([cp])(\d{1,7}(?:\.\d+)?)",
            _plain_strike,
        ),
        market=US,
    ),
    # SPXW220610C00800000
    "OCC": Vendor({}, (r"(?:o:|\.)?([a-z]+\d?) *(\d{6})([cp])(\d{4,8})", _occ), market=US),
    # SPXW1128A1075, and 11 Jan 1075.00 (SPXW1128A1075-E)
    "Cboe, old": Vendor(
        {}, (r"(?:.*\()?([a-z]+)(\d\d)(\d\d)([a-x])([\d.]+)(?:-\w+)?\)?", _old_cboe), "^{date} @", US
    ),
    "Cboe": Vendor({"price": "lasttradeprice"}, title="^date: *{date}"),
    # Cboe calls the quotes at 15:45 the more accurate.
    "DataShop": Vendor({"bid": "bid1545 bideod", "ask": "ask1545 askeod"}),
    # BTC-22MAY20-9250-P, and at Bybit with -USDT after it
    "Deribit": Vendor(
        {}, (r"([a-z_]+)-(\d{1,2})([a-z]{3})(\d\d)-([\d.d]+)-([cp])(?:-usd[tc])?", _deribit), market=CRYPTO
    ),
    # BTC-240329-60000-C, and at OKX BTC-USD-240329-60000-C
    "Binance": Vendor({}, (r"([a-z]+)(?:-usd\w*)?-(\d{6}|\d{8})-([\d.]+)-([cp])", _binance), market=CRYPTO),
    # SPX US 06/03/24 C4600 Index
    "Bloomberg": Vendor(
        {
            "expiry": "optexpiredt",
            "strike": "optstrikepx",
            "type": "optputcall",
            "bid": "pxbid",
            "ask": "pxask",
            "price": "pxmid pxsettle pxlast",
            "implied_vol": "ivolmid ivm",
            "spot": "optundlpx",
            "volume": "pxvolume",
            "underlying": "optundlticker",
            "style": "optexertyp",
        },
        (r"([a-z]+\d?)(?: [a-z]{2})? (\d\d?/\d\d?/\d{2,4}) ([cp])([\d.]+)(?: [a-z]+)?", _bloomberg),
    ),
    "OptionMetrics": Vendor({"morning": "amsettlement amsetflag"}),
    "IVolatility": Vendor({"expiry": "optionexpiration"}),
    "NSE": Vendor(
        {
            "expiry": "xprydt",
            "strike": "strkpric",
            "type": "optntp",
            "price": "sttlmpric clspric",
            "quote_date": "traddt",
            "underlying": "tckrsymb",
            "volume": "ttltradgvol totaltradedvolume noofcontracts",
        }
    ),
    "Polygon": Vendor({"type": "contracttype"}),
    # SPXW_060324C4600, from when it was TD Ameritrade
    "Schwab": Vendor(
        {"quote_date": "quotetimeinlong"},
        (r"([a-z]+\d?)_(\d{6})([cp])(\d+(?:\.\d+)?)", _month_first),
        market=US,
    ),
}

_SYMBOLS = [
    (re.compile(vendor.symbol[0]), vendor.symbol[1], vendor.market)
    for vendor in VENDORS.values()
    if vendor.symbol
]


# The daily files of a history repeat their symbols.
@functools.lru_cache(maxsize=2**12)
def decode(symbol: object) -> Contract | None:
    for pattern, contract, market in _SYMBOLS:
        if match := pattern.fullmatch(str(symbol)):
            try:
                found = contract(*match.groups())
                return Contract(sys.intern(found.series), *found[1:-1], market)
            except ValueError:
                return None
    return None
