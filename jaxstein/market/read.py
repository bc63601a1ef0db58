"""From files to cleaned quotes."""

import functools
import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jaxstein.base.messages import Refusal
from jaxstein.market.cells.sources import Sheet, sheets
from jaxstein.market.cells.text import Note
from jaxstein.market.dividends import read_dividends
from jaxstein.market.finance.cleaning import NO_FORWARD, clean, wings
from jaxstein.market.finance.joining import number_surfaces
from jaxstein.market.finance.smiles import numbered
from jaxstein.market.one_file import Options, read_sheets
from jaxstein.market.quotes import COLUMNS, Quotes, concatenated
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.witnesses import of_prices
from jaxstein.market.witnesses.evidence import Evidence
from jaxstein.market.witnesses.objections import Changes, Objection, supported_reading
from jaxstein.market.witnesses.of_names import with_unused

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Judged: TypeAlias = tuple[Quotes, dict[str, Objection]]

_LOG = logging.getLogger("jaxstein")
_ORDER = ["surface", "maturity", "strike"]
_OF_TABLE = [*COLUMNS, "surface", "weight", "source", "line", "spot"]
_OF_AMERICAN = ["dividend_yield", "late_dividend"]
_OF_KEPT = [*_OF_TABLE, *_OF_AMERICAN, "is_call", "mid", "vendor_vol"]
_OF_DROPPED = [*COLUMNS[:4], "is_call", "reason", "surface", "source", "line"]


def read_quotes(source: Source | Sequence[Source], **settings: Any) -> Quotes:
    """Read and clean option quotes.

    Each quote date is a surface; with `underlying="all"`, for each underlying. Files of one date join into one
    surface if they hold different options, such as calls and puts.

    Args:
        source: a path, a DataFrame or a list of them.
        settings: the keys of a config's [quotes] table; see docs/files.md.

    Returns:
        `Quotes`. What was inferred is in its `notes`, and goes to the logger "jaxstein".

    Raises:
        ValueError: naming the file and the cause, if it cannot be read or is ambiguous.

    Example:
        >>> import pandas as pd
        >>> chain = pd.DataFrame({"DTE": 73, "K": [95, 100, 105], "Fwd": 100.4, "IV": [22.1, 20.0, 18.6]})
        >>> js.read_quotes(chain).table.implied_vol.round(3).tolist()
        [0.221, 0.2, 0.186]
    """
    given = ReadSettings(**settings)
    sources = [source] if isinstance(source, str | os.PathLike | pd.DataFrame) else list(source)
    if not sources:
        raise Refusal("source must name at least one file")
    notes: dict[str, None] = {}
    files = list(map(_File, sources))
    reader = _Reader(files, given, read_dividends(given, notes.setdefault))
    read = reader.read_each_underlying if given.takes_all_underlyings else reader.read
    try:
        quotes = supported_reading(read, given, notes.setdefault).result
    except _Unreadable as error:
        raise QuoteError(str(error)) from None
    except QuoteError as error:
        raise QuoteError(f"{', '.join(file.name for file in files[:3])}: {error}{_inferred(notes)}") from None
    for text in notes:
        _LOG.warning(text)
    return replace(quotes, notes=tuple(notes))


class _Unreadable(QuoteError):
    """Its message names its own file."""


class _File:
    def __init__(self, source: Source) -> None:
        self.source, self.is_frame = source, isinstance(source, pd.DataFrame)
        self.name = "DataFrame" if isinstance(source, pd.DataFrame) else os.fspath(source)
        self.held: list[Sheet] | None = None
        self.settled: dict[str, Changes] = {}

    def sheets(self, settings: ReadSettings, note: Note) -> list[Sheet]:
        """A witness may ask for a second reading, which a pipe could not give."""
        found = self.held or sheets(self.source, settings, note)
        self.held = None if self.is_frame or os.path.isfile(self.name) else found
        return found


class _Reader(NamedTuple):
    """What stays the same from one reading to the next."""

    files: list[_File]
    given: ReadSettings
    dividends: pd.DataFrame | None

    def read(self, settings: ReadSettings, note: Note) -> Judged:
        read, skipped = self._read_files(settings, note)
        quotes, objections = _cleaned(_joined(read), self.given, self.dividends, settings, note)
        return replace(quotes, skipped=tuple(skipped)), objections

    def read_each_underlying(self, settings: ReadSettings, note: Note) -> Judged:
        """Each is cleaned and judged alone, so that it neither stops another nor hides among them."""
        read, skipped = self._read_files(settings, note)
        dividends = self.dividends
        by_name: dict[str, list[Options]] = {}
        for options in read:
            for name, chain in options.chain.groupby("underlying"):
                by_name.setdefault(str(name), []).append(options._replace(chain=chain, other_times={}))
        if len(by_name) > 1 and dividends is not None and "underlying" not in dividends:
            raise QuoteError("the dividends need a column underlying, since the quotes have several")
        found = []
        for name, own in sorted(by_name.items()):
            notes: list[str] = []
            paid = (
                dividends if dividends is None or name in set(dividends.get("underlying", [name])) else None
            )
            try:
                found.append(
                    supported_reading(
                        functools.partial(_cleaned, _joined(own), self.given, paid),
                        settings,
                        notes.append,
                        {},
                    ).result
                )
            except QuoteError as error:
                skipped.append(f"{name.upper() or 'options with no underlying'}: {error}")
                notes = [f"warning: skipped: {error}"]
            for text in notes:
                note(text.replace("warning: ", f"warning: {name.upper()}: ", 1))
        if not found:
            raise QuoteError(f"no underlying can be read; the first is {skipped[0]}")
        return replace(concatenated(found), skipped=tuple(skipped)), {}

    def _read_files(self, settings: ReadSettings, note: Note) -> tuple[list[Options], list[str]]:
        """Also the name and the fault of each that is skipped."""
        read, skipped = [], []
        for file in self.files:
            own: dict[str, None] = {}
            try:
                read.append(self._read_file(file, settings, own.setdefault))
                for text in own:
                    note(text)
            except QuoteError as error:
                if not settings.skip_bad_files:
                    hint = ". --skip-bad-files goes on without it" if len(self.files) > 1 else ""
                    raise _Unreadable(f"{file.name}: {error}{_inferred(own)}{hint}") from None
                skipped.append(f"{file.name}: {error}")
                note(f"warning: skipped {skipped[-1]}")
        if not read:
            raise _Unreadable(f"no file can be read; the first is {skipped[0]}")
        return read, skipped

    def _read_file(self, file: _File, settings: ReadSettings, note: Note) -> Options:
        try:
            options = read_sheets(file.sheets(settings, note), self.given, settings, note, file.settled)
            if settings.skip_bad_files and not settings.takes_all_underlyings:
                # Cleaning can refuse a file too, and by then it has joined the others.
                clean(number_surfaces([options.chain]), settings, self.dividends, lambda _: None)
        except MemoryError:
            raise QuoteError("out of memory while reading it: split it by quote date") from None
        options.chain["source"] = pd.Series(file.name, options.chain.index, object)
        return options


def _joined(read: list[Options]) -> Options:
    """It empties the list, or the files' chains would stay in memory beside the joined one."""
    unused = list(dict.fromkeys(name for each in read for name in each.unused))
    headers = {meaning: name for each in read for meaning, name in each.headers.items()}
    other_times = read[0].other_times
    return Options(
        number_surfaces([read.pop(0).chain for _ in range(len(read))]), headers, unused, other_times
    )


def _cleaned(
    options: Options, given: ReadSettings, dividends: pd.DataFrame | None, settings: ReadSettings, note: Note
) -> Judged:
    chain, headers, unused, other_times = options
    try:
        cash = clean(chain, settings, dividends, note)
        kept = chain.loc[chain.reason == "", chain.columns.intersection(_OF_KEPT)].sort_values(
            _ORDER, kind="stable"
        )
        quotes = _collect(chain, kept, cash)
        if kept.empty and NO_FORWARD in quotes.drop_counts:
            raise QuoteError(
                f"no usable quotes: {quotes.drop_counts[NO_FORWARD]} have {NO_FORWARD}; {_forward_hint(chain, settings)}"
            )
        quotes.check()
    except QuoteError as error:
        raise QuoteError(with_unused(error, unused)) from None
    evidence = Evidence(chain, kept, numbered(kept, _ORDER[:2]), headers, other_times, settings, given)
    return quotes, {each.__name__: found for each in of_prices.WITNESSES if (found := each(evidence))}


def _inferred(notes: dict[str, None]) -> str:
    guesses = [text for text in notes if not text.startswith("columns not used")]
    return f". Inferred so far: {'; '.join(guesses)}" if guesses else ""


def _forward_hint(chain: pd.DataFrame, settings: ReadSettings) -> str:
    """It asks for nothing that the file has, and for no single spot over several dates."""
    if (chain.underlying == "vix").any():
        return "a VIX option's forward is its future: add a column of those, or both calls and puts"
    has_rate = settings.rate is not None or chain[["rate", "discount"]].notna().any(axis=None)
    if settings.spot is not None or chain.spot.notna().any():
        return "pass --rate"
    if chain.quote_date.nunique() > 1:
        return "add a column of forwards, or one of spots" + ("" if has_rate else " and pass --rate")
    return "add a forward column, or pass --spot" + ("" if has_rate else " and --rate")


def _collect(chain: pd.DataFrame, kept: pd.DataFrame, cash: pd.DataFrame | None) -> Quotes:
    def result(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.astype({"source": str, "line": int}).reset_index(drop=True)

    origins = (
        chain[[*_ORDER, "quote_date", "source"]]
        .sort_values(_ORDER, kind="stable")
        .drop_duplicates(["surface", "source"])
    )
    surfaces = origins.groupby("surface").agg(
        quote_date=("quote_date", "first"), source=("source", " + ".join)
    )
    named = chain.loc[
        (chain.reason == "") & (chain.underlying != ""), ["surface", "underlying"]
    ].drop_duplicates("surface")
    surfaces["underlying"] = (
        named.set_index("surface").underlying.reindex(surfaces.index).fillna("").astype(str).str.upper()
    )
    dropped = chain.loc[chain.reason != "", _OF_DROPPED].sort_values(_ORDER, kind="stable")
    table = kept.filter([*_OF_TABLE, *_OF_AMERICAN])
    return Quotes(result(table), result(dropped), surfaces, (), (), wings(chain), cash)
