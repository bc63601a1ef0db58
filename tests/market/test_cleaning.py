import io

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from jaxstein.market.cells import sources
from jaxstein.market.part import MAX_QUOTES
from tests.market.samples import CALLS, RATE, SAMPLES, SPOT, TODAY
from tests.market.test_layouts import COLUMNS, read

TIDY = "maturity,strike,forward,implied_vol\n"


def frame(name):
    return pd.read_csv(io.StringIO(SAMPLES[name]))


@pytest.mark.parametrize(
    ("content", "message", "setting"),
    [
        (
            "date,expiry,strike,forward,iv\n02/03/2023,04/05/2023,100,100,0.2\n",
            "--date-order",
            {"date_order": "dmy"},
        ),
        (
            "date,expiry,strike,forward,iv\n23-02-15,23-03-17,100,100,0.2\n",
            "--date-order",
            {"date_order": "ymd"},
        ),
        (TIDY + "1,100,100,2.5\n", "--vol-unit", {"vol_unit": "decimal"}),
        (TIDY + "30,100,100,0.2\n", "--maturity-unit", {"maturity_unit": "days"}),
        ("maturity;strike;forward;iv\n1;4,100;4,100;20\n", "--decimal", {"decimal": "point"}),
        ("maturity,strike,spot,rate,iv\n1,100,100,0.5,0.2\n", "--rate-unit", {"rate_unit": "percent"}),
        ("expiry,strike,forward,iv\n2023-03-17,100,100,0.2\n", "--quote-date", {"quote_date": TODAY}),
        ("date,strike,forward,iv\n2023-02-15,100,100,0.2\n", "--expiry", {"expiry": "2023-03-17"}),
        ("maturity,strike,iv\n1,100,0.2\n", "--spot and --rate", {"spot": 100, "rate": 0.01}),
        ("T,K,F,bid,ask\n1,90,100,22,23\n1,100,100,20,21\n1,110,100,21,22\n", "--values", {"values": "vols"}),
        (
            "Laufzeit,Basis,F,iv\n1,100,100,0.2\n",
            "quotes.columns",
            {"columns": {"maturity": "laufzeit", "strike": "Basis"}},
        ),
    ],
)
def test_a_doubtful_file_names_the_flag_that_settles_it(tmp_path, content, message, setting):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    assert len(js.read_quotes(tmp_path / "file.csv", **setting).table) == content.count("\n") - 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (TIDY, "no rows"),
        ("maturity,forward,implied_vol\n1,100,0.2\n2,100,0.2\n", "no strike column"),
        (TIDY + "1,100,100,0.2\n1,abc,100,0.2\n", "line 3, column 'strike': 'abc'"),
        (TIDY + "#DIV/0!,100,100,0.2\n", "line 2, column 'maturity'"),
        (TIDY + "1,4,100,4,100,0.2\n", "line 2 has 6 cells"),
        (TIDY + '1,"100,100,0.2\n' + "1,100,100,0.2\n" * 30, "quotation mark"),
        ("maturity,strike,strike,forward,iv\n1,1,2,1,0.2\n", "more than once"),
        ("days,spot,rate,90,oops,110\n30,100,0,0.2,0.2,0.2\n", "'oops'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not a text table"),
        (b"PK\x03\x04 broken", "workbook"),
        (SAMPLES["yfinance"].replace("SPXW2306", "SPY2306"), "mixes underlyings"),
        (SAMPLES["prices"].replace("call", "x").replace("put", "call").replace(",x", ",put"), "swapped"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("cells", ["20%,2.5%", "20.0 %,0.025", "20,2.5", "０.２,2.5%"])
def test_percentages(tmp_path, cells):
    table = read(tmp_path, f"tenor,strike,spot,iv,rate\n6M,100,100,{cells}\n").table
    assert [table.implied_vol[0], table.forward[0]] == pytest.approx([0.2, 100 * np.exp(0.0125)])


def test_a_column_kept_as_text_may_use_the_other_decimal_mark(tmp_path):
    table = read(tmp_path, 'maturity;strike;forward;iv\n0,5;"4,100.00";4100,5;0,2\n').table
    assert table.loc[0, ["maturity", "strike", "forward"]].tolist() == [0.5, 4100, 4100.5]


def test_the_latest_trade_gives_one_date_in_any_time_zone(tmp_path):
    text = SAMPLES["yfinance"].replace("2023-02-15 20:15:00+00:00", "2023-02-16 01:45:00+05:30")
    assert set(read(tmp_path, text).table.quote_date) == {pd.Timestamp(TODAY)}


def test_each_dropped_quote_has_its_reason():
    chain = frame("optionmetrics")
    chain.loc[4, "best_bid"] = 0
    chain.loc[5, "best_bid"] = 900
    chain.loc[6, ["best_bid", "best_offer"]] = [5000, 5001]
    extra = chain.loc[[7, 7, 7, 7]].assign(exdate=[20230215, 20230317, 20230317, 20230317])
    extra["strike_price"] = [4450000, 4450000, 6000000, np.nan]
    got = js.read_quotes(
        pd.concat([chain, extra.assign(best_bid=[1, 1, 0.01, 1], best_offer=[9, 9, 0.02, 2])]), max_days=60
    )
    assert got.drop_counts == {
        "in the money": 16,
        "filtered by maturity": 8,
        **dict.fromkeys(["zero bid", "crossed", "outside no-arbitrage bounds", "expired"], 1),
        **dict.fromkeys(["duplicate", "filtered by delta", "incomplete"], 1),
    }


def test_unnamed_series_of_one_expiry_are_not_mixed():
    chain = frame("optionmetrics")
    other = chain.iloc[np.arange(len(chain)) % 8 < 5].copy()
    other[["best_bid", "best_offer"]] += 3
    other.loc[other.strike_price == other.strike_price.min(), "strike_price"] *= 1.01
    got = js.read_quotes(pd.concat([other, chain]))
    pd.testing.assert_frame_equal(got.table[COLUMNS], js.read_quotes(chain).table[COLUMNS])
    assert got.drop_counts["duplicate"] == len(other)


def test_morning_and_afternoon_roots_are_two_maturities():
    chain = frame("yfinance")
    morning = chain.assign(contractSymbol=chain.contractSymbol.str.replace("SPXW", "SPX"))
    days = 365 * js.read_quotes(pd.concat([morning, chain])).table.maturity.unique()
    np.testing.assert_allclose(days, [30 - 6.5 / 24, 30, 121 - 6.5 / 24, 121])


def test_a_second_unnamed_underlying_is_not_taken_for_another_series():
    chain = frame("optionmetrics")
    other = chain.iloc[np.arange(len(chain)) % 8 < 5].copy()
    other[["best_bid", "best_offer"]] *= 1.3
    with pytest.raises(ValueError, match="repeat an option at another price"):
        js.read_quotes(pd.concat([other, chain]))


def test_parity_ignores_stale_quotes():
    chain = frame("yfinance")
    chain.loc[[0, 8, 9], ["bid", "ask"]] -= 60
    table = js.read_quotes(chain).table
    np.testing.assert_allclose(table.forward, [option.forward for option in CALLS], rtol=1e-5)
    np.testing.assert_allclose(table.discount, np.exp(-RATE * table.maturity), rtol=1e-4)


def test_flags_give_the_forward_and_then_calls_alone_are_enough():
    table = js.read_quotes(frame("yfinance").iloc[:16], spot=SPOT, rate=RATE).table
    np.testing.assert_allclose(table.implied_vol, [option.vol for option in CALLS], atol=1e-4)


def test_weights_by_spread():
    chain = frame("dated")
    chain.loc[0, "ask_vol"] += 0.004
    np.testing.assert_allclose(js.read_quotes(chain).surface("spread").weight, [0.25] + [1.0] * 15)
    with pytest.raises(ValueError, match="bids and asks"):
        js.read_quotes(frame("tidy")).surface("spread")


def test_the_limits(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="256 MiB"):
        js.read_quotes(tmp_path / "huge.csv")
    strikes = np.linspace(90, 110, MAX_QUOTES + 1)
    crowded = js.read_quotes(pd.DataFrame({"maturity": 1.0, "strike": strikes, "forward": 100.0, "iv": 0.2}))
    with pytest.raises(ValueError, match="limit of 50,000"):
        crowded.surface()
