import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.helpers import BP, shared
from tests.market.test_inputs import INPUTS
from tests.products import quantlib
from tests.products.quantlib import SPOT

RATE, TODAY = 0.05, pd.Timestamp("2024-03-04")
CASH = [(day, 1.0) for day in (23, 114, 205, 296)]
DIVIDENDS = pd.DataFrame(
    [(f"{TODAY + pd.Timedelta(days=day):%Y-%m-%d}", amount) for day, amount in CASH],
    columns=["ex_date", "amount"],
)


def true_vol(strike):
    return 0.3 - 0.2 * np.log(strike / SPOT)


def chain(dividend=0.0, cash=None, days=(30, 182, 730)):
    rows = [
        (
            TODAY,
            TODAY + pd.Timedelta(days=count),
            strike,
            "PC"[is_call],
            quantlib.american(strike, count, RATE, dividend, true_vol(strike), is_call, cash),
        )
        for count in days
        for strike in (SPOT * np.exp(0.3 * (count / 365) ** 0.5 * np.linspace(-1.5, 1.2, 10))).round(1)
        for is_call in (1, 0)
    ]
    return pd.DataFrame(rows, columns=["date", "expiry", "strike", "type", "price"])


@pytest.mark.parametrize("given", [{}, {"rate": RATE}, {"rate": RATE, "spot": SPOT}], ids=str)
@pytest.mark.parametrize("dividend", [0.0, 0.03, 0.07])
def test_quantlibs_prices_give_back_their_volatility(dividend, given):
    quotes = js.read_quotes(chain(dividend), **given)
    table = quotes.table
    assert len(table) == 30 and "by their prices the options are American" in " ".join(quotes.notes)
    np.testing.assert_allclose(table.implied_vol, true_vol(table.strike), rtol=0, atol=3 * BP)
    np.testing.assert_allclose(table.forward, SPOT * np.exp((RATE - dividend) * table.maturity), rtol=2e-4)


@pytest.mark.slow
def test_with_cash_dividends_too():
    options = chain(cash=CASH, days=(30, 114, 330))
    for given in ({}, {"rate": RATE, "spot": SPOT}):
        table = js.read_quotes(options, dividends=DIVIDENDS, **given).table
        assert len(table) == 30
        np.testing.assert_allclose(table.implied_vol, true_vol(table.strike), rtol=0, atol=5 * BP)


@pytest.mark.slow
def test_without_them_an_expiry_is_right_or_left_out():
    quotes = js.read_quotes(chain(cash=CASH, days=(14, 30, 100, 330)), rate=RATE, spot=SPOT)
    assert (
        "--dividends" in " ".join(quotes.notes) and 30 not in (365 * quotes.table.maturity).round().to_numpy()
    )
    np.testing.assert_allclose(quotes.table.implied_vol, true_vol(quotes.table.strike), rtol=0, atol=25 * BP)


def test_a_configs_dividends_lie_beside_it(command, tmp_path):
    chain(cash=CASH, days=(30,)).to_csv(tmp_path / "chain.csv", index=False)
    DIVIDENDS.to_csv(tmp_path / "cash.csv", index=False)
    (tmp_path / "config.toml").write_text('[quotes]\ndividends = "cash.csv"')
    assert (
        command("quotes", tmp_path / "chain.csv", "--config", tmp_path / "config.toml")[1].count("\n") == 11
    )


def test_puts_alone_take_the_spot_and_the_rate():
    puts = chain().query("type == 'P' and strike < 105").assign(style="American")
    table = js.read_quotes(puts, spot=SPOT, rate=RATE).table
    assert len(table) == len(puts)
    np.testing.assert_allclose(table.implied_vol, true_vol(table.strike), rtol=0, atol=BP)


def test_noisy_prices_with_no_rate_are_refused():
    noisy = chain(days=(730,)).query("85 < strike < 120").assign(root="SPY")
    noisy["price"] += np.random.default_rng(0).uniform(-0.4, 0.4, len(noisy))
    with pytest.raises(ValueError, match="in doubt.*--rate"):
        js.read_quotes(noisy)


@pytest.mark.parametrize(
    ("name", "given", "forwards", "vol"),
    [
        ("no_spot", {"style": "american", "rate": 0.054}, [302.7454, 311.1928, 322.2465], 0.16),
        ("no_spot_one_expiry", {"style": "american", "rate": 0.05}, [147.5211], 0.3),
        ("few_strikes", {}, [147.5211], 0.3),
        ("cash_dividend", {"rate": 0.05, "dividends": js.Dividends([25 / 365], [1.0])}, [99.4384], 0.25),
    ],
)
def test_small_files(name, given, forwards, vol):
    smiles = [
        smile
        for _, smile in js.read_quotes(INPUTS / f"american_{name}.csv", **given).table.groupby("maturity")
    ]
    np.testing.assert_allclose(
        [smile.forward.iloc[0] for smile in smiles], forwards, rtol=2e-4 if given else 5e-4
    )
    np.testing.assert_allclose(
        [np.interp(0, smile.strike - smile.forward, smile.implied_vol) for smile in smiles], vol, atol=5 * BP
    )


@pytest.mark.parametrize(
    "text",
    [
        "Ex/EFF Date,Type,Cash Amount,Record Date,Payment Date\n"
        "03/27/2024,Cash,$1.00,03/28/2024,04/15/2024\n12/27/2023,Cash,$0.90,,\n",
        "Date,Dividends\n2024-03-27 00:00:00-04:00,1.0\n",
        "Dividenden\n\nEx-Datum;Betrag\n27.03.2024;1,00\n",
        "ticker,ex_dividend_date,cash_amount\nABC,2024-03-27,1\nDEF,2024-03-20,7\n",
    ],
)
def test_dividends_as_users_have_them(tmp_path, text):
    (path := tmp_path / "dividends.csv").write_text(text)
    calls = pd.DataFrame(
        {"date": TODAY, "expiry": "2024-04-19", "strike": [95, 100, 105], "iv": 0.2, "ticker": "ABC"}
    )
    forward = js.read_quotes(calls, spot=SPOT, rate=RATE, dividends=path).table.forward[0]
    assert forward == pytest.approx(SPOT * np.exp(RATE * 46 / 365) - np.exp(RATE * 23 / 365))


@pytest.mark.parametrize(
    ("amount", "said"), [(-1, "not negative"), (150, "above the spot"), ("2%", "percent")]
)
def test_impossible_dividends_are_refused(amount, said):
    with pytest.raises(ValueError, match=said):
        js.read_quotes(chain(days=(30,)), spot=SPOT, dividends=DIVIDENDS.assign(amount=amount))


@pytest.mark.slow
@pytest.mark.parametrize("cash", [None, CASH])
def test_a_fitted_chain_prices_back_to_its_quotes_with_their_risk(command, tmp_path, cash):
    quoted = chain(0.0 if cash else 0.02, cash, (30, 114, 330))
    quoted.to_csv(tmp_path / "chain.csv", index=False)
    DIVIDENDS.to_csv(tmp_path / "dividends.csv", index=False)
    flags = ["--dividends", tmp_path / "dividends.csv"] if cash else []
    assert (
        command("calibrate", tmp_path / "chain.csv", "--overlay", "--out", tmp_path / "fit", *flags)[0] == 0
    )
    book = quoted[["expiry", "strike", "type"]].assign(style="American", quantity=1)
    book.to_csv(tmp_path / "book.csv", index=False)

    def prices(*flags):
        return pd.read_csv(io.StringIO(command("price", tmp_path / "fit", tmp_path / "book.csv", *flags)[1]))

    found, fit = prices("--greeks"), js.load_fit(tmp_path / "fit")
    assert np.all(
        np.abs(found.price - quoted.price) < (fit.record["max_error_bp"] + 5) * BP * found.vega + 0.002
    )
    assert len(fit.dividends.times) == len(cash or ())
    up, down = (prices("--spot", SPOT + move) for move in (1, -1))
    np.testing.assert_allclose(found.delta, (up.price - down.price) / (up.forward - down.forward), atol=0.02)
    assert found.gamma.sum() == pytest.approx(
        ((up.price + down.price - 2 * found.price) / (up.forward - found.forward) ** 2).sum(), rel=0.05
    )
    risk = json.loads(
        command(
            "risk",
            tmp_path / "fit",
            tmp_path / "book.csv",
            "--json",
            "--days",
            0,
            0.5,
            "--vol-shifts",
            0,
            0.001,
        )[1]
    )
    changes = {(row["days"], row["vol"]): row["change"] for row in risk["scenarios"] if row["spot"] == 0}
    assert (risk["price"], changes[0, 0]) == pytest.approx((found.price.sum(), 0), abs=1e-6)
    assert changes[0, 0.001] == pytest.approx(0.001 * risk["vega"], rel=0.01)
    assert changes[0.5, 0] == pytest.approx(0.5 / 365 * risk["decay"], rel=0.03)


@pytest.mark.slow
def test_all_underlyings_make_one_history(command, tmp_path):
    first, out = chain(), tmp_path / "market"
    second = first.assign(strike=2 * first.strike, price=2 * first.price)
    swapped = first.assign(type=first.type.map({"C": "P", "P": "C"}))
    market = pd.concat(
        [first.assign(ticker="ABC"), second.assign(ticker="DEF"), swapped.assign(ticker="BAD")]
    )
    market.to_csv(tmp_path / "market.csv", index=False)
    status, _, err = command("calibrate", tmp_path / "market.csv", "--underlying", "all", "--out", out)
    assert status == 1 and pd.read_csv(out / "fits.csv").underlying.tolist() == ["ABC", "DEF"], err
    second.assign(ticker="GHI").to_csv(tmp_path / "more.csv", index=False)
    assert command("calibrate", tmp_path / "more.csv", "--out", out)[0] == 0
    assert pd.read_csv(out / "fits.csv").underlying.tolist() == ["ABC", "DEF", "GHI"]
    assert js.load_fit(out, underlying="def").forward(0.5) == pytest.approx(
        2 * js.load_fit(out, underlying="ABC").forward(0.5)
    )
    assert command("calibrate", tmp_path / "market.csv", "--underlying", "DEF", "--prior", out)[0] == 0
    terms = "--strike", 200, "--maturity", 0.5, "--json"
    assert "--underlying" in command("price", out, *terms)[2]
    assert json.loads(command("price", out, *terms, "--underlying", "DEF")[1])["forward"] > 200
    (tmp_path / "book.csv").write_text("symbol,quantity\nDEF240902C00200000,1\n")
    assert json.loads(command("risk", out, tmp_path / "book.csv", "--json")[1])["delta"] > 0.5
    assert (
        command("report", out, "--underlying", "DEF")[0] == 0
        and (out / "DEF/2024-03-04/report.html").exists()
    )


@pytest.mark.slow
@pytest.mark.parametrize("given", [{}, {"rate": 0.046}], ids=str)
def test_spy_agrees_with_spx(given):
    def by_maturity(name, spot, **given):
        table = js.read_quotes(shared("market") / f"american/{name}_2026-08-03.csv.gz", **given).table
        levels = np.array([0.9, 1.0, 1.05]) * spot
        return np.array(
            [
                (time, own.forward.iloc[0] / spot, *np.interp(levels, own.strike, own.implied_vol))
                for time, own in table.groupby("maturity")
            ]
        )

    spx, spy = by_maturity("spx", 7600.5), by_maturity("spy", 757.67, **given)
    spy = spy[spy[:, 0] > 0.25]
    gaps = spy.T - [np.interp(spy[:, 0], spx[:, 0], column) for column in spx.T]
    assert len(spy) == 15 and np.abs(gaps[1]).max() < 0.007 and np.sqrt(np.mean(gaps[2:] ** 2)) < 15 * BP
