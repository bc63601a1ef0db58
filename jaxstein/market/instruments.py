"""Which rows are plain options on the wanted underlying."""

import re

import numpy as np
import pandas as pd

from jaxstein.market import vendors
from jaxstein.market.cells import Cells
from jaxstein.market.columns import normalise
from jaxstein.market.settings import Absent, QuoteError, ReadSettings

_SIDES = {
    **dict.fromkeys(("c", "call", "calls", "ce", "ca"), 1.0),
    **dict.fromkeys(("p", "put", "puts", "pe", "pa"), 0.0),
}
# As a type, as a kind of instrument, or as a Deribit symbol.
_NOT_AN_OPTION = re.compile(r"xx|f|ff|fut\w*|stock|equity|[a-z_]+-(perpetual|\d{1,2}[a-z]{3}\d\d)")
SIDE_LETTER = re.compile(r"(.*\d) ?([cp])e?")  # as in the strike 58.00C


def decode_symbols(column: Cells) -> pd.DataFrame | None:
    """The contract that each symbol names, or None unless most are option symbols."""
    codes, symbols = pd.factorize(column.text())
    contracts = list(map(vendors.decode, symbols))
    if 2 * contracts.count(None) > len(contracts):
        return None
    unknown = vendors.Contract("", np.datetime64("NaT", "s"), np.nan, np.nan)
    return pd.DataFrame([contract or unknown for contract in contracts]).iloc[codes].reset_index(drop=True)


def read_sides(cells: dict[str, Cells], symbols: pd.DataFrame | None) -> np.ndarray | float:
    """1 for a call, 0 for a put, NaN if unknown."""
    if "type" in cells:
        column, words = cells["type"], dict(_SIDES)
        if normalise(column.name) == "iscall":
            words |= {"true": 1.0, "1": 1.0, "1.0": 1.0, "false": 0.0, "0": 0.0, "0.0": 0.0}
        if symbols is None or any(str(word).casefold() in words for word in column.distinct()):

            def parse(cell: object) -> float:
                word = str(cell).casefold()
                return np.nan if _NOT_AN_OPTION.fullmatch(word) else float(words.get(word, "not a side"))

            return column.convert(parse, "call or put", np.nan, float)
    if symbols is not None:
        return symbols.is_call.to_numpy()
    if "strike" not in cells:
        return np.nan

    def letter(cell: object) -> float:
        return _SIDES[match[2]] if (match := SIDE_LETTER.fullmatch(str(cell))) else np.nan

    return cells["strike"].convert(letter, "a strike", np.nan, float)


def is_side(cell: object) -> bool:
    return str(cell) in _SIDES


def identify(chain: pd.DataFrame, cells: dict[str, Cells], symbols: pd.DataFrame | None) -> None:
    """Set `series`, which tells AM from PM options; `underlying`; and the `reason` of what is no plain option."""
    nothing = pd.Series("", chain.index, dtype=object)
    roots = pd.Series(cells["series"].text(), dtype=object) if "series" in cells else nothing
    roots = roots if symbols is None else symbols.series.astype(object)
    adjusted = {
        root
        for root in set(roots)
        if re.fullmatch(r"[a-z]+\d", root) and _family(root[:-1]) in map(_family, set(roots))
    }
    names = pd.Series(cells["underlying"].text(), dtype=object) if "underlying" in cells else roots
    families = {name: _family(name[:-1] if name in adjusted else name) for name in set(names)}
    chain["series"], chain["underlying"], chain["reason"] = roots, names.map(families), nothing
    if "morning" in cells:
        chain["series"] += cells["morning"].text()
    if symbols is not None:
        chain.loc[(roots == "") & (cells["symbol"].text() != ""), "reason"] = "unreadable symbol"
    chain.loc[roots.isin(adjusted), "reason"] = "adjusted root"
    for name in cells.keys() & {"type", "instrument", "symbol"}:
        other = cells[name].convert(
            lambda cell: bool(_NOT_AN_OPTION.fullmatch(str(cell))), "text", False, bool
        )
        chain.loc[other, "reason"] = "not an option"


def _family(name: str) -> str:
    """SPX, ^SPX and SPXW are one underlying; SPX and SPY are two."""
    bare = re.sub(r"^[\^$._]+|( [a-z]{2})? (index|equity)$|\.0$", "", name)
    return (
        re.sub(r"(?<=^[a-z]{3})(w|q|p|pm|am)$", "", bare)
        if bare[:3] in _WITH_SERIES
        else re.sub(r"(?<=^[a-z]{3})w$", "", bare)
    )


# Indices whose series have roots of their own beyond the weeklies' W.
_WITH_SERIES = ("spx", "ndx", "rut", "xsp")


def one_underlying(chain: pd.DataFrame, settings: ReadSettings) -> pd.DataFrame:
    names = sorted(set(chain.underlying[chain.reason == ""]) - {""})
    listed = ", ".join(names[:8]).upper() + (", …" if len(names) > 8 else "")
    if settings.underlying is not None and names:
        if (wanted := _family(settings.underlying.casefold())) not in names:
            raise Absent(f"no row has the underlying {settings.underlying}: there are {listed}")
        return chain[chain.underlying == wanted]
    if len(names) > 1:
        raise QuoteError(f"the file mixes underlyings ({listed}): pick one with --underlying")
    return chain
