"""Finding by its values a column whose name is not known, when the chain cannot do without it."""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxstein.market.cells.column import CellError, Cells
from jaxstein.market.cells.dates import is_date, is_numbered_date, to_dates
from jaxstein.market.cells.json_records import PATH
from jaxstein.market.cells.numbers import is_number, is_tenor
from jaxstein.market.cells.sources import Sheet
from jaxstein.market.cells.text import Note
from jaxstein.market.columns import TIMES
from jaxstein.market.finance.smiles import is_one_chain, is_rough, numbered, zigzags
from jaxstein.market.meaning.chain import build_chain
from jaxstein.market.meaning.instruments import Symbols, is_side
from jaxstein.market.meaning.layouts import Table, read_table
from jaxstein.market.meaning.showing import show_reading, unused_text
from jaxstein.market.settings import Lacking, QuoteError, ReadSettings

# Repeats are many from this share of the rows on, and a column explains them if it leaves a tenth.
_MANY, _EXPLAINED = 0.3, 0.1
# Two quotes of one option disagree if they differ by their spread, and by this share.
_DISAGREEING = 0.02
# The most that a trading day adds to nine options in ten: as a share of the strike, and in volatility.
_HOURS_OF_PRICE, _HOURS_OF_VOL = 0.002, 0.02
_SMILE = ["underlying", "quote_date", "maturity", "is_call", "series"]


class Reading(NamedTuple):
    table: Table
    chain: pd.DataFrame  # every row, before any is picked by date or underlying
    symbols: Symbols | None


def repaired_reading(sheet: Sheet, settings: ReadSettings, note: Note) -> Reading:
    ignored: set[str] = set()
    while True:
        notes: list[str] = []
        table = read_table(sheet, settings, notes.append, ignored=ignored)
        try:
            found = _reading_or_column(table, settings, notes.append)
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
            raise QuoteError(with_unused(error, table.unused)) from None
        if isinstance(found, Reading):
            show_reading(table, found.chain, settings, note)
            _pass_on(notes, note)
            return found
        note(f"took column {found[1]!r} for the {found[0].replace('_', ' ')}, by its values")
        settings = settings.with_column(*found)


def _reading_or_column(table: Table, settings: ReadSettings, note: Note) -> Reading | tuple[str, str]:
    """Or the meaning and the header of a column that the next reading must use."""
    try:
        chain, symbols = build_chain(table, settings, note)
    except Lacking as error:
        return _lacking_column(error, table)
    return _missed_column(chain, table, settings, note) or Reading(table, chain, symbols)


def _pass_on(notes: list[str], note: Note) -> None:
    """Only the last reading's notes are true of the result."""
    for text in notes:
        note(text)


def with_unused(error: QuoteError, names: list[str]) -> str:
    return f"{error}. Columns not used: {unused_text(names)}" if names else str(error)


def _is_redundant(name: str, table: Table) -> bool:
    meaning = next((column.meaning for column in table.columns if column.name == name), None)
    same = TIMES if meaning in TIMES else (meaning,) if meaning in ("quote_date", "spot") else ()
    return any(column.meaning in same and column.name != name for column in table.columns)


def _holds(column: Cells, kind: Callable[[object], bool]) -> bool:
    return bool(sample := column.distinct()[:50]) and all(map(kind, sample))


def unnamed_columns(table: Table) -> list[Cells]:
    return [column for column in table.others() if column.name != PATH]


def unnamed_dates(table: Table) -> list[Cells]:
    return [column for column in table.others(is_date) if column.name != PATH and _holds(column, is_date)]


def _splits(column: Cells, largest: float = 0.7) -> bool:
    """Do its values put the rows into several groups, each large enough to be a smile, and none above that share?"""
    sizes = np.bincount(column.codes)
    return len(sizes) > 1 and sizes.min() >= 3 and sizes.max() < largest * sizes.sum()


def _lacking_column(error: Lacking, table: Table) -> tuple[str, str]:
    """The one unused column that holds what is lacking. Raises without a flag that would stamp over a column."""
    others = unnamed_columns(table)
    if error.meaning == "type":
        if len(sides := [column for column in others if _holds(column, is_side)]) == 1:
            return "type", sides[0].name
        raise error
    dates = [column for column in others if _holds(column, is_date)]
    tenors = [column for column in others if _holds(column, is_tenor)]
    if error.meaning == "expiry" and len(tenors) == 1 and not dates:
        return "maturity", tenors[0].name
    if error.meaning == "expiry" and len(dates) == 1 and "quote_date" in table.cells:
        return "expiry", dates[0].name
    if len(dates) == 1 and _date_meaning(table) == "quote_date" and _repeats_strikes(table):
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
        if not any(_splits(column, largest=1.0) for column in dates):
            wanted += f", or else --{error.meaning.replace('_', '-')} YYYY-MM-DD"
        raise QuoteError(
            f"no column is named as the {error.meaning.replace('_', ' ')}: if {names} holds it, pass {wanted}"
        )
    spans = [column for column in others if _splits(column) and _holds(column, is_number)]
    if error.meaning == "expiry" and spans:
        name, unit = spans[0].name, "days" if _holds(spans[0], lambda x: str(x).isdigit()) else "maturity"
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


def _repeats_strikes(table: Table) -> bool:
    keys = ("strike", "type", "symbol", "underlying", "series", "morning", "quote_date", *TIMES)
    frame = pd.DataFrame({name: table.cells[name].codes for name in keys if name in table.cells})
    frame = frame.assign(**{label.name: label.codes for label in table.labels})
    return bool(frame.duplicated().mean() > _MANY)


def _missed_column(
    chain: pd.DataFrame, table: Table, settings: ReadSettings, note: Note
) -> tuple[str, str] | None:
    """Many repeats of an option mean that a column tells them apart."""
    price, vol, bid, ask, bid_vol, ask_vol = (
        chain[name].to_numpy() for name in ("price", "implied_vol", "bid", "ask", "bid_vol", "ask_vol")
    )
    value = _first_known(price, vol, (bid + ask) / 2, (bid_vol + ask_vol) / 2)
    spread = _first_known(ask - bid, ask_vol - bid_vol, np.zeros(len(chain)))
    is_quoted = (
        (chain.reason.to_numpy() == "")
        & (value > 0)
        & ~np.isnan(chain.strike.to_numpy() + chain.maturity.to_numpy())
    )
    columns = {name: chain[name].to_numpy() for name in ("maturity", "strike", "quote_time", "line")}
    columns |= {
        "smile": numbered(chain, _SMILE),
        "value": value,
        "spread": spread,
        "is_price": ~np.isnan(_first_known(price, ask)),
    }
    options = pd.DataFrame({name: values[is_quoted] for name, values in columns.items()}, copy=False)
    del columns, value, spread
    # Snapshots through a day are told apart by their time, and the latest is kept.
    snapshots = options.quote_time.nunique() < len(options) / 2
    contract = pd.Series(numbered(options, ["smile", "strike", *["quote_time"] * snapshots]), options.index)
    repeated = contract.duplicated(keep=False)
    stamped = "quote_date" not in table.cells or not _has_expiry(table)
    if repeated.sum() < 4 or repeated.mean() < _MANY:
        if stamped and (found := _splitting_dates(options, table, settings)):
            return found
        _refuse_mixed_smiles(options[~repeated] if repeated.any() else options, table)
        return None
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
    # Any number could be a day's, so the header must say so too.
    numbered_days = [column for column in telling if _holds(column, is_numbered_date)]
    if (
        (meaning := _date_meaning(table))
        and len(numbered_days) == 1
        and re.search("date|day", name := numbered_days[0].name, re.IGNORECASE)
    ):
        return meaning, name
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
    example = f", such as {meaning}={telling[0].name}" if meaning and telling else ""
    raise QuoteError(
        f"{repeated.sum()} of {len(options)} quotes repeat an option at another price, so a column of dates, expiries, "
        + (
            f"sides or underlyings was missed: say what {names} holds with --column MEANING=HEADER{example}"
            if names
            else "sides or underlyings is missing"
        )
    )


def _first_known(*choices: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda known, other: np.where(np.isnan(known), other, known), choices)


def _are_hours_apart(repeats: pd.DataFrame, contract: pd.Series) -> bool:
    """Are these pairs of one option, settled at two times of its day?"""
    values = (
        repeats.value / (_HOURS_OF_PRICE * repeats.strike).where(repeats.is_price, _HOURS_OF_VOL)
    ).groupby(contract)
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
    return pd.Series(column.at(options.line.to_numpy()).text(), options.index)


def _splitting_dates(options: pd.DataFrame, table: Table, settings: ReadSettings) -> tuple[str, str] | None:
    """Without repeats too, a column that gives whole smiles several dates must be read, and no flag may stamp over it."""
    for column in filter(_splits, unnamed_dates(table)):
        if "quote_date" not in table.cells and not table.cells.keys().isdisjoint(("maturity", "days")):
            dates = pd.Series(
                to_dates(column, settings.date_order or "dmy")[np.searchsorted(column.lines, options.line)]
            )
            maturities = options.maturity.groupby(dates.to_numpy()).agg(["min", "max"]).to_numpy()
            if not (maturities[1:, 0] > maturities[:-1, 1]).all():
                return "quote_date", column.name
        elif (settings.quote_date or settings.expiry) and not is_one_chain(
            options.smile.to_numpy(), _by_row(column, options), options.strike, options.value, options.spread
        ):
            raise QuoteError(
                f"column {column.name!r} holds {len(column.distinct())} dates, which one given date would overwrite: say what it "
                "is with --column, as quote_date=HEADER, expiry=HEADER or last_trade=HEADER"
            )
    return None


def _refuse_mixed_smiles(options: pd.DataFrame, table: Table) -> None:
    """Smiles that zigzag, but are smooth for each value of an unused column, are several smiles each."""

    def roughness(frame: pd.DataFrame, *more: str) -> float:
        smiles = numbered(frame, ["smile", *more])
        sizes = zigzags(smiles, *(frame[name].to_numpy() for name in ("strike", "value", "spread")))
        return float(is_rough(sizes).mean()) if len(sizes) else np.nan

    if not roughness(options) > 0.5:
        return
    for column in filter(_splits, unnamed_columns(table)):
        if not roughness(options.assign(group=_by_row(column, options)), "group") > 0:
            raise QuoteError(
                f"the smiles zigzag, but not for each value of column {column.name!r} alone: say what it holds, as with "
                f"--column days={column.name}, or as the maturity, expiry, quote_date or underlying; "
                f"or pass --ignore-column {column.name}"
            )
