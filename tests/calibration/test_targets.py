"""Variance swaps, VIX futures and the tails as targets."""

import json
import logging

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import jaxstein as js
from jaxstein.calibration.strip import listed_strip
from jaxstein.calibration.targets.tails import unseen_variance
from jaxstein.workflows.config import load_config
from tests.calibration.test_calibrate import MATURITY, STRIKE, surface, vols
from tests.helpers import BP, CRUDE, INDEX, NO_TAILS, flat, shared, varied

TIMES = np.array([0.1, 0.5, 1.5])
DYNAMICS = "kernel", "curve", "kappa", "nu", "rho"


@pytest.mark.slow
@pytest.mark.parametrize("kind", [js.VarianceSwaps, js.VixFutures])
def test_exact_targets_are_recovered_where_the_surface_alone_cannot(kind):
    """One smile says nothing of the term structure."""
    target = kind(TIMES, (js.variance_swap if kind is js.VarianceSwaps else js.vix_future)(INDEX, TIMES))
    quotes, start = (
        surface(vols(INDEX), np.eye(4)[:, :1] * (np.arange(8) == 4)),
        varied(theta=0.4, kappa=-3.0, x0=0.2),
    )
    fixed = "hurst", "nu", "rho"
    assert js.calibrate(start, quotes, fixed).status == js.Status.UNDERDETERMINED
    fit = js.calibrate(start, quotes, fixed, targets=[target])
    assert fit.converged and fit.targets == (target,) and np.abs(fit.target_errors[0]).max() < 0.01 * BP
    np.testing.assert_allclose(flat(fit.model), flat(INDEX), atol=1e-4)
    np.testing.assert_allclose(fit.strip.variance_swap, js.variance_swap(fit.model, fit.strip.maturity))


@pytest.mark.slow
def test_a_fit_minimises_its_stated_loss_and_is_differentiable_in_a_target():
    quotes = surface(js.implied_vol(INDEX, STRIKE, MATURITY, **CRUDE))
    swaps, weight = 1.1 * js.variance_swap(INDEX, TIMES, CRUDE["method"]), np.array([1.0, 2.0, 0.0])

    def fitted(variance):
        return js.calibrate(
            INDEX, quotes, ("kernel", "kappa"), targets=[js.VarianceSwaps(TIMES, variance, weight)], **CRUDE
        )

    fit = fitted(swaps)
    misses = np.sqrt(js.variance_swap(fit.model, TIMES, CRUDE["method"])) - np.sqrt(swaps)
    np.testing.assert_allclose(fit.target_errors[0], misses)
    assert float(fit.loss) == pytest.approx(float(fit.rmse**2 + np.sum(weight * misses**2) / 2))
    slope = jax.jvp(lambda variance: fitted(variance).model.curve.x0, (swaps,), (swaps,))[1]
    up, down = (fitted(swaps * (1 + step)).model.curve.x0 for step in (1e-3, -1e-3))
    assert float(slope) == pytest.approx(float(up - down) / 2e-3, rel=1e-2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.VarianceSwaps([0.5], [20.0]), "annual variance in decimals"),
        (lambda: js.VixFutures([0.1], [20.0]), "0.2 for a VIX of 20"),
        (lambda: js.VixFutures([30, 91], 0.2), "divide days by 365"),
        (lambda: js.VarianceSwaps([0.5, 1.0], [0.04] * 3), "do not broadcast"),
        (lambda: js.VarianceSwaps([0.5], [np.nan]), "variance must be"),
        (lambda: js.Tails(0.5, 50.0, 100.0, 0.4, 0.3), "above ask_vol"),
        (lambda: js.calibrate(INDEX, surface(0.2), targets=js.Tails()), "must be a list"),
        (lambda: js.calibrate(INDEX, surface(0.2), targets=[js.VixFutures(0.1, 0.2)], **CRUDE), "Legendre"),
        (lambda: js.calibrate_batch(INDEX, [surface(0.2)] * 2, targets=[[js.Tails()]]), "one list for each"),
        (lambda: js.match_variance(INDEX, 1.0, 20.0), "annual variance in decimals"),
    ],
)
def test_a_bad_target_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
def test_a_side_effect_is_named(caplog):
    matched = js.match_variance(INDEX, 1.0, 0.09)
    move = 1e4 * (js.implied_vol(matched, 1.0, 1.0) - js.implied_vol(INDEX, 1.0, 1.0))
    assert f"by up to {move:.0f} bp" in caplog.text


def test_the_strip_of_a_flat_smile_is_its_variance_and_wings_need_a_bid():
    near, far = np.exp(np.linspace(-0.1, 0.1, 5)), np.exp([-1.0, -0.5, 0.5, 1.0])
    quotes = js.Surface(0.5, near, 1.0, 0.2)
    assert listed_strip(quotes, js.Tails(0.5, far, 1.0, 0.19, 0.21))[1] == pytest.approx(0.04, rel=1e-3)
    assert (
        listed_strip(quotes, js.Tails(0.5, far, 1.0, 0.0, 0.21))[1]
        == listed_strip(quotes, js.Tails())[1]
        < 0.03
    )


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.parametrize("size", [0.3, 1.0, 3.0])
def test_the_unseen_variance_is_of_the_size_of_what_a_truncated_strip_misses(size):
    def missed(fall, depth=0.2):
        cut = min(fall, depth)
        return fall**2 - 2 * (cut - np.exp(-fall) * np.expm1(cut))

    exact = quad(lambda fall: missed(fall) * np.exp(-fall / size) / size, 0, 40 * size, points=[0.2])[0]
    found = unseen_variance(
        INDEX.replace(jumps=js.Kou(1.0, size, 0.0, 0.1)), np.float64(1.0), np.float64(0.2)
    )
    assert 0.4 * exact < found < 1.05 * exact


@pytest.mark.slow
def test_the_prior_and_the_wings_each_stop_a_huge_fall_and_a_fit_without_them_says_so(caplog):
    """Near the money, a rare fall of e³ looks like a likelier one of a third."""
    truth, maturity = INDEX.replace(jumps=js.Kou(0.1, 0.3, 0.0, 0.1)), MATURITY[:2] / 2
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-1.5, 1.0, 8))
    quotes = js.Surface(
        maturity, strike, 1.0, js.implied_vol(truth.replace(down_size=2.5, down_rate=0.03), strike, maturity)
    )
    far = np.linspace(0.4, 0.7, 4)
    asks = 1.05 * js.implied_vol(truth, far, maturity)

    def swap(*targets):
        caplog.clear()
        fit = js.calibrate(truth, quotes, (*DYNAMICS, "up_rate", "up_size"), targets=targets)
        return (
            js.variance_swap(fit.model, 0.1) / js.variance_swap(truth, 0.1),
            "beyond the lowest strike" in caplog.text,
            fit,
        )

    (free, warned, _), (held, warned_again, _) = swap(*NO_TAILS), swap()
    assert free > 5 and warned and held < 1.1 and not warned_again
    *_, fit = swap(js.Tails(maturity, far, 1.0, 0.0, asks, weight=0.1))
    assert (js.implied_vol(fit.model, far, maturity) < 1.01 * asks).all() and fit.target_errors[0].shape == (
        8,
    )
    assert float(fit.rmse) == pytest.approx(np.sqrt(np.mean(js.vol_errors(fit.model, quotes) ** 2)))


def test_the_library_warns_of_a_bound(caplog):
    with caplog.at_level(logging.WARNING, "jaxstein"):
        js.calibrate(INDEX, surface(vols(INDEX)), bounds={"hurst": (0, 0.2)})
    assert "hurst is at a bound" in caplog.text


def test_the_reader_keeps_far_quotes_and_lone_asks_as_wings():
    strike = np.array([40.0, 60.0, 70.0, 95.0, 100.0, 105.0, 150.0])
    price = np.asarray(js.black_price(0.3, strike, 0.25, 100.0, 1.0, strike >= 100))
    bid, ask = np.where(strike == 40, 0, 0.9 * price), np.maximum(1.1 * price, 0.05 * (strike == 40))
    chain = pd.DataFrame(
        {"maturity": 0.25, "strike": strike, "forward": 100.0, "type": np.where(strike >= 100, "C", "P")}
    )
    wings = js.read_quotes(chain.assign(bid=bid, ask=ask, discount=1.0)).wings
    assert wings.strike.tolist() == [40, 60, 70, 150] and wings.bid_vol[0] == 0
    np.testing.assert_allclose(
        js.black_price(wings.ask_vol, wings.strike, 0.25, 100.0, 1.0, wings.strike > 100), ask[[0, 1, 2, 6]]
    )


@pytest.mark.slow
def test_a_history_takes_each_dates_targets_and_refits_a_date_whose_target_changes(command, tmp_path, caplog):
    from tests.workflows.histories import FLAGS, write

    def run(second):
        (tmp_path / "swaps.csv").write_text(f"date,days,vol\n2025-01-01,182,22\n2025-01-02,182,{second}\n")
        flags = "--variance-swaps", tmp_path / "swaps.csv", "--out", tmp_path / "out", *FLAGS, "--memory", 64
        _, out, err = command("calibrate", write(tmp_path / "quotes.csv", 1, 2, 3), *flags)
        return [json.loads(line).get("targets", {}).get("variance_swaps") for line in out.splitlines()], err

    first, err = run(23)
    assert [each and each[0]["quoted_vol"] for each in first] == pytest.approx(
        [0.22, 0.23, None]
    ) and "no row for 1" in caplog.text
    second, err = run(25)
    assert "2 of 3" in err and second[0] == first[0] and second[1][0]["quoted_vol"] == pytest.approx(0.25)
    assert command("report", tmp_path / "out", "--quote-date", "2025-01-02")[0] == 0
    assert all(
        text in (tmp_path / "out/2025-01-02/report.html").read_text()
        for text in ("Variance swaps: RMSE", "strip %")
    )


def test_a_users_tolerance_goes_before_the_presets():
    assert (
        load_config({"calibration": {"tolerance": 1e-6}}, preset="close").calibration["batch_tolerance"]
        is None
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_the_preset_keeps_a_real_chains_tails_near_its_strip():
    quotes = js.read_quotes(shared("market/optionmetrics_spx_2020-12-01.csv"))
    [fit] = js.calibrate_quotes(quotes, {"preset": "close"})
    rows = pd.DataFrame(fit["maturities"])
    assert fit["rmse_bp"] < 12 and np.sqrt(rows.variance_swap / rows.listed_strip).between(0.95, 1.08).all()
    assert rows.wings_above_ask.sum() < 0.25 * rows.wings.sum()
