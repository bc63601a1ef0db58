"""When the quotes were taken: from a column, from the user, from the latest trade or from the title."""

import contextlib
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.market import vendors
from jaxstein.market.cells.column import Cells, clean
from jaxstein.market.cells.dates import STAMP, parse_stamp, to_stamps
from jaxstein.market.cells.text import Note
from jaxstein.market.meaning.instants import Clocks, Instants, midnight, stamps_of, time_of_day
from jaxstein.market.meaning.labels import DATE_IN_TEXT
from jaxstein.market.meaning.layouts import Table
from jaxstein.market.meaning.markets import CLOSE, LAST_QUOTE, MARKETS, OPEN, UNKNOWN, Market
from jaxstein.market.settings import Lacking, QuoteError, ReadSettings
from jaxstein.market.vendors import CRYPTO, US

_TITLES = [
    *(each.title for each in vendors.VENDORS.values() if each.title),
    "(?:quote date|as of|as on):? *{date}",
]
_TIME_IN_TEXT = re.compile(
    r"(?:[ ,@t]|at)*(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?(?: ?[a-z]{1,4}\b)?(?:[+-][\d:]+)?)"
)
_HOUR = np.timedelta64(1, "h")
# Until this hour in UTC it is still the evening before in New York.
_NEW_YORKS_MIDNIGHT = 5 * _HOUR
# On its own clock, no exchange opens its day before this.
_FIRST_OPEN = 8 * _HOUR
# US index options trade again from Sunday evening.
_SUNDAY_EVENING = 18 * _HOUR


def quote_times(
    table: Table, order: str, clocks: Clocks, is_needed: bool, settings: ReadSettings, note: Note
) -> Instants:
    """One for each row, or one for all. An unknown time is NaT."""
    given = settings.quote_date and clocks.instants(_one(parse_stamp(settings.quote_date, order)))
    if (column := table.cells.get("quote_date")) and not np.isnat(
        (stamps := to_stamps(column, order))["written"]
    ).all():
        found = _from_column(column, stamps, clocks, note)
        if "quote_date" not in settings.columns and not _is_picked(found, given):
            found = _in_the_last_session(found, table, order, clocks, note)
        if not (given and given.has_time):
            return found
        # The user's time completes the file's one date.
        if found.has_time or (midnight(found.local) != midnight(given.local)).any():
            note(
                f"warning: the time in --quote-date is not used: it only picks a date of column {column.name!r}"
            )
            return found
    if given:
        return given
    if (column := table.cells.get("last_trade")) and not np.isnat(
        (stamps := to_stamps(column, order))["written"]
    ).all():
        return _from_latest_trade(stamps, clocks, note)
    if not is_needed:
        return Instants.dates(np.array(["NaT"], "datetime64[s]"))
    if (stamp := _title_stamp(table.title)) is None:
        raise Lacking(
            "no quote date, so the maturities are unknown: pass --quote-date YYYY-MM-DD", "quote_date"
        )
    return _from_title(clocks.instants(stamp), clocks.market, note)


def _one(stamp: Any) -> np.ndarray:
    return np.array([stamp], STAMP)


def _from_column(column: Cells, stamps: np.ndarray, clocks: Clocks, note: Note) -> Instants:
    if (undated := np.isnat(stamps["written"])).any():
        dated = stamps[~undated]
        is_one_day = len(np.unique(midnight(clocks.instants(dated).local))) == 1
        fate = "they take the others'" if is_one_day else "they are left out"
        note(f"warning: {undated.sum()} rows, from {column.place(undated)}, have no {column.name!r}; {fate}")
        if is_one_day:
            stamps[undated] = dated[dated["written"].argmin()]
    found = clocks.instants(stamps)
    if clocks.market == UNKNOWN and not clocks.given and _is_ahead_of_its_market(found):
        note(
            f"guess: no market is open so early, so {column.name!r} is dated in UTC; --time-zone names the market's zone"
        )
        return found._replace(local=np.asarray(found.utc))
    if not found.has_time or clocks.given or not np.isnan(stamps["offset"]).all() or clocks.market == UNKNOWN:
        return found
    if clocks.market == MARKETS[US] and not _is_in_session(found).any():
        in_utc = clocks.instants(stamps_of(stamps["written"], 0.0))
        if _is_in_session(in_utc).any():
            note(
                f"guess: the times in {column.name!r} name no zone, and are outside New York's session unless they are in "
                "UTC, so whole days are counted; --time-zone names their zone"
            )
            return Instants(found.local, None, False, has_guessed_zone=True)
    note(
        f"guess: the times in {column.name!r} are in the zone {clocks.market.zone}; --time-zone names another"
    )
    return found._replace(has_guessed_zone=True)


def _is_picked(times: Instants, given: Instants | None) -> bool:
    return bool(given and (midnight(times.local) == midnight(given.local)).any())


def _in_the_last_session(times: Instants, table: Table, order: str, clocks: Clocks, note: Note) -> Instants:
    """What is downloaded while the market is closed was quoted at its last close. A date alone may be meant."""
    is_stale = _is_past_the_trades(times, table.cells.get("last_trade"), order, clocks)
    if clocks.market == MARKETS[US] and times.has_time:
        is_stale |= _is_new_yorks_weekend(times.local)
    if not is_stale.any():
        return times
    name, open_days = table.cells["quote_date"].name, clocks.market.last_open_day(times.local)
    note(
        f"quotes that {name!r} puts on a day without trading are those of the last close; "
        f"--column quote_date={name} keeps their dates"
    )
    if is_stale.all():
        return Instants.dates(open_days)
    local = np.where(is_stale, open_days + CLOSE, times.local)
    if times.utc is None:
        return times._replace(local=local)
    utc = clocks.at(local).utc
    return times._replace(local=local, utc=times.utc + (local - times.local) if utc is None else utc)


def _is_past_the_trades(times: Instants, trades: Cells | None, order: str, clocks: Clocks) -> np.ndarray:
    """Is it a day without trading, whose latest trade is on the last day with some?"""
    if trades is not None:
        days, open_days = midnight(times.local), clocks.market.last_open_day(times.local)
        # The trades are only evidence here, so they must not stop the reading.
        with contextlib.suppress(QuoteError):
            if (is_closed := open_days < days).any():
                traded = pd.Series(midnight(_traded(clocks.instants(to_stamps(trades, order)), clocks)))
                return is_closed & (traded.groupby(days).transform("max").to_numpy() == open_days)
    return np.zeros(len(times.local), bool)


def _is_new_yorks_weekend(times: np.ndarray) -> np.ndarray:
    days = times.astype("datetime64[D]")
    is_sunday_by_day = np.is_busday(days, weekmask="Sun") & (time_of_day(times) < _SUNDAY_EVENING)
    return np.is_busday(days, weekmask="Sat") | is_sunday_by_day


def _is_ahead_of_its_market(times: Instants) -> bool:
    """As when America's afternoon is downloaded in Asia, where it is the next day."""
    if times.utc is None:
        return False
    return bool(
        ((time_of_day(times.local) < _FIRST_OPEN) & (midnight(times.utc) < midnight(times.local))).all()
    )


def _is_in_session(times: Instants) -> np.ndarray:
    hours = time_of_day(times.local)
    return (hours >= OPEN) & (hours <= LAST_QUOTE)


def is_after_midnight(times: np.ndarray) -> bool:
    hours = time_of_day(times)
    return bool(np.mean((hours > np.timedelta64(0, "s")) & (hours < _NEW_YORKS_MIDNIGHT)) > 0.5)


def say_if_a_day_late(times: Instants, clocks: Clocks, note: Note) -> None:
    """In the small hours of UTC, the date depends on the side of the world that the market is on."""
    if clocks.market.zone or clocks.given or times.utc is None or (times.utc != times.local).any():
        return
    if is_after_midnight(times.utc):
        note(
            "guess: the quotes are stamped soon after midnight in UTC, which is the day before in America; "
            "--time-zone names the market's zone"
        )


def _traded(trades: Instants, clocks: Clocks) -> np.ndarray:
    """An offset may be that of whoever downloaded the file, and so says nothing of the market's day."""
    return trades.local if trades.utc is None or clocks.market.zone or clocks.given else trades.utc


def _from_latest_trade(stamps: np.ndarray, clocks: Clocks, note: Note) -> Instants:
    trades, market = clocks.instants(stamps[~np.isnat(stamps["written"])]), clocks.market
    times = _traded(trades, clocks)
    latest = times[[times.argmax()]]
    if market == MARKETS[CRYPTO] and trades.has_time:
        return _announced(clocks.at(latest), latest, "the latest trade", note)
    # A trade shows that its market was open, unless it is known to have been closed, or it was Friday in America.
    if market == MARKETS[US]:
        was_closed = _is_new_yorks_weekend(latest).item()
    else:
        is_early = time_of_day(latest)[0] < _NEW_YORKS_MIDNIGHT
        was_closed = latest.item().weekday() == 5 and times is trades.utc and is_early
    day = market.last_open_day(latest) if was_closed else latest
    return _announced(Instants.dates(day), latest, "the latest trade", note)


def _from_title(time: Instants, market: Market, note: Note) -> Instants:
    """It is the time of the download. That is the time of the quotes only while the market is open."""
    day = market.last_open_day(time.local)
    is_live = market == MARKETS[CRYPTO] or (
        market == MARKETS[US] and day == midnight(time.local) and _is_in_session(time)
    )
    return _announced(time if is_live else Instants.dates(day), time.local, "the title", note)


def _announced(found: Instants, written: np.ndarray, origin: str, note: Note) -> Instants:
    time: datetime.datetime = found.local.item()
    moved = ", moved back from a weekend or a holiday" if midnight(found.local) != midnight(written) else ""
    note(
        f"guess: quote date {time if found.has_time else time.date()}, from {origin}{moved}; --quote-date overrides it"
    )
    return found


def _title_stamp(title: list[list[Any]]) -> np.ndarray | None:
    for pattern in _TITLES:
        for row in reversed(title):
            text = " ".join(str(clean(cell) or "") for cell in row).strip()
            match = re.search(pattern.format(date=DATE_IN_TEXT), text)
            # Nothing shows the order of the fields in 03/04/2023.
            if match and not re.match(r"\d\d?[./-]\d", match[1]):
                time = _TIME_IN_TEXT.match(text, match.end(1))
                for written in (f"{match[1]} {time[1]}", match[1]) if time else (match[1],):
                    with contextlib.suppress(ValueError):
                        return _one(parse_stamp(written, "dmy"))
    return None
