"""Whatever a user gives is honoured, refused or named as unused."""

from collections.abc import Callable

import jax
import numpy as np
import pytest
from scipy.special import ndtr

import jaxstein as js
from jaxstein.workflows.config import load_config
from tests.helpers import BP, CRUDE, INDEX, black, no_compiling, ravelled

FLAT = js.rough_stein_stein(0.2, 0.0, 0.0, 0.0, 0.0, 0.5)
MATURITY = np.array([[0.3], [0.6], [1.0], [2.0]])
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-2.0, 1.2, 8))
SETTINGS = {"level": 0.2}


@pytest.fixture(scope="module")
def surface():
    return js.Surface(MATURITY, STRIKE, 1.0, np.asarray(js.implied_vol(INDEX, STRIKE, MATURITY, **CRUDE)))


class FromFunction(js.Curve):
    function: Callable

    def __call__(self, t, kernel):
        return self.function(t)


class FromGlobal(js.Curve):
    scale: float

    def __call__(self, t, kernel):
        return self.scale * SETTINGS["level"] + 0 * t


def test_a_payoff_may_read_a_loops_variable_and_be_written_in_numpy():
    def payoff(paths):
        return np.maximum(np.asarray(paths.spot)[:, -1] - strike, 0)

    for strike in (90.0, 100.0, 110.0):
        found = js.monte_carlo(FLAT, payoff, 1.0, 0, paths=20_000, steps=1, forward=100.0)
        assert abs(found.mean - 100 * black(0.2, strike / 100, 1.0)) < 3.5 * found.standard_error < 0.5
    with pytest.raises(ValueError, match="payoff must use jax.numpy"):
        jax.jit(lambda model: js.monte_carlo(model, payoff, 1.0, 0, paths=20_000, steps=1)).trace(FLAT)


@pytest.mark.slow
def test_a_function_that_reads_another_value_is_compiled_again(monkeypatch):
    def level(t):
        return vol + 0 * t

    def payoff(paths):
        return vol * paths.spot[:, 0]

    for vol in (0.2, 0.3):
        monkeypatch.setitem(SETTINGS, "level", vol)
        for curve in (FromFunction(level), FromGlobal(1.0)):
            found = js.price(FLAT.replace(curve=curve), 1.0, 4.0, **CRUDE)
            assert found == pytest.approx(black(vol, 1.0, 4.0), rel=0.01)
    for vol in (0.2, 0.3):
        assert jax.grad(lambda x: js.monte_carlo(FLAT, payoff, 1.0, 0, 2, 1, x).mean)(1.0) == pytest.approx(
            vol
        )


def test_a_function_that_counts_its_own_calls_is_not_compiled_again():
    calls = []
    model = FLAT.replace(curve=FromFunction(lambda t: calls.append(1) or 0.2 + 0 * t))
    js.transform(model, 0.5, 0.0, 1.0, CRUDE["method"])
    with no_compiling():
        js.transform(model.replace(rho=0.1), 0.5, 0.0, 1.0, CRUDE["method"])
    assert calls


@pytest.mark.slow
def test_a_journal_refits_after_a_curves_formula_has_changed(surface, tmp_path):
    def fit(slope):
        class Own(js.Curve):
            level: float

            def __call__(self, t, kernel):
                return self.level + slope * t

        fitted = []
        start = INDEX.replace(curve=Own(0.2))
        [outcome] = js.calibrate_batch(
            start, [surface], journal=tmp_path, on_result=fitted.append, starts=1, **CRUDE
        )
        np.testing.assert_allclose(
            outcome.errors, js.vol_errors(outcome.fit.model, surface, **CRUDE), atol=1e-8
        )
        return len(fitted)

    assert [fit(0.0), fit(0.0), fit(0.3)] == [1, 0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9])
def test_a_heavy_column_gives_the_exact_fit_or_a_truthful_status(weight):
    maturity = np.array([[0.05], [0.25], [1.0], [2.0]])
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-2.0, 1.2, 8))
    quotes = js.Surface(
        maturity,
        strike,
        1.0,
        js.implied_vol(INDEX, strike, maturity),
        np.where(np.arange(8) == 4, weight, 1.0),
    )
    fit = js.calibrate(js.initial_model(quotes), quotes)
    assert fit.converged == (fit.rmse < BP) and (fit.converged or weight > 1e6)


@pytest.mark.slow
def test_fixed_values_and_a_mask_are_honoured_and_the_fit_of_a_surface_is_saved(surface, tmp_path):
    spoilt = np.ma.masked_greater(surface.implied_vol + 2.0 * (STRIKE[1, 1] == STRIKE), 1.0)
    masked = js.Surface(MATURITY, STRIKE, 1.0, spoilt)
    fit = js.calibrate(js.initial_model(masked), masked, fixed={"hurst": 0.3, "kappa": -1.2}, **CRUDE)
    assert fit.converged and fit.rmse < 0.01 * BP and fit.model.kernel.hurst == 0.3
    assert (
        js.save_fit(fit, masked, tmp_path, **CRUDE)["quotes_used"] == 31
        and js.load_model(tmp_path) == fit.model
    )


@pytest.mark.slow
def test_the_greek_in_a_jump_rate_of_zero_is_the_worth_of_one_jump():
    model, time = FLAT.replace(x0=0.15, jumps=js.Merton(0.0, -0.1, 0.1)), 1 / 365
    deviation, after = np.hypot(0.15 * time**0.5, 0.1), 100 * np.exp(-0.1 + 0.005)
    d2 = np.log(after / 90) / deviation - deviation / 2
    expected = time * (90 * ndtr(-d2) - after * ndtr(-d2 - deviation))
    assert js.greeks(model, 90.0, time, 100.0, is_call=False).model.jumps.jump_rate == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda s: s.replace(implied_vol=100 * s.implied_vol), "divide percent by 100"),
        (lambda s: s.replace(strike=100 * s.strike), "same units"),
        (lambda s: s.replace(forward=100.0), "same units"),
        (lambda s: s.replace(maturity=365 * s.maturity), "divide days by 365"),
    ],
)
def test_other_units_are_named(surface, change, words):
    with pytest.raises(ValueError, match=words):
        js.calibrate(INDEX, change(surface))
    [outcome] = js.calibrate_batch(None, [change(surface)])
    assert outcome.status == js.Status.INVALID and words in outcome.reason


@pytest.mark.slow
def test_what_can_have_no_effect_is_named(surface, caplog):
    js.calibrate(
        INDEX,
        surface,
        ("hurst", "kappa"),
        roughness=1e-6,
        time_roughness=1.0,
        prior_weight=1.0,
        bounds={"kappa": (-3, 0)},
        **CRUDE,
    )
    js.calibrate_batch(None, [], quote_dates=[])
    load_config({"calibration": {"learning_rate": 0.1}, "method": {"degree": 20}})
    for name in (
        " roughness",
        "time_roughness",
        "prior_weight",
        "quote_dates",
        "learning_rate",
        "degree",
    ):
        assert f"{name} is not used" in caplog.text
    assert "bounds of kappa are not used" in caplog.text


@pytest.mark.parametrize(
    "built_in", [INDEX, INDEX.kernel, INDEX.curve, js.Kou(1, 0.1, 1, 0.1), js.Clock([1], [1]), js.Legendre(), js.Pivots()],
    ids=lambda each: type(each).__name__,
)  # fmt: skip
def test_a_subclass_of_a_built_in_class_is_refused(built_in):
    class Own(type(built_in)):
        pass

    with pytest.raises(ValueError, match=f"Own is a subclass of {type(built_in).__name__}"):
        Own(**vars(built_in))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: js.price(INDEX, 105.0, 1.0), "forward is left out"),
        (lambda: js.implied_vol(INDEX, [90.0, 105.0], 1.0), "forward is left out"),
        (lambda: js.greeks(INDEX, 105.0, 1.0), "forward is left out"),
        (lambda: js.digital(INDEX, 105.0, 1.0), "forward is left out"),
        (lambda: js.density(INDEX, 105.0, 1.0), "forward is left out"),
        (lambda: js.price_batch(INDEX.replace(nu=[0.1, 0.2]), 105.0, 1.0), "forward is left out"),
        (lambda: js.black_implied_vol(5.0, 105.0, 1.0), "forward is left out"),
        (lambda: js.black_price(np.ma.masked_equal([0.2, 0.3], 0.3), 1.0, 1.0), "vol has masked values"),
        (lambda: js.forward_start_price(INDEX, 105.0, 0.5, 1.0), "share of the spot"),
        (lambda: js.variance_option(INDEX, 400.0, 1.0), "annual variance in decimals"),
        (
            lambda: js.price_batch(jax.tree.map(lambda x: x * np.array([1, 1, 2]), INDEX), 1.0, 1.0),
            "rho .* index 2",
        ),
    ],
)
def test_what_would_give_a_wrong_number_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_under_a_trace_a_forward_that_is_left_out_gives_nan():
    price = jax.jit(js.black_price)
    assert np.isnan(price(0.2, 105.0, 1.0)) and price(0.2, 105.0, 1.0, 1.0) < 1e-100
    assert price(0.2, 1.05, 1.0) == pytest.approx(black(0.2, 1.05, 1.0))


@pytest.mark.parametrize("shape", [(5, 4, 8), (5, 32), (20, 8), (160,)])
def test_stacked_dates_are_no_surface(surface, shape):
    vols = surface.implied_vol * np.linspace(0.8, 1.2, 5)[:, None, None]
    maturity, strike, vols = (x.reshape(shape) for x in np.broadcast_arrays(MATURITY, STRIKE, vols))
    with pytest.raises(ValueError, match="calibrate_batch"):
        js.calibrate(INDEX, js.Surface(maturity, strike, 1.0, vols))


@pytest.mark.slow
def test_a_batch_takes_stacked_dates_and_a_fit_takes_bids_and_asks(surface):
    sides = surface.replace(implied_vol=surface.implied_vol + np.array([-0.002, 0.002])[:, None, None])
    assert js.calibrate(INDEX, sides, **CRUDE).rmse == pytest.approx(0.002)
    levels = [outcome.fit.model.curve.x0 for outcome in js.calibrate_batch(INDEX, sides, **CRUDE)]
    assert levels[0] < 0.15 < levels[1]


def test_nan_and_overflow_give_no_plausible_number():
    clock = js.Clock([1.0, 2.0], [0.5, 3.0])
    for speed in (clock.speed, jax.jit(clock.speed)):
        np.testing.assert_array_equal(speed(np.array([0.5, np.nan, 1.5])), [0.5, np.nan, 3.0])
    for model in (INDEX.replace(x0=1e200), INDEX.replace(nu=1e200, rho=0.0)):
        assert np.isnan(js.vix_future(model, 1.0)) and np.isnan(js.volatility_swap(model, 1.0))


def test_a_model_or_a_surface_does_not_move_with_the_arrays_that_it_was_built_from():
    class Layers(js.Curve):
        layers: dict

        def __call__(self, t, kernel):
            return self.layers["first"][0] + 0 * t

    times, values = np.array([0.5, 1.0]), np.array([0.2, 0.3])
    built = (
        INDEX.replace(curve=js.PiecewiseLinear(times, values), clock=js.Clock(times, values)),
        INDEX.replace(nu=values, curve=Layers({"first": values})),
        js.Surface(times, times, times, values, values),
    )
    before = ravelled(jax.tree.map(np.copy, built))
    times[:], values[:] = 7.0, 9.0
    np.testing.assert_array_equal(ravelled(built), before)
