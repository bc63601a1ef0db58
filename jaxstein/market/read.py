"""From files to cleaned quotes."""

import logging
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.base.messages import Refusal
from jaxstein.market.cells.sources import Sheet, sheets
from jaxstein.market.cells.text import Note
from jaxstein.market.finance.cleaning import NO_FORWARD, clean, wings
from jaxstein.market.meaning.chain import select
from jaxstein.market.meaning.repairs import read_sheet, with_unused
from jaxstein.market.quotes import COLUMNS, Quotes
from jaxstein.market.settings import Absent, NoTable, QuoteError, ReadSettings

Source = str | os.PathLike[str] | pd.DataFrame

_LOG = logging.getLogger("jaxstein")


def read_quotes(source: Source | Sequence[Source], **settings: Any) -> Quotes:
    """Read and clean option quotes.

    Each quote date is a surface. Files of one date join into one surface if they hold different options,
    such as calls and puts.

    Args:
        source: a path, a DataFrame or a list of them.
        settings: the keys of a config's [quotes] table; see docs/files.md.

    Returns:
        `Quotes`. What was inferred is in its `notes`, and is logged as a warning.

    Raises:
        ValueError: naming the file and the cause, if it cannot be read or is ambiguous.

    Example:
        >>> import pandas as pd
        >>> chain = pd.DataFrame({"DTE": 73, "K": [95, 100, 105], "Fwd": 100.4, "IV": [22.1, 20.0, 18.6]})
        >>> js.read_quotes(chain).table.implied_vol.round(3).tolist()
        [0.221, 0.2, 0.186]
    """
    chosen = ReadSettings(**settings)
    sources = [source] if isinstance(source, str | os.PathLike | pd.DataFrame) else list(source)
    if not sources:
        raise Refusal("source must name at least one file")
    names = ["DataFrame" if isinstance(item, pd.DataFrame) else os.fspath(item) for item in sources]
    notes: dict[str, None] = {}
    note = notes.setdefault
    chains, skipped = [], []
    for item, name in zip(sources, names, strict=True):
        own: dict[str, None] = {}
        try:
            chains += [chain.assign(source=name) for chain in _chains(item, chosen, own.setdefault)]
            notes |= own
        except QuoteError as error:
            if not chosen.skip_bad_files:
                hint = ". --skip-bad-files goes on without it" if len(sources) > 1 else ""
                raise QuoteError(f"{name}: {error}{_inferred(own)}{hint}") from None
            skipped.append(f"{name}: {error}")
            note(f"warning: skipped {skipped[-1]}")
    if not chains:
        raise QuoteError(f"no file can be read; the first is {skipped[0]}")
    try:
        cleaned = clean(_number_surfaces(chains), chosen, note)
        quotes = _collect(cleaned, notes, skipped)
        if quotes.table.empty and NO_FORWARD in quotes.drop_counts:
            raise QuoteError(
                f"no usable quotes: {quotes.drop_counts[NO_FORWARD]} have {NO_FORWARD}; {_forward_hint(cleaned, chosen)}"
            )
        quotes.check()
    except QuoteError as error:
        unused = dict.fromkeys(name for chain in chains for name in chain.attrs.get("unused", ()))
        raise QuoteError(
            f"{', '.join(names[:3])}: {with_unused(error, list(unused))}{_inferred(notes)}"
        ) from None
    for text in notes:
        _LOG.warning(text)
    return quotes


def _inferred(notes: dict[str, None]) -> str:
    guesses = [text for text in notes if not text.startswith("columns not used")]
    return f". Inferred so far: {'; '.join(guesses)}" if guesses else ""


def _forward_hint(chain: pd.DataFrame, settings: ReadSettings) -> str:
    """It asks for nothing that the file has, and for no single spot over several dates."""
    has_rate = settings.rate is not None or chain[["rate", "discount"]].notna().any(axis=None)
    if settings.spot is not None or chain.spot.notna().any():
        return "pass --rate"
    if chain.quote_date.nunique() > 1:
        return "add a column of forwards, or one of spots" + ("" if has_rate else " and pass --rate")
    return "add a forward column, or pass --spot" + ("" if has_rate else " and --rate")


def _chains(source: Source, settings: ReadSettings, note: Note) -> list[pd.DataFrame]:
    try:
        chains = _read_sheets(sheets(source, settings, note), settings, note)
        if settings.skip_bad_files:
            # Cleaning can refuse a file too, and by then it has joined the others.
            clean(_number_surfaces(chains), settings, lambda _: None)
    except MemoryError:
        raise QuoteError("out of memory while reading it: split it by quote date") from None
    return chains


def _read_sheets(found: list[Sheet], settings: ReadSettings, note: Note) -> list[pd.DataFrame]:
    names = ", ".join(repr(sheet.name) for sheet in found)
    if settings.sheet is not None and any(sheet.name for sheet in found):
        found = [sheet for sheet in found if sheet.name.casefold() == settings.sheet.casefold()]
        if not found:
            raise QuoteError(f"no sheet {settings.sheet!r} among {names}")
    elif settings.sheet is not None:
        note("warning: --sheet is not used: the file has just one table")
    chains, passed = {}, {}
    for sheet in found:
        try:
            chains[sheet.name] = select(read_sheet(sheet, settings, note), settings)
        except (NoTable, Absent) as error:
            passed[sheet.name] = error
        except QuoteError as error:
            if len(found) == 1:
                raise
            raise QuoteError(f"sheet {sheet.name!r} of {names}: {error}. --sheet picks one") from None
    if passed and len(found) > 1:
        note(f"sheets not used: {', '.join(map(repr, passed))}")
    if not chains:
        raise max(
            passed.values(),
            key=lambda error: (isinstance(error, Absent), len(str(error))),
            default=NoTable("the file is empty"),
        )
    if len(chains) > 1:
        # Sheets that share options are not the calls and the puts, nor an expiry each.
        whole = select(pd.concat(chain.assign(sheet=name) for name, chain in chains.items()), settings)
        options = whole.groupby(["quote_date", "maturity", "is_call"], dropna=False).sheet
        if (options.nunique() > 1).any():
            raise QuoteError(
                f"the sheets {', '.join(map(repr, chains))} hold options of one date and expiry: pick one with --sheet"
            )
        return [whole.drop(columns="sheet").reset_index(drop=True)]
    return list(chains.values())


def _number_surfaces(chains: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the chains, with a `surface` column that counts in order of date."""
    if len(chains) == 1:
        return chains[0].assign(surface=chains[0].groupby("quote_date", dropna=False).ngroup())
    by_date: dict[Any, list[tuple[set[Any], list[pd.DataFrame]]]] = {}
    for chain in chains:
        has_one_date = chain.quote_date.nunique(dropna=False) == 1
        for piece in (
            [chain] if has_one_date else [rows for _, rows in chain.groupby("quote_date", dropna=False)]
        ):
            date = piece.quote_date.iloc[0]
            sides = set(piece.is_call.dropna()) if piece.is_call.notna().all() else {0.0, 1.0}
            # Without a date, only a file of calls and a file of puts are known to belong together.
            options = (
                sides if pd.isna(date) else {(side, time) for side in sides for time in set(piece.maturity)}
            )
            groups = by_date.setdefault(pd.Timestamp.max if pd.isna(date) else date, [])
            taken, pieces = next((group for group in groups if not group[0] & options), (set(), []))
            if not pieces:
                groups.append((taken, pieces))
            taken |= options
            pieces.append(piece)
    surfaces = [pieces for date in sorted(by_date) for _, pieces in by_date[date]]
    pieces = [piece for pieces in surfaces for piece in pieces]
    sizes = [sum(map(len, pieces)) for pieces in surfaces]
    return pd.concat(pieces).assign(surface=np.repeat(np.arange(len(surfaces)), sizes))


def _collect(chain: pd.DataFrame, notes: dict[str, None], skipped: list[str]) -> Quotes:
    chain.attrs = {}
    chain = chain.sort_values(["surface", "maturity", "strike"], kind="stable")
    origins = chain.drop_duplicates(["surface", "source"]).groupby("surface")
    surfaces = origins.agg(quote_date=("quote_date", "first"), source=("source", " + ".join))
    kept = chain.reason == ""
    table = chain.loc[kept, [*COLUMNS, "surface", "weight", "source", "line", "spot"]]
    dropped = chain.loc[~kept, [*COLUMNS[:4], "is_call", "reason", "surface", "source", "line"]]
    return Quotes(
        table.reset_index(drop=True),
        dropped.reset_index(drop=True),
        surfaces,
        tuple(notes),
        tuple(skipped),
        wings(chain),
    )
