"""A model with an overlay is one model: free of arbitrage, and the same to every function."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.helpers import BP, CRUDE, INDEX, black, differences, shared

LEVELS = np.exp(np.linspace(-0.4, 0.4, 17))
EXPIRIES = np.array([0.1, 0.3, 0.8])
FLAT = js.rough_stein_stein(0.2, 0.0, 0.0, 0.0, 0.0, 0.5)


def random_overlay(seed, keep=0.8):
    """Each step spreads some of every level's mass over two others, keeping its mean."""
    random, law, laws = np.random.default_rng(seed), 1.0 * (LEVELS == 1), []
    for _ in EXPIRIES:
        for place in random.permutation(np.arange(1, 16)):
            low, high = max(place - random.integers(1, 3), 0), min(place + random.integers(1, 3), 16)
            mass, up = (
                random.uniform(0, 0.6) * law[place],
                (LEVELS[place] - LEVELS[low]) / (LEVELS[high] - LEVELS[low]),
            )
            law[[low, place, high]] += mass * np.array([1 - up, -1, up])
        laws.append(law.copy())
    return js.Overlay(keep, EXPIRIES, LEVELS, np.array(laws))


MODEL = INDEX.replace(overlay=random_overlay(0))


def test_over_blacks_model_a_price_is_a_mixture_of_blacks_prices():
    overlay, strike = MODEL.overlay, np.array([0.7, 0.95, 1.0, LEVELS[10], 1.3])
    laws = {
        0.05: (overlay.probabilities[0] + (LEVELS == 1)) / 2,
        0.3: overlay.probabilities[1],
        2.0: overlay.probabilities[2],
    }
    for maturity, law in laws.items():
        time = maturity - 0.2 * min(maturity, 0.8)
        expected = black(0.2, strike[:, None] / LEVELS, time) @ (law * LEVELS)
        np.testing.assert_allclose(
            js.price(FLAT.replace(overlay=overlay), strike, maturity), expected, atol=1e-11
        )


@pytest.mark.parametrize("seed", range(3))
def test_there_is_no_arbitrage_and_no_step_at_any_maturity(seed):
    model, strike = INDEX.replace(overlay=random_overlay(seed, 0.5 + seed / 5)), np.linspace(0.4, 1.8, 141)
    maturity = np.sort(np.concatenate([np.geomspace(0.002, 2, 24), EXPIRIES, EXPIRIES + 1e-7]))[:, None]
    calls = np.concatenate([[js.price(model, strike, time) for time in maturity]])
    assert (
        np.diff(calls, 2).min() > -1e-11
        and np.diff(calls).max() < 1e-11
        and np.diff(calls, axis=0).min() > -1e-11
    )
    assert np.diff(calls, axis=0)[np.diff(maturity[:, 0]) < 1e-6].max() < 1e-6


@pytest.mark.slow
def test_the_products_agree_with_each_other():
    strike, maturity, step = np.array([0.85, 1.0, 1.1]), 0.5, 1e-4
    left, middle, right = (js.price(MODEL, strike + shift, maturity) for shift in (-step, 0.0, step))
    np.testing.assert_allclose(js.digital(MODEL, strike, maturity), (left - right) / (2 * step), atol=2e-6)
    np.testing.assert_allclose(
        js.density(MODEL, strike, maturity), (left - 2 * middle + right) / step**2, rtol=1e-3
    )
    np.testing.assert_allclose(
        js.black_price(js.implied_vol(MODEL, strike, maturity), strike, maturity), middle, rtol=1e-10
    )
    np.testing.assert_allclose(js.forward_start_price(MODEL, strike, 0.0, maturity), middle, rtol=1e-5)
    assert 0 < js.price_error(MODEL, strike, maturity).max() < 1e-5

    greeks = js.greeks(MODEL, strike, maturity)
    for slope, function, point in (
        (greeks.delta, lambda x: js.price(MODEL, strike, maturity, x), 1.0),
        (-greeks.theta, lambda x: js.price(MODEL, strike, x), maturity),
        (greeks.model.nu, lambda x: js.price(MODEL.replace(nu=x), strike, maturity), MODEL.nu),
    ):
        np.testing.assert_allclose(slope, differences(function, point)[:, 0], rtol=1e-4)
    traced = jax.jit(jax.vmap(jax.grad(lambda nu, k: js.price(MODEL.replace(nu=nu), k, maturity)), (None, 0)))
    np.testing.assert_allclose(traced(MODEL.nu, strike), greeks.model.nu, rtol=1e-8)
    stacked = MODEL.replace(nu=np.full(2, MODEL.nu))
    np.testing.assert_allclose(js.price_batch(stacked, strike, maturity)[1], middle, rtol=1e-12)

    times = (np.arange(400) + 0.5) / 400
    assert np.mean(js.forward_variance(MODEL, times)) == pytest.approx(
        float(js.variance_swap(MODEL, 1.0)), rel=2e-4
    )


@pytest.mark.slow
def test_simulation_matches_prices_between_expiries_forward_starts_swaps_and_the_transform():
    model, strike = (
        MODEL.replace(jumps=js.Kou(0.3, 0.1, 0.1, 0.05), clock=js.Clock([0.4, 1.0], [1.3, 0.9])),
        np.array([0.9, 1.0, 1.1]),
    )

    def payoffs(paths):
        def calls(ratio):
            return np.maximum(np.asarray(ratio)[:, None] - strike, 0.0)

        spot = paths.spot
        later = [calls(spot[:, end] / spot[:, start]) for start, end in ((0, 10), (4, 20), (8, 12))]
        return *later, paths.quadratic_variation[:, 10] / 0.5, np.sqrt(spot[:, 10])

    found = js.monte_carlo(model, payoffs, 1.0, key=0, paths=300_000, steps=20)
    expected = (
        js.price(model, strike, 0.5),
        js.forward_start_price(model, strike, 0.2, 1.0),
        js.forward_start_price(model, strike, 0.4, 0.6),
        js.variance_swap(model, 0.5),
        js.transform(model, 0.5, 0.0, 0.5).real,
    )
    for mean, error, value in zip(found.mean, found.standard_error, expected, strict=True):
        assert np.all(np.abs(mean - value) < 4 * error)


@pytest.mark.slow
def test_the_skew_stickiness_is_the_plain_models_when_the_overlay_does_nothing():
    idle = js.Overlay(1.0, EXPIRIES, LEVELS, np.tile(1.0 * (LEVELS == 1), (3, 1)))
    plain, same, moved = (
        js.skew_stickiness(INDEX.replace(overlay=each), 0.5) for each in (None, idle, MODEL.overlay)
    )
    assert same == pytest.approx(float(plain), rel=1e-8) and abs(moved - plain) > 0.05


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("volatility_swap", (1.0,)),
        ("variance_option", (0.04, 1.0)),
        ("vix_future", (0.1,)),
        ("vix_option_error", (0.2, 0.1)),
        ("match_variance", (1.0, 0.04)),
        ("conditional", (0.1, INDEX.curve)),
        ("adjusted_curve", (0.1, np.zeros(3))),
        ("calibrate", (js.Surface(1.0, 1.0, 1.0, 0.2),)),
        ("spectrum", (1.0,)),
        ("log_determinant", (0.5, 0.0, 1.0)),
    ],
)
def test_what_cannot_include_it_refuses_by_name(name, arguments):
    with pytest.raises(
        ValueError, match=rf"{name.removesuffix('_error')} cannot include.*replace\(overlay=None\)"
    ):
        getattr(js if name in js.__all__ else js.crossings, name)(MODEL, *arguments)


def test_laws_with_arbitrage_are_refused_or_under_a_trace_have_no_price():
    laws = MODEL.overlay.probabilities
    for wrong, message in (
        (laws[::-1], "no call may fall"),
        (np.roll(laws, 1, 1), "the mean one"),
        (laws / 2, "sum to one"),
    ):
        with pytest.raises(ValueError, match=message):
            MODEL.overlay.replace(probabilities=wrong)
    assert np.isnan(
        jax.jit(lambda laws: js.price(MODEL.replace(probabilities=laws), 1.0, 1.0, **CRUDE))(laws[::-1])
    )


def test_it_is_saved_and_a_model_without_it_keeps_its_leaves(tmp_path):
    js.save_model(MODEL, tmp_path / "model.json")
    assert js.load_model(tmp_path / "model.json") == MODEL
    assert len(jax.tree.leaves(MODEL.replace(overlay=None))) == 6


def bumpy_quotes():
    maturity = EXPIRIES[:, None] + np.zeros(15)
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-2, 1.5, 15))
    vols = np.asarray(js.implied_vol(INDEX.replace(overlay=random_overlay(1, 0.7)), strike, maturity))
    return js.Surface(maturity, strike, 1.0, vols, bid_vol=vols - 5 * BP, ask_vol=vols + 5 * BP)


def test_a_fit_gets_inside_the_spreads_and_names_quotes_that_contradict_each_other(caplog):
    quotes = bumpy_quotes()
    model = js.fit_overlay(INDEX, quotes)
    assert (
        np.abs(js.vol_errors(INDEX, quotes)).max() > 100 * BP
        and np.abs(js.vol_errors(model, quotes)).max() < 5 * BP
    )
    assert 0.7 <= model.overlay.keep < 0.95 and "contradict" not in caplog.text
    without_spreads = js.fit_overlay(
        INDEX, quotes.replace(implied_vol=quotes.implied_vol), 0.6, tolerance=2 * BP
    )
    assert np.abs(js.vol_errors(without_spreads, quotes)).max() < 2 * BP

    stale = 0.05 * (np.arange(45).reshape(3, 15) == 22)
    spoilt = js.Surface(
        quotes.maturity,
        quotes.strike,
        1.0,
        quotes.implied_vol + stale,
        1.0,
        quotes.bid_vol + stale,
        quotes.ask_vol + stale,
    )
    errors = np.abs(js.vol_errors(js.fit_overlay(INDEX, spoilt), spoilt))
    assert f"{quotes.strike[1, 7]:.6g} at 110 days" in caplog.text and np.sum(errors > 5 * BP) <= 2


@pytest.mark.slow
def test_the_command_fits_saves_reports_and_prices_an_overlay(command, tmp_path):
    quotes = bumpy_quotes()
    table = pd.DataFrame(
        {
            name: np.ravel(getattr(quotes, name))
            for name in ("maturity", "strike", "implied_vol", "bid_vol", "ask_vol")
        }
    )
    table.assign(forward=1.0).to_csv(tmp_path / "quotes.csv", index=False)
    status, out, _ = command(
        "calibrate", tmp_path / "quotes.csv", "--overlay", "--keep", 0.6, "--out", tmp_path / "fit", "--json"
    )
    record = json.loads(out)
    assert status == 0 and record["inside_bid_ask"] > 0.9 > record["overlay"]["before"]["inside_bid_ask"]
    assert record["rmse_bp"] == pytest.approx(
        np.sqrt(np.mean(pd.read_csv(tmp_path / "fit/errors.csv").error_bp ** 2))
    )
    assert all(
        text in (tmp_path / "fit/report.html").read_text()
        for text in ("The overlay", "keeps 60% of the clock")
    )
    priced = json.loads(
        command(
            "price",
            tmp_path / "fit",
            "--strike",
            quotes.strike[1, 7],
            "--maturity",
            0.3,
            "--greeks",
            "--json",
        )[1]
    )
    assert abs(priced["implied_vol"] - quotes.implied_vol[1, 7]) < 5 * BP
    assert "keep needs overlay" in command("calibrate", tmp_path / "quotes.csv", "--keep", 0.6)[2]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_real_fit_is_inside_has_no_arbitrage_and_has_a_smooth_density():
    quotes = js.read_quotes(shared("market/spx_surface_2023-02-15.csv"))
    start = js.initial_model(quotes.surface(), jumps="hyperexponential", clock="free", jump_rates="free")
    model = js.fit_overlay(
        js.calibrate(start, quotes.surface(), targets=[quotes.tails()]).model, quotes.surface()
    )
    vols = quotes.table.implied_vol + js.vol_errors(model, quotes.surface())
    assert (
        model.overlay.keep >= 0.75 and vols.between(quotes.table.bid_vol, quotes.table.ask_vol).mean() >= 0.98
    )
    strike, maturity = np.linspace(0.3, 1.8, 301), np.geomspace(0.004, 4, 40)[:, None]
    calls = np.asarray(js.price(model, strike, maturity))
    assert np.diff(calls, 2).min() > -1e-10 and np.diff(calls, axis=0).min() > -1e-10
    density = np.asarray(
        js.density(model, np.exp(0.17 * np.sqrt(maturity) * np.linspace(-4, 3, 281)), maturity)
    )
    assert (np.abs(np.diff(density, 2)).max(axis=1) < 0.02 * density.max(axis=1)).all()
