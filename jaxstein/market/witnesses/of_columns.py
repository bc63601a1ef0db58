"""What a sheet's columns say of each other."""

import itertools
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.dates import date_order, to_dates
from jaxstein.market.cells.numbers import numbers_if_any
from jaxstein.market.columns import normalise
from jaxstein.market.finance.smiles import is_one_chain, numbered
from jaxstein.market.meaning.instruments import Symbols
from jaxstein.market.meaning.layouts import Table
from jaxstein.market.meaning.maturities import has_numeric_maturities
from jaxstein.market.meaning.quote_times import is_after_midnight
from jaxstein.market.meaning.repairs import unnamed_columns, unnamed_dates
from jaxstein.market.settings import QuoteError, ReadSettings
from jaxstein.market.witnesses.objections import Objection
from jaxstein.market.zones import NEW_YORK

# A witness objects if it disagrees on this share of the rows.
_MANY = 0.2
# How far a stated maturity may be from the dates' own: in days, and as a share. Years may follow another day count.
_SLACK = {"days": (0.9, 0.0), "years": (2.5, 0.05), "tenors": (5.0, 0.2)}
_TRADING_DAYS = 252
_LONG_WEEKEND = 4  # days
# No forward is further from its spot than by this much a year, and this much more.
_MOST_CARRY, _BASIS = 0.25, 0.02
_LIKE_A_DIVIDEND = re.compile(r"div|yield|borrow|repo(?!rt)|carry")
_LIKE_A_FORWARD = re.compile(r"fwd|forw|fut")


class Evidence(NamedTuple):
    table: Table
    chain: pd.DataFrame
    symbols: Symbols | None
    settings: ReadSettings  # of this reading
    given: ReadSettings  # by the user, who is not overruled


def _dates_that_split_a_chain(evidence: Evidence) -> Objection | None:
    """If no option is quoted on two of the dates, and together they make smooth smiles, they are not the quotes' dates."""
    table, chain, _, settings, given = evidence
    if "quote_date" not in table.cells or chain.quote_date.nunique() < 2 or chain.expiry.isna().all():
        return None
    smiles = numbered(chain, ["underlying", "series", "expiry", "is_call"])
    if pd.Series(numbered(chain[["strike"]].assign(smile=smiles), ["smile", "strike"])).duplicated().any():
        return None
    value = chain.price.fillna(chain.ask).fillna(chain.implied_vol).fillna(chain.ask_vol)
    # Strikes that follow the spot never repeat, but then the spot moves.
    if (chain[["spot", "forward"]].groupby(smiles).nunique() > 1).any(axis=None) or not is_one_chain(
        smiles, chain.quote_date, chain.strike, value, (chain.ask - chain.bid).fillna(0.0)
    ):
        return None
    name = table.cells["quote_date"].name
    fault = f"column {name!r} gives the options of one chain {chain.quote_date.nunique()} dates, as listings or last trades do"
    if "quote_date" in given.columns:
        return Objection(f"{fault}; --quote-date, in place of that --column, keeps the chain whole")
    return Objection(
        f"{fault}: pass --quote-date YYYY-MM-DD, or --column quote_date={name} if each date is a surface",
        {f"{fault}, so it is not used": settings.without_column(name)},
        is_fatal=True,
    )


def _one_date_beside_the_latest_trade(evidence: Evidence) -> Objection | None:
    table, chain, _, settings, _ = evidence
    if "last_trade" not in table.cells or "quote_date" in table.cells or settings.quote_date:
        return None
    latest = chain.quote_date.max()
    for name, dates in _dates_by_column(evidence).items():
        if (
            dates.dt.normalize().nunique() == 1
            and 0 < abs((dates.max().normalize() - latest).days) <= _LONG_WEEKEND
        ):
            return Objection(
                f"the one date in column {name!r} is taken as the quote date, though the latest trade is on "
                f"{latest:%Y-%m-%d}; --quote-date with --ignore-column {name} sets another",
                safer=settings.with_column("quote_date", name),
            )
    return None


def _dates_under_another_name(evidence: Evidence) -> Objection | None:
    """Two dates that are nearly the file's count of days apart are its quote date and its expiry, and they know better."""
    table, chain, _, settings, given = evidence
    if (
        "days" not in table.cells
        or "maturity" in table.cells
        or "by_dates" in chain
        or "days" in given.columns
    ):
        return None
    unnamed = _dates_by_column(evidence)
    starts, ends = (
        {"": known} if known.notna().any() else unnamed for known in (chain.quote_time, chain.expiry)
    )
    for (first, start), (last, end) in itertools.product(starts.items(), ends.items()):
        gaps = ((end.dt.normalize() - start.dt.normalize()).dt.days - DAYS_A_YEAR * chain.maturity).abs()
        has_time = bool(first) and (start != start.dt.normalize()).any()
        if first != last and gaps.max() <= _LONG_WEEKEND and (has_time or (gaps > 0.9).mean() > _MANY):
            columns = {meaning: name for meaning, name in (("quote_date", first), ("expiry", last)) if name}
            taken = " and ".join(
                f"{name!r} as the {meaning.replace('_', ' ')}" for meaning, name in columns.items()
            )
            return Objection(
                f"beside the days in {table.cells['days'].name!r}, column {taken} is taken; --ignore-column passes over it",
                safer=replace(settings, columns={**settings.columns, **columns}),
            )
    return None


def _dates_by_column(evidence: Evidence) -> dict[str, pd.Series]:
    columns = (each.at(evidence.chain.line.to_numpy()) for each in unnamed_dates(evidence.table))
    found = {column.name: _dates_if_any(column, evidence.settings) for column in columns}
    return {name: pd.Series(dates) for name, dates in found.items() if dates is not None}


def _maturities_that_the_dates_deny(evidence: Evidence) -> Objection | None:
    table, chain, _, settings, given = evidence
    meaning = "maturity" if "maturity" in table.cells else "days"
    if "by_dates" not in chain or meaning not in table.cells or meaning in given.columns:
        return None
    kind = "days" if meaning == "days" else "years" if has_numeric_maturities(table.cells) else "tenors"
    (days, share), name = _SLACK[kind], table.cells[meaning].name
    stated, dated = (DAYS_A_YEAR * chain[key].to_numpy() for key in ("maturity", "by_dates"))
    is_off = np.abs(stated - dated) > days + share * dated
    if is_off.mean() < _MANY or (kind == "years" and _counts_trading_days(chain[is_off])):
        return None
    others = other_dates(table, chain, settings)
    if kind == "days":
        others[f"by the dates, column {name!r} holds years"] = replace(
            settings.with_column("maturity", name), maturity_unit="years"
        )
    elif kind == "years" and given.maturity_unit is None:
        others[f"by the dates, column {name!r} holds days"] = replace(settings, maturity_unit="days")
    row = is_off.argmax()
    place = table.cells[meaning].place(is_off)
    fault = f"column {name!r} gives {stated[row]:.4g} days at {place}, where the dates give {dated[row]:.4g}"
    if kind == "days":
        return Objection(
            f"{fault}, so the dates are used; --column days={name} keeps it",
            others,
            settings.without_column(name),
        )
    # A year fraction may be the one that the file's volatilities were found with.
    return Objection(
        f"{fault}; --ignore-column {name} takes the dates, and --column maturity={name} keeps it", others
    )


def _counts_trading_days(chain: pd.DataFrame) -> bool:
    days = np.busday_count(chain.quote_date.to_numpy("datetime64[D]"), chain.expiry.to_numpy("datetime64[D]"))
    return bool(np.all(np.abs(_TRADING_DAYS * chain.maturity - days) <= 1 + 0.05 * days))


def other_dates(table: Table, chain: pd.DataFrame, settings: ReadSettings) -> dict[str, ReadSettings]:
    """Readings that take the quote date in New York, or from another column that is named like one."""
    why, others = "since the rest of the file agrees with that", {}
    if settings.time_zone is None and is_after_midnight(chain.quote_time.to_numpy()):
        others[f"took the market to be New York's, {why}"] = replace(settings, time_zone=NEW_YORK.key)
    for column in table.columns if "quote_date" not in settings.columns else ():
        if column.meaning == "quote_date" and column.name in table.unused:
            others[f"took column {column.name!r} for the quote date, {why}"] = settings.with_column(
                "quote_date", column.name
            )
    return others


def _symbols_that_deny_a_column(evidence: Evidence) -> Objection | None:
    table, chain, symbols, settings, given = evidence
    if symbols is None:
        return None
    is_off = {}
    if "strike" in table.cells and given.strike_scale is None:
        is_off["strike"] = np.abs(chain.strike.to_numpy() / symbols.strike - 1) > 0.002
    if "type" in table.cells:
        is_off["type"] = np.abs(chain.is_call.to_numpy() - symbols.is_call) > 0.5
    if (expiries := _dates_if_any(table.cells.get("expiry"), settings)) is not None:
        # A Saturday's symbol may stand for a Thursday's expiry.
        is_off["expiry"] = np.abs(expiries - symbols.expiry) >= np.timedelta64(3, "D")
    for meaning, rows in is_off.items():
        if rows.mean() > _MANY:
            name, other = table.cells[meaning].name, table.cells["symbol"].name
            return Objection(
                f"column {name!r} and the symbols in {other!r} disagree on {rows.sum()} options, from "
                f"{table.cells[meaning].place(rows)}; --ignore-column passes over the one that is wrong"
            )
    return None


def _dates_if_any(column: Cells | None, settings: ReadSettings) -> np.ndarray | None:
    try:
        return column and to_dates(column, date_order([column], settings, lambda _: None))
    except QuoteError:
        return None


def _an_underlying_for_each_contract(evidence: Evidence) -> Objection | None:
    table, chain, _, settings, given = evidence
    column = table.cells.get("underlying")
    if column is None or len(column.uniques) < 4 or "underlying" in given.columns:
        return None
    if chain.strike.groupby(column.codes).nunique().max() > 1 or chain.strike.nunique() < 3:
        return None
    fault = f"column {column.name!r} has a value for each contract, so it names no underlying"
    return Objection(fault, {fault: settings.without_column(column.name)})


def _forwards_under_another_name(evidence: Evidence) -> Objection | None:
    """It has one value for each expiry, near the spot. Parity would show a wrong forward, so this is for where there is none."""
    table, chain, _, settings, _ = evidence
    if not _rests_on_the_spot(chain, settings) or (
        chain.is_call.nunique() == 2 and chain.implied_vol.isna().all()
    ):
        return None
    if not unnamed_columns(table):
        return None
    spot, expiries = (
        chain.spot.fillna(settings.spot or np.nan),
        numbered(chain, ["underlying", "quote_date", "maturity"]),
    )
    for column in unnamed_columns(table):
        if (numbers := numbers_if_any(column.at(chain.line.to_numpy()))) is None:
            continue
        with np.errstate(all="ignore"):
            carry = np.abs(np.log(numbers / spot))
        is_near = (carry < _BASIS + _MOST_CARRY * chain.maturity).all() and carry.max() > 0
        if is_near and carry.groupby(expiries).agg(np.ptp).max() < _BASIS / 10:
            took = {
                f"took column {column.name!r} for the forward, by its name and its values": settings.with_column(
                    "forward", column.name
                )
            }
            return Objection(
                f"column {column.name!r} looks like forwards, but they are taken from the spot; "
                f"pass --column forward={column.name}, or --ignore-column {column.name}",
                took if _LIKE_A_FORWARD.search(normalise(column.name)) else {},
            )
    return None


def _rests_on_the_spot(chain: pd.DataFrame, settings: ReadSettings) -> bool:
    return bool(chain.forward.isna().all() and (chain.spot.notna().any() or settings.spot))


def _dividends_under_another_name(evidence: Evidence) -> Objection | None:
    table, chain, _, settings, _ = evidence
    names = [
        name
        for name in table.unused
        if _LIKE_A_DIVIDEND.search(normalise(name)) and name not in settings.ignore_columns
    ]
    if names and _rests_on_the_spot(chain, settings) and chain.dividend.isna().all():
        return Objection(
            f"column {names[0]!r} is not used; if it holds a continuous dividend yield, pass --column dividend={names[0]}"
        )
    return None


def _volatilities_under_another_name(evidence: Evidence) -> Objection | None:
    table, chain, _, settings, _ = evidence
    if (
        "implied_vol" not in table.consulted
        or "implied_vol" in settings.columns
        or chain.implied_vol.nunique() < 3
    ):
        return None
    used = table.cells["implied_vol"]
    for column in table.others():
        if (numbers := numbers_if_any(column.at(used.lines))) is not None and _resembles(
            numbers, chain.implied_vol
        ):
            return Objection(
                f"column {column.name!r} looks like volatilities too, but {used.name!r} is used; "
                "--column implied_vol=HEADER settles which"
            )
    return None


def _resembles(values: np.ndarray, vols: pd.Series) -> bool:
    """Of the same size, in decimals or in percent, and rising and falling with them, yet not the same."""
    both = (values > 0) & (vols > 0).to_numpy()
    if both.sum() < 3 or np.ptp(values[both]) == 0 or np.ptp(vols[both]) == 0:
        return False
    ratios = values[both] / vols[both].to_numpy()
    ratios /= 100 if np.median(ratios) > 10 else 1
    is_near = np.mean(np.abs(np.log(ratios)) < 0.5) > 0.9 and np.abs(ratios - 1).max() > 1e-3
    return bool(is_near and np.corrcoef(values[both], vols[both])[0, 1] > 0.5)


# Those that can change the quote date come before those that rest on it.
WITNESSES = (
    _an_underlying_for_each_contract,
    _dates_that_split_a_chain,
    _one_date_beside_the_latest_trade,
    _dates_under_another_name,
    _maturities_that_the_dates_deny,
    _symbols_that_deny_a_column,
    _forwards_under_another_name,
    _dividends_under_another_name,
    _volatilities_under_another_name,
)
