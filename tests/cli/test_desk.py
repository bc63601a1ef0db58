"""Dates, risk and exports. Most fits here are of Black's model on a clock, so that every answer is known."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from jaxstein.cli.main import EXAMPLE
from tests.cli.test_price import FLAT
from tests.helpers import black, shared

FRIDAY = np.datetime64("2026-02-20")
WEEKEND = {"clock": "free", "clock_times": [3 / 365, 1.0], "speeds": [0.1, 1.0]}
BOOK = "strike,expiry,type,quantity\n100,2026-05-21,call,10\n90,2026-08-19,put,-4\n"


@pytest.fixture
def saved(tmp_path):
    def write(name="fit.json", later=0, spot=100.0, hours=0.0, **model):
        rows = [
            {
                "maturity": t,
                "expiry": str(FRIDAY + np.timedelta64(n, "D")),
                "forward": spot * np.exp(0.03 * t),
                "discount": np.exp(-0.05 * t),
            }
            for n in (14, 90, 180)
            for t in [(n - later + hours / 24) / 365]
        ]
        fit = {
            "format": 3,
            "quote_date": str(FRIDAY + np.timedelta64(later, "D")),
            "model": FLAT | model,
            "maturities": rows,
        }
        (tmp_path / name).write_text(json.dumps(fit))
        return tmp_path / name

    return write


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "book.csv").write_text(text)
        return tmp_path / "book.csv"

    return write


def table(result):
    assert result[0] == 0, result[2]
    return pd.read_csv(io.StringIO(result[1]))


def book_value(spot=100.0, vol=0.2, later=0, discounted_from=0):
    strike, maturity = np.array([100.0, 90.0]), np.array([90, 180]) / 365
    forward = spot * np.exp(0.03 * maturity)
    calls = forward * black(vol, strike / forward, maturity - later / 365)
    return np.exp(-0.05 * (maturity - discounted_from / 365)) * (calls - [0, forward[1] - 90]) @ [10, -4]


def test_contracts_with_a_later_quote_date_roll_the_fit(command, saved, written):
    contracts = written("quote_date,expiry,strike\n2026-02-23,2026-02-26,100\n2026-02-20,2026-02-23,100\n")
    result = command("price", saved(**WEEKEND), contracts)
    np.testing.assert_allclose(table(result).implied_vol, [0.2, 0.2 * np.sqrt(0.1)], rtol=1e-6)
    assert "rolled to 2026-02-23" in result[2]


def test_the_deltas_in_the_spot_and_which_to_hedge_with(command, saved, written):
    def risk(fit):
        return json.loads(command("risk", fit, written(BOOK), "--json", "--days", 0, "--spot", 100)[1])

    flat, exact = risk(saved()), (book_value(100.01) - book_value(99.99)) / 0.02
    for name in "spot_delta", "black_spot_delta", "minimum_variance_spot_delta":
        assert flat[name] == pytest.approx(exact, rel=1e-5)
    assert flat["hedge_with"] == "minimum_variance_spot_delta"

    # In this classical model the volatility moves by ρν/x0 for each unit of the spot's logarithm.
    def skewed(x0=0.2):
        return saved(nu=0.3, rho=-0.7, x0=x0)

    found, in_x0 = risk(skewed()), (risk(skewed(0.2001))["price"] - risk(skewed(0.1999))["price"]) / 2e-4
    assert found["minimum_variance_spot_delta"] == pytest.approx(
        found["spot_delta"] - 0.7 * 0.3 / 0.2 * in_x0 / 100, rel=1e-3
    )
    record = json.loads((fit := skewed()).read_text())
    fit.write_text(json.dumps(record | {"maturities": record["maturities"][:2]}))
    assert risk(fit)["hedge_with"] == "black_spot_delta"


@pytest.mark.slow
def test_an_american_puts_theta_and_rho_are_differences_of_its_prices(command, saved):
    def priced(maturity=0.5, **terms):
        flags = (word for name, value in terms.items() for word in (f"--{name}", value))
        common = (
            "price",
            saved(),
            "--strike",
            108,
            "--put",
            "--style",
            "american",
            "--greeks",
            "--maturity",
            maturity,
        )
        return table(command(*common, *flags)).iloc[0]

    found = priced(spot=100, rate=0.05, dividend=0.01)
    down, up = (priced(spot=100, rate=rate, dividend=0.01).price for rate in (0.049, 0.051))
    assert found.rho == pytest.approx((up - down) / 0.002, rel=2e-3)
    sooner, later = (
        priced(time, spot=100, forward=found.forward, discount=found.discount).price for time in (0.49, 0.51)
    )
    assert found.theta == pytest.approx((sooner - later) / 0.02, rel=2e-3)


def test_an_earlier_date_is_refused(command, saved):
    status, _, err = command("price", saved(), "--as-of", "2026-02-19", "--strike", 100, "--maturity", 0.1)
    assert status == 2 and "before the fit's quote date" in err


def test_an_expiry_that_was_not_fitted_has_the_hour_of_the_others(command, saved):
    found = table(command("price", saved(hours=5), "--strike", 100, "--expiry", "2026-02-20", "2026-02-21"))
    np.testing.assert_allclose(found.maturity * 365 * 24, [5, 29])


@pytest.mark.slow
def test_a_start_may_be_a_date(command, saved):
    flags = "--start", "2026-02-23", "--strike", 1, "--expiry", "2026-03-06"
    found = table(command("price", saved(**WEEKEND), *flags))
    np.testing.assert_allclose([found.start[0], found.implied_vol[0]], [3 / 365, 0.2], rtol=1e-6)


def test_a_rolled_fit_keeps_each_expirys_forward(saved):
    later = js.load_fit(saved()).on("2026-03-12")
    assert later.quote_date == "2026-03-12" == js.load_fit(saved()).on(0.5 / 365).on(20 / 365).quote_date
    np.testing.assert_allclose(later.forward([0, 70 / 365]), 100 * np.exp(0.03 * np.array([20, 90]) / 365))
    np.testing.assert_allclose(later.discount([0, 70 / 365]), [1, np.exp(-0.05 * 70 / 365)])


@pytest.mark.slow
def test_a_books_totals_scenarios_and_explanation_are_blacks(command, saved, written, tmp_path):
    later = saved("later.json", later=3, spot=103.0, x0=0.25)
    status, out, err = command(
        "risk", saved(), written(BOOK), "--json", "--explain", later, "--out", tmp_path
    )
    assert status == 0, err
    risk = json.loads(out)
    assert risk["price"] == pytest.approx(book_value())
    assert risk["vega"] == pytest.approx((book_value(vol=0.2001) - book_value(vol=0.1999)) / 2e-4, rel=1e-5)
    assert risk["decay"] == pytest.approx(
        (book_value(later=0.01) - book_value(later=-0.01)) * 365 / 0.02, rel=1e-5
    )
    assert risk["vega_by_expiry"] is None and "no vega through the fit" in err
    assert len(risk["scenarios"]) == 81
    for cell in risk["scenarios"]:
        expected = book_value(100 * (1 + cell["spot"]), 0.2 + cell["vol"], cell["days"])
        assert cell["price"] == pytest.approx(expected, abs=1e-4)
    spot = 103 * np.exp(-0.03 * 3 / 365)
    steps = [
        book_value(),
        book_value(100, 0.2, 3, 3),
        book_value(spot, 0.2, 3, 3),
        book_value(spot, 0.25, 3, 3),
    ]
    parts = [risk["explanation"][name] for name in ("time", "spot", "refit", "rest")]
    np.testing.assert_allclose(parts, [*np.diff(steps), 0], atol=1e-4)
    assert "data:image/svg" in (tmp_path / "risk.html").read_text()


@pytest.mark.parametrize(
    ("book", "cause"),
    [
        ("strike,maturity\n100,0.5\n", "column quantity"),
        ("strike,maturity,quantity\n100,0.5,1\n100,0.5,\n", "line 3: quantity is missing"),
        ("strike,expiry,quantity\n100,2026-02-01,1\n", "before the quote date"),
        ("strike,maturity,side,quantity\n100,0.5,buy,-1\n", "line 2: it is bought"),
        ("strike,maturity,side,quantity\n100,0.5,buy,1\n90,0.5,hold,1\n", "'hold' is not buy or sell"),
        ("strike,maturity,multiplier,quantity\n100,0.5,0,1\n", "line 2: the multiplier"),
        ("underlying,strike,maturity,quantity\nSPX,100,0.5,1\nNDX,100,0.5,1\n", "several underlyings"),
        ("symbol,quantity\nSPX260521C00100000,1\nNDX260521C00100000,1\n", "several underlyings"),
        ("symbol,type,quantity\nSPX260521C00100000,put,1\n", "type is not that of the symbol"),
        ("symbol,strike,maturity,quantity\nmy 90 put 1,90,0.5,1\n", "no known option symbols"),
    ],
)
def test_a_contract_that_cannot_be_priced_is_named(command, saved, written, book, cause):
    status, out, err = command("risk", saved(), written(book))
    assert (status, out) == (2, "") and cause in err


@pytest.mark.slow
@pytest.mark.parametrize(
    "book",
    [
        "strike,expiry,type,side,quantity\n100,2026-05-21,call,buy,10\n90,2026-08-19,put,sell,4\n",
        "Strike;Expiry;Side;B/S;Qty\n100;2026-05-21;C;B;10\n90;2026-08-19;P;S;-4\n",
        "symbol,strike,expiry,quantity\nXYZ260521C00100000,100,2026-05-21,10\nXYZ260819P00090000,90,2026-08-19,-4\n",
        "Symbol,Side,Quantity\nXYZ260521C00100000,Long,10\nXYZ260819P00090000,Short,4\n",
        "strike,expiry,type,quantity,multiplier\n100,2026-05-21,call,1,10\n90,2026-08-19,put,-0.04,100\n",
        BOOK + "4,2026-08-19,put,1000\n",
    ],
)
def test_a_book_is_worth_the_same_however_it_is_written(command, saved, written, book):
    status, out, err = command("risk", saved(), written(book), "--json", "--days", 0)
    assert status == 0 and json.loads(out)["price"] == pytest.approx(book_value()), err


def test_low_strikes_are_no_shares_of_the_forward(command, saved):
    assert table(command("price", saved(), "--strike", 4, "--maturity", 0.5, "--put")).price[0] == 0


def test_a_book_on_another_underlying_or_in_the_way_of_the_output_is_refused(
    command, saved, written, tmp_path
):
    fit = saved()
    fit.write_text(json.dumps(json.loads(fit.read_text()) | {"underlying": "SPX"}))
    status, _, err = command("risk", fit, written("symbol,quantity\nNDX260521C00100000,1\n"))
    assert status == 2 and "on NDX, but the fit is of SPX" in err
    (book := tmp_path / "risk.json").write_text('[{"strike": 100, "maturity": 0.5, "quantity": 1}]')
    status, _, err = command("risk", fit, book, "--out", tmp_path)
    assert status == 2 and "would overwrite" in err and "quantity" in book.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("strike", [75, 78, 81, 84, 120, 135])
def test_a_scenario_shifts_an_option_that_has_no_volatility(command, saved, written, strike):
    book = written(
        f"strike,expiry,type,quantity\n{strike},2026-03-06,{'put' if strike < 100 else 'call'},1\n"
    )
    flags = "--json", "--days", 0, "--spot-shifts", 0, "--vol-shifts", 0.5
    [scenario], time = json.loads(command("risk", saved(), book, *flags)[1])["scenarios"], 14 / 365
    forward = 100 * np.exp(0.03 * time)
    expected = forward * black(0.7, strike / forward, time) - max(forward - strike, 0)
    assert scenario["price"] == pytest.approx(np.exp(-0.05 * time) * expected, rel=2e-3)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    js.calibrate_quotes(
        js.read_quotes(EXAMPLE), {"preset": "close"}, folder := tmp_path_factory.mktemp("fit")
    )
    return folder / "fit.json"


@pytest.mark.slow
def test_an_options_vega_through_the_fit_is_its_own_and_at_its_expiry(command, fitted, written):
    row = js.load_fit(fitted).record["maturities"][2]
    book = written(f"strike,maturity,quantity\n{row['forward']},{row['maturity']},1\n")
    status, out, err = command("risk", fitted, book, "--json")
    assert status == 0, err
    vegas = [each["vega"] for each in json.loads(out)["vega_by_expiry"]]
    assert np.argmax(vegas) == 2 and sum(vegas) == pytest.approx(json.loads(out)["vega"], rel=0.1)
    assert "Vega by expiry" in command("risk", fitted, book, "--as-of", "2025-01-08", "--days", 0)[1]


@pytest.mark.slow
def test_an_overlay_is_saved_and_its_vega_is_that_of_bumping_and_refitting(command, written, tmp_path):
    quotes = js.read_quotes(EXAMPLE)
    surface, strike, maturity = quotes.surface(), np.array([90.0, 102.0]), np.array([0.35, 1.3])

    def fit(surface, keep=None):
        plain = js.calibrate(
            js.initial_model(surface, "fractional", "drift", "hyperexponential", "free", "free"), surface
        )
        return js.fit_overlay(plain, surface, keep)

    record = js.save_fit(inside := fit(surface, 0.7), quotes, tmp_path / "fit")
    saved = js.load_fit(tmp_path / "fit")
    assert (
        saved.model == inside.model and record["inside_bid_ask"] > 0.97 and record["overlay"]["keep"] == 0.7
    )
    assert record["rmse_bp"] == pytest.approx(1e4 * inside.rmse) != record["overlay"]["before"]["rmse_bp"]

    def value(bump):
        moved = {name: getattr(surface, name) + bump for name in ("implied_vol", "bid_vol", "ask_vol")}
        return js.price(
            fit(surface.replace(**moved), 0.7).model, strike, maturity, saved.forward(maturity)
        ).sum()

    book = written("strike,maturity,quantity\n90,0.35,1\n102,1.3,1\n")
    rows = pd.DataFrame(json.loads(command("risk", tmp_path / "fit", book, "--json")[1])["vega_by_expiry"])
    for last in (0.75, 3.0):
        bump = 0.002 * (surface.maturity < last)
        expected = float(value(bump) - value(-bump)) / 0.004
        assert rows.vega[rows.maturity < last].sum() == pytest.approx(expected, rel=0.1)
    later = json.loads(command("risk", tmp_path / "fit", book, "--json", "--as-of", "2025-01-16")[1])
    assert sum(row["vega"] for row in later["vega_by_expiry"]) == pytest.approx(later["vega"], rel=0.1)


@pytest.mark.slow
def test_a_fit_that_was_weighted_by_spread_is_saved_with_those_weights(command, written, tmp_path):
    quotes = js.read_quotes(EXAMPLE)
    surface = quotes.surface("spread")
    js.save_fit(js.calibrate(js.initial_model(surface), surface), quotes, tmp_path / "fit", weights="spread")
    book = written(f"strike,maturity,type,quantity\n{surface.forward[0]},0.5,call,1\n")
    status, out, err = command("risk", tmp_path / "fit", book, "--json")
    assert status == 0, err
    risk = json.loads(out)
    assert sum(row["vega"] for row in risk["vega_by_expiry"]) == pytest.approx(risk["vega"], rel=0.2)


@pytest.mark.slow
def test_quantlib_builds_a_local_volatility_from_an_export(command, fitted):
    ql = pytest.importorskip("QuantLib")
    grid = table(command("export", fitted))
    vols, terms = grid.pivot_table("implied_vol", "strike", "maturity"), grid.groupby("maturity").first()
    assert vols.notna().all(axis=None) and vols.size == len(grid)
    ql.Settings.instance().evaluationDate = today = ql.Date(6, 1, 2025)
    dates, count = [today + round(365 * time) for time in terms.index], ql.Actual365Fixed()
    spot = float(js.load_fit(fitted).forward(0.0))
    rates, dividends = (
        ql.YieldTermStructureHandle(ql.DiscountCurve([today, *dates], [1.0, *factors], count))
        for factors in (terms.discount, terms.discount * terms.forward / spot)
    )
    surface = ql.BlackVarianceSurface(
        today, ql.NullCalendar(), dates, list(vols.index), ql.Matrix(vols.values.tolist()), count
    )
    surface.setInterpolation("bicubic")
    local = ql.LocalVolSurface(ql.BlackVolTermStructureHandle(surface), rates, dividends, spot)
    for time in np.linspace(terms.index[0], 0.99 * terms.index[-1], 40):
        for deviations in np.linspace(-2.5, 1.5, 21):
            assert 0.01 < local.localVol(time, spot * np.exp(0.2 * np.sqrt(time) * deviations), True) < 5


@pytest.mark.slow
def test_a_prior_is_rolled_to_the_quotes(tmp_path):
    days = {
        str(day.table.quote_date.iloc[0].date()): day
        for day in js.read_quotes(shared("market/spx_weeklies_2026.csv.gz")).split()
    }
    js.calibrate_quotes(days["2026-02-24"], {"preset": "close"}, tmp_path)
    js.save_model(js.load_model(tmp_path / "fit.json"), tmp_path / "undated.json")
    rolled, unrolled = (
        js.calibrate_quotes(
            days["2026-02-26"],
            {"preset": "close", "calibration": {"prior": str(tmp_path / name), "prior_weight": 1e-5}},
        )[0]["rmse_bp"]
        for name in ("fit.json", "undated.json")
    )
    assert rolled < 0.8 * unrolled
