"""From files to cleaned quotes."""

import logging
import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxstein.market.chain import build_chain
from jaxstein.market.cleaning import clean
from jaxstein.market.layouts import read_table
from jaxstein.market.quotes import COLUMNS, Quotes
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.sheets import Note, readings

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
    """
    chosen = ReadSettings(**settings)
    sources = [source] if isinstance(source, str | os.PathLike | pd.DataFrame) else list(source)
    if not sources:
        raise ValueError("source must name at least one file")
    names = ["DataFrame" if isinstance(item, pd.DataFrame) else os.fspath(item) for item in sources]
    notes: dict[str, None] = {}
    note = notes.setdefault
    chains, skipped = [], []
    for item, name in zip(sources, names, strict=True):
        try:
            chains.append(_chain(item, chosen, note).assign(source=name))
        except QuoteError as error:
            if not chosen.skip_bad_files:
                hint = "; --skip-bad-files goes on without it" * (len(sources) > 1)
                raise QuoteError(f"{name}: {error}{hint}") from None
            skipped.append(f"{name}: {error}")
            note(f"warning: skipped {skipped[-1]}")
    if not chains:
        raise QuoteError(f"no file can be read; the first is {skipped[0]}")
    try:
        quotes = _collect(clean(_number_surfaces(chains), chosen, note), notes, skipped)
        quotes.check()
    except QuoteError as error:
        raise QuoteError(f"{', '.join(names[:3])}: {error}") from None
    for text in notes:
        _LOG.warning(text)
    return quotes


def _chain(source: Source, settings: ReadSettings, note: Note) -> pd.DataFrame:
    try:
        chain = build_chain(read_table(readings(source, note), settings, note), settings, note)
        if settings.skip_bad_files:
            # Cleaning can refuse a file too, and by then it has joined the others.
            clean(_number_surfaces([chain]), settings, lambda _: None)
    except MemoryError:
        raise QuoteError("out of memory while reading it: split it by quote date") from None
    return chain


def _number_surfaces(chains: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the chains, with a `surface` column that counts in order of date."""
    if len(chains) == 1:
        return chains[0].assign(surface=chains[0].groupby("quote_date", dropna=False).ngroup())
    by_date: dict[Any, list[tuple[set[Any], list[pd.DataFrame]]]] = {}
    for chain in chains:
        for _, piece in chain.groupby("quote_date", dropna=False):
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
    return pd.concat(
        piece.assign(surface=number) for number, pieces in enumerate(surfaces) for piece in pieces
    )


def _collect(chain: pd.DataFrame, notes: dict[str, None], skipped: list[str]) -> Quotes:
    chain = chain.sort_values(["surface", "maturity", "strike"], kind="stable")
    origins = chain.drop_duplicates(["surface", "source"]).groupby("surface")
    surfaces = origins.agg(quote_date=("quote_date", "first"), source=("source", " + ".join))
    kept = chain.reason == ""
    table = chain.loc[kept, [*COLUMNS, "surface", "weight", "source", "line"]]
    dropped = chain.loc[~kept, [*COLUMNS[:4], "is_call", "reason", "surface", "source", "line"]]
    return Quotes(
        table.reset_index(drop=True), dropped.reset_index(drop=True), surfaces, tuple(notes), tuple(skipped)
    )
