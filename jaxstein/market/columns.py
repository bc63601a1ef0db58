"""What a column's name means. Names are compared without case, spaces or punctuation."""

import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxstein.market.vendors import VENDORS

# Where a file has several columns of one meaning, the name listed first wins.
MEANINGS = {
    "quote_date": """quotereadtime quotedatetime quotedate tradedate valuationdate asofdate asof datadate
        pricingdate snapshotdate date datetime timestamp snapshottimestamp snapshottime
        creationtimestamp quotetime quoteunixtime""",
    "expiry": """expirationtimestamp expiry expiration expirationdate expirydate expiredate exdate expdate expirydt
        maturitydate expires exp expireunix""",
    "maturity": """maturity texp ttm tte tau t timetomaturity timetoexpiry timetoexpiration maturityyears years
        yearfraction tenor term""",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity maturitydays dtm",
    "strike": "strike strikeprice strikes strikepr exerciseprice k",
    "type": "optiontype cpflag callput putcall cp pc right optiontyp opttype iscall type kind flag side",
    "symbol": "contractsymbol optionsymbol instrumentname contractname optionroot contract instrument symbol",
    "series": "root series",
    "morning": "settlementtype settlementtime morning",
    "instrument": "instrumenttype securitytype",
    "special": "ssflag specialsettlement",
    "moneyness": "moneyness",
    "log_moneyness": "logmoneyness",
    "underlying": "secid ticker underlyingsymbol underlyingticker underlying",
    "bid": "bid bestbid bestbidprice bidprice bidpx",
    "ask": "ask bestoffer bestask bestaskprice askprice askpx offer offerprice",
    "price": """mid midprice markprice mark price optionprice premium settle settlepr settlement close closeprice
        last lastprice lastsale ltp""",
    "implied_vol": """impliedvol impliedvolatility implvolatility implvol midvol midiv ivmid markiv iv ivol
        volatility sigma vol""",
    "bid_vol": "bidvol bidiv ivbid volbid bidvolatility bidimpliedvol",
    "ask_vol": "askvol askiv ivask volask askvolatility askimpliedvol",
    "forward": "forward fwd forwardprice future futures futureprice futuresprice f",
    "spot": "spot spotprice underlyinglast underlyingprice underlyingvalue underlyingclose stockprice indexprice s s0",
    "rate": "rate riskfreerate interestrate zerorate riskfree r",
    "dividend": "dividendyield divyield dividend dividendrate q",
    "discount": "discount discountfactor df",
    "style": "exercisestyle style exercisetype exercise",
    "last_trade": "lasttradedate lasttradetime lasttradedatetime lasttrade",
    "volume": "volume tradedvolume totalvolume tradevolume dayvolume contracts contractstraded",
    "weight": "weight",
    "time_zone": "timezone tz",
}
VALUES = ("bid", "ask", "price", "implied_vol", "bid_vol", "ask_vol")
TIMES = ("expiry", "maturity", "days")
_IN_ARRAYS = (*VALUES, *TIMES, "strike", "forward", "discount")
SIDES = {"call": ("calls", "call", "ce", "c"), "put": ("puts", "put", "pe", "p")}

_RANKS = {
    name: (meaning, rank)
    for meaning, common in MEANINGS.items()
    for rank, name in enumerate(
        " ".join([common, *(each.names.get(meaning, "") for each in VENDORS.values())]).split()
    )
}


class Column(NamedTuple):
    position: int
    name: str  # as the file spells it
    meaning: str
    side: str | None  # "call" or "put", if the name says so
    rank: int

    @property
    def key(self) -> str:
        return normalise(self.name)


def normalise(name: Any) -> str:
    """Also drops a unit in parentheses, and the ".1" that pandas adds to a repeated name."""
    return "".join(_words(str(name)))


@functools.lru_cache(maxsize=4096)
def _words(name: str) -> tuple[str, ...]:
    text = re.sub(
        r"(?<=\w)\s*(\(.*\)|\[.*\])\s*$|(?<=\D)\.\d$", "", unicodedata.normalize("NFKC", name).strip()
    )
    return tuple(re.findall(r"[^\W_]+", text.casefold()))


def recognise(header: Sequence[Any], mapping: Mapping[str, str]) -> list[Column]:
    """The columns that mean something. `mapping` names further ones by meaning, and outranks the table."""
    mapped = {normalise(name) or name: meaning for meaning, name in mapping.items()}
    columns = []
    for position, name in enumerate(header):
        if not mapped and str(name)[:1].isdigit():
            continue
        if mapped and (meaning := mapped.get(normalise(name) or name)) is not None:
            side, _, rest = meaning.partition("_")
            found = (rest, side, -1) if side in SIDES else (meaning, None, -1)
            columns.append(Column(position, str(name).strip(), *found))
        elif (known := _look_up(normalise(name))) and _is_sure(name, known[1], header):
            if known[0] == "maturity" and re.search(r"[(\[].*day", str(name), re.IGNORECASE):
                known = ("days", *known[1:])
            columns.append(Column(position, str(name).strip(), *known))
    return columns


def _is_sure(name: Any, side: str | None, header: Sequence[Any]) -> bool:
    """A single letter marks a side only if it stands apart, as in C_IV, or if the other side has a column too."""
    words = _words(str(name))
    if side is None or {words[0], words[-1]} & set(SIDES[side]) or SIDES[side][1] in normalise(name):
        return True
    return any((other := _look_up(normalise(cell))) and other[1] not in (None, side) for cell in header)


@functools.lru_cache(maxsize=4096)
def _look_up(key: str) -> tuple[str, str | None, int] | None:
    if key in _RANKS:
        return _RANKS[key][0], None, _RANKS[key][1]
    for side, marks in SIDES.items():
        if key in marks[:2]:
            # Cboe's "Calls" holds symbols; a plain "call" holds prices.
            return ("symbol" if key == marks[0] else "price"), side, 99
        for rest in (part for mark in marks for part in (key.removeprefix(mark), key.removesuffix(mark))):
            if rest in _RANKS and _RANKS[rest][0] in (*VALUES, "symbol", "volume", "last_trade"):
                return _RANKS[rest][0], side, _RANKS[rest][1]
    # Arrays have names in the plural. Any name in the singular goes first.
    singular = key.removesuffix("ies") + "y" if key.endswith("ies") else key.removesuffix("s")
    if len(singular) > 1 and singular in _RANKS and _RANKS[singular][0] in _IN_ARRAYS:
        return _RANKS[singular][0], None, 90 + _RANKS[singular][1]
    return None
