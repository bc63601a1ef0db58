"""The exchanges' and vendors' own rules."""

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.helpers import shared
from tests.market.test_witnesses import FACTS, chain

PLAIN = chain().drop(columns=["dte", "iv", "spot", "rate", "dividend"])


def days(source, **settings):
    return (365 * js.read_quotes(source, **settings).table.maturity.unique()).round(6).tolist()


@pytest.mark.parametrize(("root", "hours"), [("SPX", 6.5), ("NDX", 6.5), ("RUT", 6.5), ("SPXW", 0)])
def test_a_morning_root_with_dates_alone_matures_before_the_close(root, hours):
    assert days(PLAIN.assign(root=root, timestamp="2024-04-08")) == pytest.approx(
        [11 - hours / 24, 46 - hours / 24]
    )


@pytest.mark.parametrize("mark", [{"option_root": "SPX"}, {"am_settlement": "Y"}])
def test_other_marks_of_the_morning(mark):
    source = PLAIN.drop(columns="root").assign(timestamp="2024-04-08", **mark)
    assert days(source) == pytest.approx([11 - 6.5 / 24, 46 - 6.5 / 24])


@pytest.mark.parametrize(
    ("expiry", "hour"), [("2024-07-03", 13), ("2024-11-29", 13), ("2024-12-24", 13), ("2024-07-05", 16)]
)
def test_a_half_day_closes_at_one(expiry, hour):
    start, end = (
        pd.Timestamp("2024-04-08 10:00", tz="America/New_York"),
        pd.Timestamp(f"{expiry} {hour}:00", tz="America/New_York"),
    )
    source = PLAIN[PLAIN.expiry == PLAIN.expiry.max()].assign(expiry=expiry)
    assert days(source) == pytest.approx([(end - start) / pd.Timedelta(days=1)])


def test_a_ticker_that_ends_in_w_is_no_weekly_root():
    other = chain(level=25.0)[PLAIN.columns]
    both = pd.concat([PLAIN.assign(root="TLT"), other.assign(root="TLTW")])
    with pytest.raises(ValueError, match="--underlying"):
        js.read_quotes(both, style="european")
    assert js.read_quotes(both, underlying="TLT", style="european").table.strike.min() > 4000


@pytest.mark.parametrize(("standard", "special"), [(0, 1), ("0", "E"), (False, True), ("N", "Y")])
def test_other_deliverables_are_left_out(standard, special):
    other = PLAIN.assign(ss_flag=special, strike=PLAIN.strike + 7, bid=PLAIN.bid / 2, ask=PLAIN.ask / 2)
    quotes = js.read_quotes(pd.concat([PLAIN.assign(ss_flag=standard), other]))
    assert quotes.table[FACTS].equals(js.read_quotes(PLAIN).table[FACTS])
    assert quotes.drop_counts["other deliverable"] == len(other)


@pytest.mark.parametrize(
    ("root", "spelling"),
    [
        ("SPXW", "{:.0f}"),
        ("SPXW  ", "{:.0f}"),
        ("-SPXW", "{:.0f}"),
        ("SPXW", "{:05.0f}000"),
        ("SPXW  ", "{:05.0f}000"),
    ],
)
def test_a_symbols_strike_is_in_thousandths_only_if_it_is_padded(root, spelling):
    symbols = [
        f"{root}{pd.Timestamp(o.expiry):%y%m%d}{o.type}{spelling.format(o.strike)}"
        for o in PLAIN.itertuples()
    ]
    quotes = js.read_quotes(PLAIN[["timestamp", "bid", "ask"]].assign(symbol=symbols))
    assert quotes.table[FACTS].equals(js.read_quotes(PLAIN).table[FACTS])


@pytest.mark.parametrize(
    ("month", "expiry"), [("Apr 2024", "2024-04-17"), ("Jun 2024", "2024-06-18"), ("Mar 2025", "2025-03-18")]
)
def test_a_vix_month_ends_30_days_before_the_next_months_spx_expiry(month, expiry):
    source = PLAIN[PLAIN.expiry == PLAIN.expiry.max()].assign(root="VIX", expiry=month)
    assert js.read_quotes(source).table.expiry.unique().tolist() == [pd.Timestamp(expiry)]


@pytest.mark.slow
def test_the_first_monthly_expiry_of_a_real_chain():
    [path] = shared("market").glob("cboe*2022*")
    table = js.read_quotes(path).table
    smile = table[np.isclose(365 * table.maturity, 7 - 6.5 / 24)]
    assert np.interp(0, smile.strike - smile.forward, smile.implied_vol) == pytest.approx(0.2845, abs=1e-3)
