"""Each row's quote date, expiry and maturity."""

import datetime
import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.dates import NO_STAMP, STAMP, date_order, is_date, parse_stamp, to_dates, to_stamps
from jaxstein.market.cells.text import Note
from jaxstein.market.meaning.instants import Clocks, Instants, midnight, stamps_of, time_of_day
from jaxstein.market.meaning.instruments import Symbols, is_vix
from jaxstein.market.meaning.labels import MONTH, add_dates_from_labels
from jaxstein.market.meaning.layouts import Table, row_lines
from jaxstein.market.meaning.markets import (
    CLOSE,
    MARKETS,
    OPEN,
    Market,
    market_of,
    settlement_times,
    settles_in_the_morning,
)
from jaxstein.market.meaning.maturities import only_rounds, stated_maturity
from jaxstein.market.meaning.quote_times import quote_times, say_if_a_day_late
from jaxstein.market.settings import Lacking, QuoteError, ReadSettings
from jaxstein.market.vendors import CRYPTO, US
from jaxstein.market.zones import zone_named

_DAY = np.timedelta64(1, "D")
# Until then, US monthly options were dated on the Saturday after they settled.
_LAST_SATURDAY_EXPIRY = np.datetime64("2015-12-31")
_NAMED_MONTH = re.compile(rf"({MONTH})(?:[-/., ]*(\d{{4}})|[-']?(\d\d))")
_NUMBERED_MONTH = re.compile(r"((?:19|20)\d\d)[-/]?(0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/]((?:19|20)\d\d)")


def read_times(
    table: Table, symbols: Symbols | None, mark: str, settings: ReadSettings, note: Note
) -> dict[str, Any]:
    """The columns quote_time, quote_date, expiry, maturity and is_morning. What is unknown is NaT or NaN.

    If the file both states maturities and has the dates, `by_dates` is the maturity that those give. If the
    maturities rest on a guess of a zone or of the hour of expiry, `guessed` names its setting.
    """
    cells = table.cells
    add_dates_from_labels(table, symbols, note)
    clocks = Clocks(market_of(cells, symbols), _given_zone(cells, settings))
    has_expiries = "expiry" in cells and (symbols is None or np.isnat(symbols.expiry).any())
    has_dates = "quote_date" in cells or ("last_trade" in cells and not settings.quote_date)
    # A column that goes unused can still show whether the day comes first.
    evidence = [cells[name] for name in ("quote_date", "last_trade", "expiry") if name in cells]
    order = _order(table, evidence if has_dates or has_expiries else [], symbols, settings, note)

    stated = stated_maturity(cells, mark, settings)
    if has_expiries:
        cells["expiry"] = _months_as_days(cells["expiry"], is_vix(cells, symbols), clocks.market, note)
        expiry = clocks.instants(to_stamps(cells["expiry"], order))
    else:
        expiry = clocks.instants(
            _expiries_without_a_column(cells, symbols, clocks.market, stated is None, settings)
        )
    quoted, count = quote_times(table, order, clocks, stated is None, settings, note), len(row_lines(cells))
    # A download that runs past midnight is still one snapshot.
    is_snapshot = quoted.local.max() - quoted.local.min() < np.timedelta64(1, "h")
    days = np.broadcast_to(midnight(quoted.local.min(keepdims=True) if is_snapshot else quoted.local), count)
    is_morning = settles_in_the_morning(clocks.market, cells, symbols)
    found: dict[str, Any] = {"quote_time": quoted.local, "quote_date": days, "expiry": midnight(expiry.local)}
    found["is_morning"] = np.float32(np.nan) if is_morning is None else is_morning.astype(np.float32)

    # Nothing is said of dates that only serve as a witness.
    say = note if stated is None else lambda _: None
    if quoted.has_time and not np.isnat(expiry.local).all():
        expiry = _with_hour(expiry, clocks, is_morning, "morning" in cells, settings, say)
    if is_exact := quoted.has_time and expiry.has_time:
        by_dates = _exact_years(quoted, days, expiry, say)
    else:
        is_early = (
            False if is_morning is None else is_morning & ("morning" in cells or ~is_vix(cells, symbols))
        )
        by_dates = _whole_days(days, expiry, clocks.market, is_early, say)
        say_if_a_day_late(quoted, clocks, say)
        if quoted.has_time and "maturity" not in cells:
            note("guess: the options expire at the quotes' own time of day; --expiry-time sets another")
    is_rounded = stated is not None and _rounds(cells, stated, by_dates, settings)
    if is_exact and is_rounded:
        note(f"column {cells['days'].name!r} counts whole days, so the maturities come from the times")
        stated = None
    if stated is not None or not is_exact:
        _warn_of_unused_times(settings, quoted, stated is not None, note)
    elif isinstance(settings.expiry, datetime.datetime) and (has_expiries or symbols is not None):
        note(
            "warning: the time in --expiry is not used: the file has its own expiries; --expiry-time sets their hour"
        )

    if stated is None or is_rounded:
        if quoted.has_time and not is_exact:
            found["guessed"] = np.array("expiry_time", object)
        elif quoted.has_guessed_zone and clocks.market == MARKETS[US]:
            found["guessed"] = np.array("time_zone", object)
    is_left_out = np.isnat(days) & ~np.isnat(days).all()
    found["maturity"] = np.where(is_left_out, np.nan, by_dates if stated is None else stated)
    if stated is not None and not np.isnan(by_dates).all():
        found["by_dates"] = by_dates
    return {name: np.broadcast_to(values, count).copy() for name, values in found.items()}


def _expiries_without_a_column(
    cells: dict[str, Cells],
    symbols: Symbols | None,
    market: Market,
    is_needed: bool,
    settings: ReadSettings,
) -> np.ndarray:
    if symbols is not None:
        return stamps_of(symbols.expiry, 0.0 if market == MARKETS[CRYPTO] else np.nan)
    if is_needed and settings.expiry is None:
        also = "" if "quote_date" in cells or settings.quote_date else " and --quote-date"
        raise Lacking(f"no maturity or expiry column: add one, or pass --expiry{also} (YYYY-MM-DD)", "expiry")
    return np.array([parse_stamp(settings.expiry, "ymd") if is_needed else NO_STAMP], STAMP)


def _given_zone(cells: dict[str, Cells], settings: ReadSettings) -> datetime.tzinfo | None:
    if settings.time_zone or "time_zone" not in cells:
        return zone_named(settings.time_zone or "")
    names = cells["time_zone"].distinct()
    if len(names) != 1 or (zone := zone_named(str(names[0]))) is None:
        raise QuoteError(
            f"column {cells['time_zone'].name!r} does not hold one known time zone: pass --time-zone"
        )
    return zone


def _months_as_days(column: Cells, of_vix: np.ndarray, market: Market, note: Note) -> Cells:
    """Listed options are named by their month."""
    if not any(
        _NAMED_MONTH.fullmatch(str(x)) or _NUMBERED_MONTH.fullmatch(str(x)) for x in column.distinct()
    ):
        return column

    def expiry_day(cell: Any, is_vix: bool) -> Any:
        if match := _NAMED_MONTH.fullmatch(str(cell)):
            month = pd.Timestamp(f"1 {match[1][:3]} {(match[2] or '20' + match[3])}")
        elif match := _NUMBERED_MONTH.fullmatch(str(cell)):
            month = pd.Timestamp(int(match[1] or match[4]), int(match[2] or match[3]), 1)
        else:
            return cell
        rule = (
            "30 days before the next month's SPX expiry, usually a Wednesday"
            if is_vix
            else "its third Friday"
        )
        note(f"guess: an expiry that is given as a month is {rule}, or the day before if that is a holiday")
        friday = np.busday_offset(
            [(month + pd.DateOffset(months=int(is_vix))).date()], 2, roll="forward", weekmask="Fri"
        )
        return market.last_open_day(market.last_open_day(friday) - 30 * is_vix * _DAY).item()

    kinds, places = np.unique(of_vix, return_inverse=True)
    days = np.array(
        [
            column.convert(functools.partial(expiry_day, is_vix=bool(kind)), "text", "", object)
            for kind in kinds
        ]
    )
    return Cells.of(column.name, days[places, np.arange(len(places))], column.lines, column.line_word)


def _order(
    table: Table, evidence: list[Cells], symbols: Symbols | None, settings: ReadSettings, note: Note
) -> str:
    """Where the dates in use do not show it, symbols may, or dates in other columns."""
    try:
        return date_order(evidence, settings, note)
    except QuoteError:
        others = [column for column in table.others() if all(map(is_date, column.distinct()[:50]))]
        if symbols is not None and "expiry" in table.cells:
            expiries = midnight(symbols.expiry)
            fitting = [
                order
                for order in ("dmy", "mdy")
                if (midnight(to_dates(table.cells["expiry"], order)) == expiries).mean() > 0.9
            ]
            if len(fitting) == 1:
                note(f"by the symbols, dates have the {'month' if fitting[0] == 'mdy' else 'day'} first")
                return fitting[0]
        return date_order(evidence + others, settings, note)


def _settlement_days(expiry: Instants, market: Market, note: Note) -> np.ndarray:
    days = midnight(expiry.local)
    is_saturday = np.is_busday(days.astype("datetime64[D]"), weekmask="Sat") & (days <= _LAST_SATURDAY_EXPIRY)
    if is_saturday.any():
        note("Saturday expiries settle on the Friday before")
        days[is_saturday] = market.last_open_day(days[is_saturday])
    return days


def _with_hour(
    expiry: Instants,
    clocks: Clocks,
    is_morning: np.ndarray | None,
    is_marked: bool,
    settings: ReadSettings,
    note: Note,
) -> Instants:
    """At the user's time of day, or else the file's, or else the market's. Without any, as it was."""
    hours: Any
    if (
        settings.expiry_time is None
        and expiry.has_time
        and (time_of_day(expiry.local) != np.timedelta64(0, "s")).all()
    ):
        return expiry
    if settings.expiry_time is None and (is_morning is None or clocks.market != MARKETS[US]):
        return Instants.dates(expiry.local)
    days = _settlement_days(expiry, clocks.market, note)
    if settings.expiry_time is None:
        hours = settlement_times(clocks.market, days, is_morning)
    else:
        is_early = is_marked & (is_morning == 1)
        hours = pd.Timedelta(f"{settings.expiry_time}:00").to_timedelta64() - is_early * (CLOSE - OPEN)
    return clocks.at((days + hours).astype("datetime64[s]"))


def _exact_years(quoted: Instants, days: np.ndarray, expiry: Instants, note: Note) -> np.ndarray:
    """From each day's latest quote."""
    start, end = (
        (quoted.local, expiry.local) if quoted.utc is None or expiry.utc is None else (quoted.utc, expiry.utc)
    )
    if (quoted.utc is None) != (expiry.utc is None):
        named, bare = ("quotes", "expiries") if expiry.utc is None else ("expiries", "quotes")
        note(
            f"guess: the times of the {bare} name no zone, and are in that of the {named}; --time-zone names another"
        )
    is_one_day = (days == days[0]).all()
    latest = start.max() if is_one_day else pd.Series(start).groupby(days).transform("max").to_numpy()
    return (end - latest) / _DAY / DAYS_A_YEAR


def _whole_days(
    days: np.ndarray, expiry: Instants, market: Market, is_morning: Any, note: Note
) -> np.ndarray:
    if np.any(is_morning):
        note("options that settle in the morning mature six and a half hours before the close")
    ends = _settlement_days(expiry, market, note)
    return (ends + settlement_times(market, ends, is_morning) - (days + CLOSE)) / _DAY / DAYS_A_YEAR


def _rounds(cells: dict[str, Cells], stated: np.ndarray, exact: np.ndarray, settings: ReadSettings) -> bool:
    """Is the stated maturity a count of days that only rounds the exact one?"""
    return "maturity" not in cells and "days" not in settings.columns and only_rounds(stated, exact)


def _warn_of_unused_times(settings: ReadSettings, quoted: Instants, is_stated: bool, note: Note) -> None:
    if is_stated:
        reason = "the file states its maturities"
    elif quoted.has_time:
        reason = "nothing gives the hour at which the options expire, as --expiry-time does"
    else:
        reason = "nothing gives the time of the quotes, as --quote-date can"
    given = {
        "the time in --quote-date": isinstance(settings.quote_date, datetime.datetime),
        "the time in --expiry": isinstance(settings.expiry, datetime.datetime),
        "--expiry-time": settings.expiry_time,
        "--time-zone": settings.time_zone and not quoted.has_time,
    }
    for name in filter(given.get, given):
        note(f"warning: {name} is not used: {reason}")
