"""Which rows are plain options on the wanted underlying."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxstein.market import vendors
from jaxstein.market.cells.column import Cells, clean
from jaxstein.market.cells.text import Note
from jaxstein.market.columns import normalise
from jaxstein.market.meaning.layouts import row_lines
from jaxstein.market.settings import Absent, QuoteError, ReadSettings
from jaxstein.market.underlyings import INDICES, family

_SIDES = {
    **dict.fromkeys(("c", "call", "calls", "ce", "ca"), 1.0),
    **dict.fromkeys(("p", "put", "puts", "pe", "pa"), 0.0),
}
_NO = "0", "0.0", "false", "False", "n", "no"
# As a type, as a kind of instrument, or as a Deribit symbol.
_NOT_AN_OPTION = re.compile(r"xx|f|ff|fut\w*|stock|equity|[a-z_]+-(perpetual|\d{1,2}[a-z]{3}\d\d)")
SIDE_LETTER = re.compile(r"(.*\d) ?([cp])e?")  # as in the strike 58.00C
_UNPADDED = re.compile(r"\s*[a-z]+\d? *\d{6}[cp]([1-9]\d{0,6})\s*", re.IGNORECASE)
_CONTRACT = np.dtype({"names": vendors.Contract._fields, "formats": [object, "M8[s]", float, float, object]})
_NO_CONTRACT = vendors.Contract("", np.datetime64("NaT", "s"), np.nan, np.nan)


class Symbols(NamedTuple):
    """The contract that each row's symbol names."""

    series: np.ndarray
    expiry: np.ndarray
    is_call: np.ndarray
    strike: np.ndarray
    markets: set[str]


def decode_symbols(column: Cells) -> Symbols | None:
    """None unless most are option symbols."""
    decoded = (vendors.decode(clean(symbol)) or _NO_CONTRACT for symbol in column.uniques)
    contracts = np.fromiter(decoded, _CONTRACT, len(column.uniques))
    if np.isnat(contracts["expiry"]).mean() > 0.5:
        return None
    contracts["strike"] /= _unpadded_unit(column, set(contracts["series"]))
    series, expiry, is_call, strike = (contracts[name][column.codes] for name in Symbols._fields[:-1])
    return Symbols(series, expiry, is_call, strike, set(contracts["market"]) - {""})


def _unpadded_unit(column: Cells, roots: set[str]) -> np.ndarray | float:
    """Of each symbol's strike. Some vendors drop the zeros before its thousandths, so C9500 may be 9.5 or 9,500.

    They are thousandths beside longer ones, or if all are round, unless they are an index's.
    """
    if not set(map(family, roots)).isdisjoint(INDICES):
        return 1.0
    found = (_UNPADDED.fullmatch(str(symbol)) for symbol in column.uniques)
    digits = np.array([float(match[1]) if match else np.nan for match in found])
    known = np.unique(digits[digits > 0])
    if (known >= 1e5).any() or (len(known) > 2 and (known % 500 == 0).all()):
        return np.where(digits < 1e5, 1000.0, 1.0)
    return 1.0


def read_sides(cells: dict[str, Cells], symbols: Symbols | None) -> np.ndarray | float:
    """1 for a call, 0 for a put, NaN if unknown."""
    if "type" in cells:
        column, words = cells["type"], dict(_SIDES)
        if normalise(column.name) == "iscall":
            words |= {"true": 1.0, "1": 1.0, "1.0": 1.0, "false": 0.0, "0": 0.0, "0.0": 0.0}
        if symbols is None or any(_side_word(cell) in words for cell in column.distinct()):

            def parse(cell: object) -> float:
                word = _side_word(cell)
                return np.nan if _NOT_AN_OPTION.fullmatch(word) else float(words.get(word, "not a side"))

            return column.convert(parse, "call or put", np.nan, float)
    if symbols is not None:
        return symbols.is_call
    if "strike" not in cells:
        return np.nan

    def letter(cell: object) -> float:
        return _SIDES[match[2]] if (match := SIDE_LETTER.fullmatch(str(cell))) else np.nan

    return cells["strike"].convert(letter, "a strike", np.nan, float)


def _side_word(cell: object) -> str:
    """The side may be one word of a phrase, such as "Index Call"."""
    text = str(cell).casefold()
    words = re.findall(r"(?<![a-z])(call|put)s?(?![a-z])", text)
    return words[0] if len(words) == 1 else text


def is_side(cell: object) -> bool:
    return str(cell) in _SIDES


def is_vix(cells: dict[str, Cells], symbols: Symbols | None) -> np.ndarray:
    names = pd.Series(
        cells["underlying"].text() if "underlying" in cells else roots_of(cells, symbols), dtype=object
    )
    return names.isin([name for name in names.unique() if family(name) == "vix"]).to_numpy()


def name_the_vix(cells: dict[str, Cells], symbols: Symbols | None, settings: ReadSettings) -> None:
    """Its forwards and its months follow their own rules, so the user may name it where the file does not."""
    is_unnamed = symbols is None and cells.keys().isdisjoint(("underlying", "series"))
    if is_unnamed and family((settings.underlying or "").casefold()) == "vix":
        lines = row_lines(cells)
        cells["underlying"] = Cells.of("--underlying", np.full(len(lines), "vix", object), lines)


def roots_of(cells: dict[str, Cells], symbols: Symbols | None) -> np.ndarray:
    if symbols is not None:
        return symbols.series
    return cells["series"].text() if "series" in cells else np.full(len(row_lines(cells)), "", object)


def identify(chain: pd.DataFrame, cells: dict[str, Cells], symbols: Symbols | None) -> None:
    """Set `series`, which tells AM from PM options; `underlying`; and the `reason` of what is no plain option."""
    nothing = np.broadcast_to(np.array("", object), len(chain))
    roots = roots_of(cells, symbols)
    distinct = set(roots)
    adjusted = {
        root
        for root in distinct
        if re.fullmatch(r"[a-z]+\d", root) and family(root[:-1]) in map(family, distinct)
    }
    # A column that is called "series" need not hold roots.
    are_roots = symbols is not None or "series" not in cells or normalise(cells["series"].name) != "series"
    names = cells["underlying"].text() if "underlying" in cells else roots if are_roots else nothing
    families = {name: family(name[:-1] if name in adjusted else name) for name in set(names)}
    reason = nothing.copy()
    for root in adjusted:
        reason[roots == root] = "adjusted root"
    if symbols is not None and "" in distinct:
        reason[(roots == "") & (cells["symbol"].text() != "")] = "unreadable symbol"
    for name in cells.keys() & {"type", "instrument", "symbol"}:
        if name != "symbol" or symbols is None or "" in distinct:
            other = cells[name].convert(
                lambda cell: bool(_NOT_AN_OPTION.fullmatch(str(cell))), "text", False, bool
            )
            reason[other] = "not an option"
    if "special" in cells:
        is_special = cells["special"].convert(lambda cell: str(cell) not in _NO, "text", False, bool)
        reason[is_special] = "other deliverable"
    series = roots + cells["morning"].text() if "morning" in cells else roots
    underlying = np.fromiter(map(families.get, names), object, len(names))
    for name, values in {"series": series, "underlying": underlying, "reason": reason}.items():
        chain[name] = pd.Series(values, chain.index, object)


def join_roots(chain: pd.DataFrame, note: Note) -> None:
    """Until 2010 a US root had room for few strikes, so one underlying had many. Its prices run on from one to the next."""
    if len(set(chain.underlying.to_numpy())) < 2:
        return
    options = chain.assign(value=chain.price.fillna(chain.ask)).query("value > 0 and reason == ''")
    steps = options.sort_values("strike").groupby(["quote_date", "maturity", "is_call"], dropna=False)
    before = steps[["underlying", "strike", "value"]].shift().reindex(options.index)
    is_seam = before.underlying.notna() & (before.underlying != options.underlying)
    slopes = ((options.value - before.value) / (options.strike - before.strike) * (1 - 2 * options.is_call))[
        is_seam
    ]
    is_near = (options.strike < 1.25 * before.strike)[is_seam]
    meeting = {*options.underlying[is_seam], *before.underlying[is_seam]}
    if (
        meeting == set(options.underlying)
        and len(slopes) > 1
        and (is_near & slopes.between(-0.05, 1.05)).mean() > 0.9
    ):
        note(
            "the roots share no strike, and their prices run on from one to the next, so they are one underlying"
        )
        chain["underlying"] = min(meeting)


def one_underlying(chain: pd.DataFrame, settings: ReadSettings) -> pd.DataFrame:
    names = sorted(set(chain.underlying.to_numpy()[chain.reason.to_numpy() == ""]) - {""})
    listed = ", ".join(names[:8]).upper() + (", …" if len(names) > 8 else "")
    if settings.takes_all_underlyings:
        return chain
    if settings.underlying is not None and names:
        if (wanted := family(settings.underlying.casefold())) not in names:
            raise Absent(f"no row has the underlying {settings.underlying}: there are {listed}")
        return chain[chain.underlying == wanted]
    if len(names) > 1:
        raise QuoteError(
            f"the file mixes underlyings ({listed}): pick one with --underlying, or take each with --underlying all"
        )
    return chain
