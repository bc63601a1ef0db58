"""Reading a sheet, checking that reading, and reading it again where only one repair is plausible."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxstein.market.cells import CellError, Cells, is_date, is_number, is_tenor
from jaxstein.market.chain import build_chain
from jaxstein.market.columns import TIMES
from jaxstein.market.instruments import is_side
from jaxstein.market.layouts import Table, read_table
from jaxstein.market.settings import Lacking, QuoteError, ReadSettings
from jaxstein.market.sheets import Note
from jaxstein.market.sources import Sheet

# Repeats are many from this share of the rows on, and a column explains them if it leaves a tenth.
_MANY, _EXPLAINED = 0.3, 0.1
# Two quotes of one option disagree if they differ by their spread, and by this share.
_DISAGREEING = 0.02
# The most that a trading day adds to nine options in ten: as a share of the strike, and in volatility.
_HOURS_OF_PRICE, _HOURS_OF_VOL = 0.002, 0.02
_CONTRACT = ["underlying", "quote_date", "maturity", "is_call", "strike", "series"]


def read_sheet(sheet: Sheet, settings: ReadSettings, note: Note) -> pd.DataFrame:
    """Every row of the sheet, before any is picked by date or underlying."""
    ignored: set[str] = set()
    while True:
        notes: list[str] = []
        table = read_table(sheet, settings, notes.append, ignored=ignored)
        try:
            found = _chain_or_column(table, settings, notes.append)
        except QuoteError as error:
            if (
                isinstance(error, CellError)
                and error.column not in ignored
                and _is_redundant(error.column, table)
            ):
                note(f"column {error.column!r} cannot be read, but another gives the same")
                ignored.add(error.column)
                continue
            _pass_on(notes, note)
            raise QuoteError(f"{error}{unused_text(table.unused)}") from None
        if isinstance(found, pd.DataFrame):
            _pass_on(notes, note)
            found.attrs["unused"] = tuple(table.unused)
            return found
        note(f"took column {found[1]!r} for the {found[0].replace('_', ' ')}, by its values")
        settings = dataclasses.replace(settings, columns={**settings.columns, found[0]: found[1]})


def _chain_or_column(table: Table, settings: ReadSettings, note: Note) -> pd.DataFrame | tuple[str, str]:
    """The chain, or the meaning and the header of a column that the next reading must use."""
    try:
        chain = build_chain(table, settings, note)
    except Lacking as error:
        return _lacking_column(error, table)
    return _missed_column(chain, table, settings, note) or chain


def _pass_on(notes: list[str], note: Note) -> None:
    """Only the last reading's notes are true of the result."""
    for text in notes:
        note(text)


def unused_text(names: list[str]) -> str:
    return f". Columns not used: {', '.join(map(repr, names[:30]))}" if names else ""


def _is_redundant(name: str, table: Table) -> bool:
    meaning = next((column.meaning for column in table.columns if column.name == name), None)
    same = TIMES if meaning in TIMES else (meaning,) if meaning in ("quote_date", "spot") else ()
    return any(column.meaning in same and column.name != name for column in table.columns)


def _holds(column: Cells, kind: Callable[[object], bool]) -> bool:
    return bool(sample := column.distinct()[:50]) and all(map(kind, sample))


def _lacking_column(error: Lacking, table: Table) -> tuple[str, str]:
    """The one unused column that holds what is lacking. Raises without a flag that would stamp over a column."""
    others = table.others()
    dates = [column for column in others if _holds(column, is_date)]
    tenors = [column for column in others if _holds(column, is_tenor)]
    if error.meaning == "expiry" and len(tenors) == 1 and not dates:
        return "maturity", tenors[0].name
    if error.meaning == "expiry" and len(dates) == 1 and "quote_date" in table.cells:
        return "expiry", dates[0].name
    if len(dates) == 1 and _date_meaning(table) == "quote_date" and _repeats_strikes(table):
        return "quote_date", dates[0].name
    if dates:
        names = " or ".join(repr(column.name) for column in dates)
        wanted = f"--column {error.meaning}={dates[0].name if len(dates) == 1 else 'HEADER'}"
        raise QuoteError(
            f"no column is named as the {error.meaning.replace('_', ' ')}: if {names} holds it, pass {wanted}"
        )
    if "strike" in table.cells and _repeats_strikes(table):
        raise QuoteError(
            f"no column is named as the {error.meaning.replace('_', ' ')}, yet options repeat: "
            f"add one, or name it with --column {error.meaning}=HEADER"
        )
    raise error


def _repeats_strikes(table: Table) -> bool:
    keys = ("strike", "type", "symbol", "underlying", "series", "morning", "quote_date", *TIMES)
    frame = pd.DataFrame({name: table.cells[name].text() for name in keys if name in table.cells})
    return bool(frame.duplicated().mean() > _MANY)


def _missed_column(
    chain: pd.DataFrame, table: Table, settings: ReadSettings, note: Note
) -> tuple[str, str] | None:
    """Many repeats of an option mean that a column tells them apart."""
    value = (
        chain.price.fillna(chain.implied_vol)
        .fillna((chain.bid + chain.ask) / 2)
        .fillna((chain.bid_vol + chain.ask_vol) / 2)
    )
    spread = (chain.ask - chain.bid).fillna(chain.ask_vol - chain.bid_vol).fillna(0.0)
    options = chain.assign(value=value, spread=spread)[
        (chain.reason == "") & (value > 0) & chain.strike.notna() & chain.maturity.notna()
    ]
    # Snapshots through a day are told apart by their time, and the latest is kept.
    snapshots = options.quote_time.nunique() < len(options) / 2
    contract = options.groupby([*_CONTRACT, "quote_time"] if snapshots else _CONTRACT, dropna=False).ngroup()
    repeated = contract.duplicated(keep=False)
    stamped = "quote_date" not in table.cells or not _has_expiry(table)
    if repeated.sum() < 4 or repeated.mean() < _MANY:
        return _overwritten_column(options, table, settings) if stamped else None
    quotes = (
        options[repeated]
        .groupby(contract[repeated])
        .agg(low=("value", "min"), high=("value", "max"), spread=("spread", "max"))
    )
    disagree = (quotes.high - quotes.low > np.maximum(quotes.spread, _DISAGREEING * quotes.high)).mean() > 0.5

    telling = []
    for column in table.others():
        texts = _by_row(column, options)
        left = pd.DataFrame({"contract": contract, "text": texts}).duplicated().sum()
        # A column of volumes or Greeks tells any two rows apart, but with far more values.
        if left <= _EXPLAINED * contract.duplicated().sum() and 3 * texts.nunique() <= len(options):
            telling.append(column)
    for kind, meaning in (
        (is_date, _date_meaning(table)),
        (is_tenor, "maturity"),
        (is_side, "type"),
        (_is_name, "underlying"),
    ):
        matching = [column for column in telling if _holds(column, kind)]
        if (
            len(matching) == 1
            and meaning
            and meaning not in table.cells
            and (disagree or kind is not _is_name)
        ):
            return meaning, matching[0].name
    if not disagree:
        return None
    # Morning and afternoon series, which cleaning tells apart, share only some expiries, unless the file gives
    # the date, the expiry and the side. Either way their prices differ by no more than some hours explain.
    few_expiries = repeated.groupby(options.maturity).any().mean() <= 0.5
    complete = not stamped and "type" in table.cells and repeated.mean() < 0.9
    if not telling and (few_expiries or complete) and _are_hours_apart(options[repeated], contract[repeated]):
        note(
            f"warning: {repeated.sum()} quotes list an option twice, and are taken as morning and afternoon "
            "series, of which one is kept; a column of roots would tell for sure"
        )
        return None
    names = " or ".join(repr(column.name) for column in telling)
    raise QuoteError(
        f"{repeated.sum()} of {len(options)} quotes repeat an option at another price, so a column of dates, expiries, "
        + (
            f"sides or underlyings was missed: say what {names} holds with --column MEANING=HEADER"
            if names
            else "sides or underlyings is missing"
        )
    )


def _are_hours_apart(repeats: pd.DataFrame, contract: pd.Series) -> bool:
    """Are these pairs of one option, settled at two times of its day?"""
    priced = repeats.price.notna() | repeats.ask.notna()
    values = (repeats.value / (_HOURS_OF_PRICE * repeats.strike).where(priced, _HOURS_OF_VOL)).groupby(
        contract
    )
    return bool(values.size().max() == 2 and (values.max() - values.min()).quantile(0.9) < 1)


def _is_name(cell: object) -> bool:
    return isinstance(cell, str) and not (is_number(cell) or is_date(cell) or is_tenor(cell) or is_side(cell))


def _has_expiry(table: Table) -> bool:
    return not table.cells.keys().isdisjoint((*TIMES, "symbol"))


def _date_meaning(table: Table) -> str | None:
    """What a further column of dates must be, if the file lacks just one of the two."""
    has_expiry, has_date = _has_expiry(table), "quote_date" in table.cells
    return None if has_expiry == has_date else "quote_date" if has_expiry else "expiry"


def _by_row(column: Cells, options: pd.DataFrame) -> pd.Series:
    return pd.Series(column.text()[np.searchsorted(column.lines, options.line)], options.index)


def _overwritten_column(
    options: pd.DataFrame, table: Table, settings: ReadSettings
) -> tuple[str, str] | None:
    """Without repeats too, a flag must not stamp one date over a column that gives whole smiles several."""
    if settings.quote_date is None and settings.expiry is None:
        return None
    for column in table.others():
        if _holds(column, is_date):
            sizes = _by_row(column, options).value_counts()
            if len(sizes) > 1 and sizes.min() >= 3 and sizes.max() < 0.7 * sizes.sum():
                raise QuoteError(
                    f"column {column.name!r} holds {len(sizes)} dates, which one given date would overwrite: say what it "
                    "is with --column, as quote_date=HEADER, expiry=HEADER or last_trade=HEADER"
                )
    return None
