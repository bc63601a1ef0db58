"""Options that repeat, and smiles that zigzag, are signs of a column that was missed."""

import functools
import re

import numpy as np
import pandas as pd

from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.dates import is_date, is_numbered_date, to_dates
from jaxstein.market.cells.json_records import PATH
from jaxstein.market.cells.numbers import is_number, is_tenor
from jaxstein.market.cells.text import Note
from jaxstein.market.finance.smiles import is_one_chain, is_rough, numbered, zigzags
from jaxstein.market.meaning.instants import time_of_day
from jaxstein.market.meaning.instruments import is_side
from jaxstein.market.meaning.layouts import Table
from jaxstein.market.meaning.unnamed import (
    date_meaning,
    has_expiry,
    holds,
    splits,
    unnamed_columns,
    unnamed_dates,
)
from jaxstein.market.settings import QuoteError, ReadSettings

# Repeats are many from this share of the rows on, and a column explains them if it leaves a tenth.
MANY_REPEATS, _EXPLAINED = 0.3, 0.1
# Two quotes of one option disagree if they differ by their spread, and by this share.
_DISAGREEING = 0.02
# The most that a trading day adds to nine options in ten: as a share of the strike, and in volatility.
_HOURS_OF_PRICE, _HOURS_OF_VOL = 0.002, 0.02
_ONE_DOWNLOAD = np.timedelta64(1, "h")
# The smiles of about so many options stand for those of a larger file.
_ENOUGH = 50_000
_SMILE = ["underlying", "quote_date", "maturity", "is_call", "series"]


def missed_column(
    chain: pd.DataFrame, table: Table, settings: ReadSettings, note: Note
) -> tuple[str, str] | None:
    """Many repeats of an option mean that a column tells them apart."""
    options = _quoted(chain)
    repeated = pd.Series(np.bincount(options.contract)[options.contract] > 1, options.index)
    stamped = "quote_date" not in table.cells or not has_expiry(table)
    if repeated.sum() < 4 or repeated.mean() < MANY_REPEATS:
        if stamped and (found := _splitting_dates(options, table, settings)):
            return found
        _refuse_mixed_smiles(options[~repeated] if repeated.any() else options, table)
        return None
    quotes = (
        options[repeated]
        .groupby("contract")
        .agg(low=("value", "min"), high=("value", "max"), spread=("spread", "max"))
    )
    disagree = (quotes.high - quotes.low > np.maximum(quotes.spread, _DISAGREEING * quotes.high)).mean() > 0.5

    telling = []
    for column in table.others():
        texts = _by_row(column, options)
        left = options[["contract"]].assign(text=texts).duplicated().sum()
        # A column of volumes or Greeks tells any two rows apart, but with far more values.
        if left <= _EXPLAINED * options.contract.duplicated().sum() and 3 * texts.nunique() <= len(options):
            telling.append(column)
    if disagree and (path := next((column for column in telling if column.name == PATH), None)):
        keys = pd.Series(path.uniques).str.split().explode().value_counts()
        names = ", ".join(keys.index[keys < len(path.uniques)][:8])
        raise QuoteError(f"the same options lie under several keys, among {names}: pick one with --sheet KEY")
    telling = [column for column in telling if column.name != PATH]
    for kind, meaning in (
        (is_date, date_meaning(table)),
        (is_tenor, "maturity"),
        (is_side, "type"),
        (_is_name, "underlying"),
    ):
        matching = [column for column in telling if holds(column, kind)]
        if (
            len(matching) == 1
            and meaning
            and meaning not in table.cells
            and (disagree or kind is not _is_name)
        ):
            return meaning, matching[0].name
    # Any number could be a day's, so the header must say so too.
    numbered_days = [column for column in telling if holds(column, is_numbered_date)]
    if (
        (meaning := date_meaning(table))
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
    if not telling and (few_expiries or complete) and _are_hours_apart(options[repeated]):
        note(
            f"guess: {repeated.sum()} quotes list an option twice, and are taken as morning and afternoon "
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


def _quoted(chain: pd.DataFrame) -> pd.DataFrame:
    """The options that have a `value`, with its `spread`, and the numbers of their `smile` and `contract`."""
    price, vol, bid, ask, bid_vol, ask_vol = (
        chain[name].to_numpy() for name in ("price", "implied_vol", "bid", "ask", "bid_vol", "ask_vol")
    )
    value = _first_known(price, vol, (bid + ask) / 2, (bid_vol + ask_vol) / 2)
    is_quoted = (
        (chain.reason.to_numpy() == "")
        & (value > 0)
        & ~np.isnan(chain.strike.to_numpy() + chain.maturity.to_numpy())
    )
    # Snapshots and trades through a day are told apart by their time, and the latest is kept.
    times = pd.unique(chain.quote_time.to_numpy()[is_quoted])
    hours = time_of_day(times[~np.isnat(times)])
    snapshots = 2 * len(hours) < is_quoted.sum() or (len(hours) and np.ptp(hours) > _ONE_DOWNLOAD)
    smiles = numbered(chain, _SMILE)
    columns = {name: chain[name].to_numpy() for name in ("maturity", "strike", "line")} | {
        "smile": smiles,
        "contract": numbered(chain, ["strike", "quote_time"] if snapshots else ["strike"], smiles),
        "value": value,
        "spread": _first_known(ask - bid, ask_vol - bid_vol, np.zeros(len(chain))),
        "is_price": ~np.isnan(_first_known(price, ask)),
    }
    return pd.DataFrame({name: columns.pop(name)[is_quoted] for name in list(columns)}, copy=False)


def _first_known(*choices: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda known, other: np.where(np.isnan(known), other, known), choices)


def _are_hours_apart(repeats: pd.DataFrame) -> bool:
    """Are these pairs of one option, settled at two times of its day?"""
    values = (
        repeats.value / (_HOURS_OF_PRICE * repeats.strike).where(repeats.is_price, _HOURS_OF_VOL)
    ).groupby(repeats.contract)
    return bool(values.size().max() == 2 and (values.max() - values.min()).quantile(0.9) < 1)


def _is_name(cell: object) -> bool:
    return isinstance(cell, str) and not (is_number(cell) or is_date(cell) or is_tenor(cell) or is_side(cell))


def _by_row(column: Cells, options: pd.DataFrame) -> pd.Series:
    return pd.Series(column.at(options.line.to_numpy()).text(), options.index)


def _splitting_dates(options: pd.DataFrame, table: Table, settings: ReadSettings) -> tuple[str, str] | None:
    """Without repeats too, a column that gives whole smiles several dates must be read, and no flag may stamp over it."""
    for column in filter(splits, unnamed_dates(table)):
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

    if len(options) > _ENOUGH:
        options = options[options.smile.isin(options.smile.unique()[:: 1 + len(options) // _ENOUGH])]
    if not roughness(options) > 0.5:
        return
    for column in filter(splits, unnamed_columns(table)):
        if not roughness(options.assign(group=_by_row(column, options)), "group") > 0:
            raise QuoteError(
                f"the smiles zigzag, but not for each value of column {column.name!r} alone: say what it holds, as with "
                f"--column days={column.name}, or as the maturity, expiry, quote_date or underlying; "
                f"or pass --ignore-column {column.name}"
            )
