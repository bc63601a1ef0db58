"""Downloads that differ from the witnessed files as users' own do. Each gives what its plain twin gives."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from jaxstein.market.dividends import read_dividends
from jaxstein.market.settings import ReadSettings
from tests.market.test_witnesses import FACTS, FILES

KEYED = json.loads((FILES / "json_keyed_by_symbol.json").read_text())


@pytest.fixture
def read(tmp_path):
    def read(text, **settings):
        (tmp_path / "file").write_text(text if isinstance(text, str) else json.dumps(text))
        return js.read_quotes(tmp_path / "file", **settings)

    return read


def assert_same(quotes, name, **settings):
    np.testing.assert_allclose(quotes.table[FACTS], js.read_quotes(FILES / name, **settings).table[FACTS])


@pytest.mark.parametrize(
    "chain",
    [
        KEYED["chain"],
        {"chain": {symbol: [quote] for symbol, quote in KEYED["chain"].items()}},
        {f"ABC_041924{symbol[10:]}": quote for symbol, quote in KEYED["chain"].items()},
    ],
)
def test_json_keyed_by_symbol_in_other_ways(read, chain):
    assert_same(read(chain, quote_date="2024-03-04 16:00"), "json_keyed_by_symbol.json")


def test_unknown_keys_under_symbols_are_named(read):
    chain = {symbol: {"bp": quote["BID"], "ap": quote["ASK"]} for symbol, quote in KEYED["chain"].items()}
    with pytest.raises(ValueError, match="among the keys 'bp, ap'; --column"):
        read(chain, quote_date="2024-03-04")
    quotes = read(chain, quote_date="2024-03-04 16:00", columns={"bid": "bp", "ask": "ap"})
    assert_same(quotes, "json_keyed_by_symbol.json")


def test_one_downloads_stamps_may_have_gaps():
    source = pd.read_csv(FILES / "stamps_seconds_apart.csv").rename(columns={"snapshot_timestamp": "fetched"})
    source.loc[3, "fetched"] = None
    assert_same(js.read_quotes(source), "stamps_seconds_apart.csv")


BLANK = pd.read_csv(FILES / "blank_prices_full_vols.csv")


@pytest.mark.parametrize(
    "prices", [{"bid": -1, "ask": -1}, dict.fromkeys(["bid", "ask", "last", "mid"], -1.0)]
)
def test_a_brokers_minus_one_is_no_price(prices):
    assert_same(js.read_quotes(BLANK.assign(**prices), rate=0.04), "blank_prices_full_vols.csv", rate=0.04)


@pytest.mark.parametrize("rows", [[0], [1], [1, 3, 12]])
def test_a_few_prices_do_not_hide_a_full_column_of_volatilities(rows):
    source = BLANK.assign(last=pd.Series([6.47, 0.25, 4.81, 0.58, *[0.45] * 24])[rows])
    with pytest.raises(ValueError, match="'implied_volatility'.*--values vols"):
        js.read_quotes(source, rate=0.04)
    assert_same(js.read_quotes(source, rate=0.04, values="vols"), "blank_prices_full_vols.csv", rate=0.04)


FRIDAYS = pd.read_csv(FILES / "sunday_download.csv").drop(columns="downloaded_at_utc")


@pytest.mark.parametrize("stamp", ["2024-03-10T15:02:11Z", "2024-03-09 11:00", "2024-03-09T01:30Z"])
@pytest.mark.parametrize(
    "source",
    [
        FRIDAYS.drop(columns="spot_date"),
        FRIDAYS.drop(columns="lastTradeDate"),
        FRIDAYS.drop(columns=["spot_date", "lastTradeDate"]).assign(ticker="SPX"),
    ],
    ids=["trades", "another date", "market"],
)
def test_a_download_at_the_weekend_holds_fridays_quotes(source, stamp):
    quotes = js.read_quotes(source.assign(timestamp=stamp))
    assert_same(quotes, "sunday_download.csv")
    assert (quotes.table.quote_date == "2024-03-08").all()


def test_a_count_of_days_may_start_at_the_download_but_not_days_later():
    source = FRIDAYS.assign(timestamp="2024-03-09 11:00")
    count = (pd.to_datetime(source.expiry) - pd.Timestamp("2024-03-09")).dt.days
    assert_same(js.read_quotes(source.assign(dte=count)), "sunday_download.csv")
    with pytest.raises(ValueError, match="--ignore-column dte"):
        js.read_quotes(source.assign(dte=count - 2))


def test_a_download_on_a_holiday_holds_the_quotes_of_its_latest_trade():
    source = FRIDAYS.drop(columns="spot_date").assign(
        ticker="SPX", date="2024-02-19", lastTradeDate="2024-02-16 15:58"
    )
    assert (js.read_quotes(source).table.quote_date == "2024-02-16").all()


@pytest.mark.parametrize(
    ("facts", "settings"),
    [
        ({"lastTradeDate": "2024-03-10 14:00:00+00:00"}, {}),
        ({"ticker": "BTC"}, {}),
        ({"lastTradeDate": "never"}, {}),
        ({}, {"quote_date": "2024-03-10"}),
        (
            {
                "ticker": "SPX",
                "timestamp": "2024-03-10 21:00-04:00",
                "lastTradeDate": "2024-03-10 20:59-04:00",
            },
            {},
        ),
        ({}, {"columns": {"quote_date": "timestamp"}}),
    ],
)
def test_quotes_stay_on_a_sunday_if_the_market_was_open_or_the_user_says_so(facts, settings):
    source = FRIDAYS.assign(**{"timestamp": "2024-03-10T15:02:11Z"} | facts)
    assert (js.read_quotes(source, **settings).table.quote_date == "2024-03-10").all()


@pytest.mark.parametrize("time", ["", " 21:00Z"])
def test_a_history_of_daily_downloads_has_no_surface_at_the_weekend(time):
    days = ["2024-03-07", "2024-03-08", "2024-03-09", "2024-03-10"]
    downloads = [
        FRIDAYS.assign(timestamp=f"{day}{time}", lastTradeDate=f"{min(day, days[1])} 20:00Z") for day in days
    ]
    quotes, expected = (
        js.read_quotes(pd.concat(each).drop(columns="spot_date")).table for each in (downloads, downloads[:2])
    )
    pd.testing.assert_frame_equal(quotes[["quote_date", *FACTS]], expected[["quote_date", *FACTS]])


VIX = pd.read_csv(FILES / "vix_month_alone.csv").drop(columns="root")


@pytest.mark.parametrize(
    ("source", "settings"),
    [
        (VIX.assign(ticker="$VIX.X"), {}),
        (VIX.assign(ticker="I:VIX"), {}),
        (VIX, {"underlying": "^VIX"}),
        (VIX.assign(root="VIX", expiry=pd.to_datetime(VIX.expiry).dt.strftime("%m/%Y")), {}),
    ],
)
def test_other_names_of_the_vix_and_its_months(source, settings):
    assert_same(js.read_quotes(source, **settings), "vix_month_alone.csv")


@pytest.mark.parametrize(
    "footer",
    [
        "As of,2024-03-04,16:37,ET",
        "Downloaded from Example.com as of 03-04-2024, 04:37pm CST",
        "Generated on Mar 4, 2024, at 4:37 PM",
        "Source: Example, Inc.,,,,,,",
        "© 2024 Example, Inc.",
    ],
)
def test_a_footer_may_have_commas(read, footer):
    name, settings = "footer_with_a_date.csv", {"quote_date": "2024-03-04", "expiry": "2024-05-17"}
    *rows, _ = (FILES / name).read_text().splitlines()
    assert_same(read("\n".join([*rows, footer]), **settings), name, **settings)


def test_a_quote_that_begins_like_a_footer_is_kept():
    source = pd.read_csv(FILES / "stamps_seconds_apart.csv")
    source.insert(0, "source", "generated")
    assert_same(js.read_quotes(source.assign(open_interest=None)), "stamps_seconds_apart.csv")


@pytest.mark.parametrize("name", ["SUM", "TotalEnergies"])
def test_a_dividend_that_begins_like_a_total_is_kept(name):
    rows = [[name, "2024-04-01", 0.5], [name, "2024-07-01", 0.6], ["Total", None, 1.1]]
    listed = pd.DataFrame(rows, columns=["ticker", "ex_date", "amount"])
    assert read_dividends(ReadSettings(dividends=listed), print).amount.tolist() == [0.5, 0.6]
