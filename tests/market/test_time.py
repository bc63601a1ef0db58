"""A time is an instant, however it is written, and an option expires at its market's hour."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.helpers import black
from tests.market.test_witnesses import messages

NEW_YORK = ZoneInfo("America/New_York")
STRIKE = np.arange(4900.0, 5101, 50)


def options(symbol, days, **columns):
    """At a volatility of 20%, for so many days."""
    call = 5000 * black(0.2, STRIKE / 5000, days / 365)
    return pd.concat(
        pd.DataFrame(
            {"symbol": [symbol.format(side=side, strike=k) for k in STRIKE], "price": price, **columns}
        )
        for side, price in (("C", call), ("P", call - 5000 + STRIKE))
    )


def spx(root, days, **columns):
    return options(root + "240315{side}{strike:05.0f}000", days, **columns)


def coin(days, **columns):
    return options("ETH-8MAR24-{strike:.0f}-{side}", days, **columns)


def plain(days, **columns):
    return (
        options("", days, **columns)
        .drop(columns="symbol")
        .assign(strike=[*STRIKE] * 2, type=np.repeat(["C", "P"], 5))
    )


def assert_reads(source, date, days, **settings):
    quotes = js.read_quotes(source, min_days=0, **settings)
    assert set(quotes.table.quote_date) == {pd.Timestamp(date)}
    np.testing.assert_allclose(quotes.table.maturity.unique() * 365, days, rtol=1e-9)
    np.testing.assert_allclose(quotes.table.implied_vol, 0.2, atol=1e-6)
    return " ".join(messages(quotes))


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-03-04T22:00:00+08:00", "2024-03-04T14:00:00Z", "20240304T090000-0500", "2024-03-04 22:00 GMT+8",
        "2024-03-04 09:00:00 EST", "March 4, 2024 at 9:00 AM ET", "2024-03-04 15:00 Europe/Berlin",
        "2024-03-04T23:00:00.250+09:00[Asia/Tokyo]", "Mon Mar 04 15:00:00 CET 2024", "04.03.2024 19:30 IST",
        "Mon Mar 04 2024 15:00:00 GMT+0100 (Central European Standard Time)", 1709560800, "1709560800123",
        pd.Timestamp("2024-03-05 01:00", tz="Australia/Sydney"),
    ],
)  # fmt: skip
def test_one_instant_in_any_zone(stamp):
    assert not assert_reads(coin(3.75, timestamp=stamp), "2024-03-04", 3.75)


def test_an_unknown_zone_is_refused():
    with pytest.raises(ValueError, match="'2024-03-04 09:00 XYT' is not a date"):
        js.read_quotes(coin(3.75, timestamp="2024-03-04 09:00 XYT"))


def test_an_evening_in_new_york_is_not_the_next_day():
    epoch = int(datetime.datetime(2024, 3, 11, 21, 30, tzinfo=NEW_YORK).timestamp())
    assert not assert_reads(spx("SPXW", days := 4 - 5.5 / 24, timestamp=epoch), "2024-03-11", days)
    unknown = plain(4, timestamp=epoch, expiry="2024-03-15")
    assert "--time-zone" in " ".join(messages(js.read_quotes(unknown)))
    assert "warning" not in assert_reads(unknown, "2024-03-11", 4, time_zone="America/New_York")
    assert "warning" not in assert_reads(unknown.assign(underlying="SPX"), "2024-03-11", 4)
    assert "warning" not in assert_reads(unknown.assign(dte=4), "2024-03-11", 4)
    assert "warning" not in assert_reads(unknown.assign(timezone="ET"), "2024-03-11", 4)


@pytest.mark.parametrize(
    "stamp", ["2024-03-11T15:54-04:00", "2024-03-12T01:24+05:30", "2024-03-12T06:54+11:00"]
)
def test_an_afternoon_in_new_york_is_not_the_next_day_in_asia(stamp):
    assert_reads(plain(4, timestamp=stamp, expiry="2024-03-15"), "2024-03-11", 4)


def test_a_morning_in_asia_keeps_its_day():
    assert_reads(plain(3, timestamp="2024-03-12T10:05+11:00", expiry="2024-03-15"), "2024-03-12", 3)
    night = plain(3, timestamp="2024-03-12T03:00+09:00", expiry="2024-03-15")
    assert_reads(night, "2024-03-12", 3, time_zone="Asia/Tokyo")


def test_morning_and_afternoon_series_are_two_maturities_across_a_change_of_clocks():
    days = np.array([7 - 1.5 / 24, 7 + 5 / 24])
    both = pd.concat([spx("SPX", days[0]), spx("SPXW", days[1])])
    assert not assert_reads(both.assign(quote_date="2024-03-08 10:00 ET"), "2024-03-08", days)
    assert "guess" in assert_reads(both.assign(quote_date="2024-03-08 10:00"), "2024-03-08", days)
    assert not assert_reads(both.assign(quote_date="2024-03-08 15:00"), "2024-03-08", days, time_zone="UTC")
    assert not assert_reads(both, "2024-03-08", days, quote_date="2024-03-08 10:00")
    assert not assert_reads(
        both.assign(date="2024-03-08"), "2024-03-08", days, quote_date="2024-03-08T15:00Z"
    )


@pytest.mark.parametrize(
    ("title", "date", "days"),
    [
        ("Date: March 11, 2024 at 10:00 AM EDT", "2024-03-11", 4.25),
        ("Date: March 11, 2024 at 8:00 PM EDT", "2024-03-11", 4),
        ("Date: February 19, 2024 at 10:00 AM EST", "2024-02-16", 28),
    ],
)
def test_a_titles_time_counts_only_while_the_market_is_open(tmp_path, title, date, days):
    (tmp_path / "file").write_text(f'"{title}"\n' + spx("SPXW", days).to_csv(index=False))
    assert "guess" in assert_reads(tmp_path / "file", date, days)


def test_a_time_that_is_given_is_used_or_named():
    source, given = plain(4.25, expiry="2024-03-15"), {"quote_date": "2024-03-11 10:00"}
    assert not assert_reads(source, "2024-03-11", 4.25, expiry_time="16:00", **given)
    assert not assert_reads(
        source.drop(columns="expiry"), "2024-03-11", 4.25, expiry="2024-03-15 16:00", **given
    )
    assert not assert_reads(coin(3.75), "2024-03-04", 3.75, quote_date="2024-03-04T22:00+08:00")
    assert "--expiry-time" in " ".join(messages(js.read_quotes(source, **given)))
    for name, value in (("expiry_time", "16:00"), ("time_zone", "UTC")):
        [said] = messages(js.read_quotes(source, quote_date="2024-03-11", **{name: value}))
        assert f"--{name.replace('_', '-')} is not used" in said
        with pytest.raises(ValueError, match=name):
            js.read_quotes(source, **{name: "noon"})


def test_a_trade_at_the_weekend_stays_there_if_the_market_was_open():
    assert_reads(coin(4.75, last_trade="2024-03-03T14:00Z"), "2024-03-03", 4.75)
    assert_reads(plain(5, last_trade="2024-03-03 14:00", expiry="2024-03-08"), "2024-03-03", 5)
    assert_reads(spx("SPXW", 7, last_trade="2024-03-09T00:30Z"), "2024-03-08", 7)
    assert_reads(plain(7, last_trade="2024-03-09T00:30Z", expiry="2024-03-15"), "2024-03-08", 7)


@pytest.mark.parametrize(
    ("month", "ticker", "day"),
    [("Apr 2025", "ABC", "2025-04-17"), ("Jun 2026", "SPX", "2026-06-18"), ("Jun 2026", "ABC", "2026-06-19")],
)
def test_a_months_expiry_moves_off_a_holiday(month, ticker, day):
    table = js.read_quotes(plain(30, date="2025-03-03", expiry=month, ticker=ticker)).table
    assert set(table.expiry) == {pd.Timestamp(day)}


def test_two_snapshots_of_one_day_are_two_surfaces_and_its_calls_and_puts_are_one():
    morning, noon = (spx("SPXW", 4.25, timestamp=f"2024-03-11 {time} ET") for time in ("10:00", "12:00"))
    assert len(js.read_quotes([morning, noon]).surfaces) == 2
    puts = morning.iloc[5:].assign(timestamp="2024-03-11 09:59:55 ET")
    assert not assert_reads([morning.iloc[:5], puts], "2024-03-11", 4.25)
