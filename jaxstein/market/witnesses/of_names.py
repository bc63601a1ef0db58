"""Objections that leave no chain: a needed column has an unknown name, or one that is named is of no use."""

import re

import pandas as pd

from jaxstein.market.cells.column import CellError, Cells
from jaxstein.market.cells.dates import is_date
from jaxstein.market.cells.numbers import is_number, is_tenor
from jaxstein.market.cells.text import Note
from jaxstein.market.columns import TIMES, VALUES
from jaxstein.market.meaning.chain import build_chain
from jaxstein.market.meaning.instruments import Symbols, is_side
from jaxstein.market.meaning.layouts import Table
from jaxstein.market.meaning.quantities import PRICES
from jaxstein.market.meaning.repeats import MANY_REPEATS, missed_column
from jaxstein.market.meaning.showing import unused_text
from jaxstein.market.meaning.unnamed import (
    date_meaning,
    holds,
    splits,
    unnamed_columns,
)
from jaxstein.market.settings import Change, Lacking, QuoteError, ReadSettings, with_column, without_columns
from jaxstein.market.witnesses.evidence import dates_if_any
from jaxstein.market.witnesses.objections import Objection

_ONE_DOWNLOAD = pd.Timedelta(minutes=15)
# Some brokers write -1 for no price.
_POSITIVE = re.compile(r"[^-]*[1-9]")


def chain_or_objection(
    table: Table, settings: ReadSettings, note: Note
) -> tuple[pd.DataFrame, Symbols | None] | Objection:
    """The chain has every row, before any is picked by date or underlying."""
    if empty := _empty_prices(table):
        return _remedied(
            f"no price is filled in under {' or '.join(map(repr, empty))}, so another column is used",
            without_columns(*empty),
        )
    try:
        try:
            chain, symbols = build_chain(table, settings, note)
            found = missed_column(chain, table, settings, note)
        except Lacking as error:
            found = _lacking_column(error, table)
    except QuoteError as error:
        if isinstance(error, CellError) and _is_redundant(error.column, table):
            return _remedied(
                f"column {error.column!r} cannot be read, but another gives the same",
                without_columns(error.column),
            )
        raise QuoteError(with_unused(error, table.unused)) from None
    if found is None:
        return chain, symbols
    return _remedied(
        f"took column {found[1]!r} for the {found[0].replace('_', ' ')}, by its values", with_column(*found)
    )


def _remedied(text: str, change: Change) -> Objection:
    return Objection(text, remedy={text: change})


def _empty_prices(table: Table) -> list[str]:
    """The headers of the prices in use, if none holds any, and another column has values to offer."""
    used = [meaning for meaning in PRICES if meaning in table.cells]
    if any(_POSITIVE.match(str(cell)) for meaning in used for cell in table.cells[meaning].uniques):
        return []
    names = [name for meaning in used for name in table.origins[meaning] or [table.cells[meaning].name]]
    return (
        names
        if any(column.meaning in VALUES and column.name not in names for column in table.columns)
        else []
    )


def with_unused(error: QuoteError, names: list[str]) -> str:
    return f"{error}. Columns not used: {unused_text(names)}" if names else str(error)


def _is_redundant(name: str, table: Table) -> bool:
    meaning = next((column.meaning for column in table.columns if column.name == name), None)
    same = TIMES if meaning in TIMES else (meaning,) if meaning in ("quote_date", "spot") else ()
    return any(column.meaning in same and column.name != name for column in table.columns)


def _lacking_column(error: Lacking, table: Table) -> tuple[str, str]:
    """The one unused column that holds what is lacking. Raises without a flag that would stamp over a column."""
    others = unnamed_columns(table)
    if error.meaning == "type":
        if len(sides := [column for column in others if holds(column, is_side)]) == 1:
            return "type", sides[0].name
        raise error
    dates = [column for column in others if holds(column, is_date)]
    tenors = [column for column in others if holds(column, is_tenor)]
    if error.meaning == "expiry" and len(tenors) == 1 and not dates:
        return "maturity", tenors[0].name
    if error.meaning == "expiry" and len(dates) == 1 and "quote_date" in table.cells:
        return "expiry", dates[0].name
    if len(dates) == 1 and date_meaning(table) == "quote_date" and _repeats_strikes(table):
        return "quote_date", dates[0].name
    if error.meaning == "quote_date" and len(dates) == 1 and _is_one_download(dates[0]):
        return "quote_date", dates[0].name
    if (
        error.meaning == "quote_date"
        and dates
        and not _repeats_strikes(table)
        and all(len(column.uniques) > 2 for column in dates)
    ):
        raise QuoteError(
            f"no quote date: column {dates[0].name!r} has several dates in one chain, as last trades have. "
            f"Pass --quote-date YYYY-MM-DD, or --column last_trade={dates[0].name} to take the latest"
        )
    if dates:
        names = " or ".join(repr(column.name) for column in dates)
        wanted = f"--column {error.meaning}={dates[0].name if len(dates) == 1 else 'HEADER'}"
        if not any(splits(column, largest=1.0) for column in dates):
            wanted += f", or else --{error.meaning.replace('_', '-')} YYYY-MM-DD"
        raise QuoteError(
            f"no column is named as the {error.meaning.replace('_', ' ')}: if {names} holds it, pass {wanted}"
        )
    spans = [column for column in others if splits(column) and holds(column, is_number)]
    if error.meaning == "expiry" and spans:
        name, unit = spans[0].name, "days" if holds(spans[0], lambda x: str(x).isdigit()) else "maturity"
        raise QuoteError(
            f"no column is named as the maturity or the expiry, but {name!r} splits the quotes into groups: "
            f"if it holds their times to expiry pass --column {unit}={name}, and if not, --ignore-column {name}"
        )
    if "strike" in table.cells and _repeats_strikes(table):
        raise QuoteError(
            f"no column is named as the {error.meaning.replace('_', ' ')}, yet options repeat: "
            f"add one, or name it with --column {error.meaning}=HEADER"
        )
    raise error


def _is_one_download(column: Cells) -> bool:
    """Do its stamps differ, by no more than one snapshot takes?"""
    stamps = pd.Series(dates_if_any(column, ReadSettings()), dtype="datetime64[s]")
    return pd.Timedelta(0) < stamps.max() - stamps.min() < _ONE_DOWNLOAD


def _repeats_strikes(table: Table) -> bool:
    keys = ("strike", "type", "symbol", "underlying", "series", "morning", "quote_date", *TIMES)
    frame = pd.DataFrame({name: table.cells[name].codes for name in keys if name in table.cells})
    frame = frame.assign(**{label.name: label.codes for label in table.labels})
    return bool(frame.duplicated().mean() > MANY_REPEATS)
