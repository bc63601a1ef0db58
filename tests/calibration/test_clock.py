"""Fitting a clock, and jump rates that change."""

import functools

import jax
import numpy as np
import pytest

import jaxstein as js
from jaxstein.calibration.targets.prior import aligned
from jaxstein.calibration.targets.smoothness import Unevenness
from jaxstein.model.padding import pad_model
from jaxstein.workflows import presets
from jaxstein.workflows.config import load_config
from tests.helpers import BP, CRUDE, INDEX, NO_TAILS, no_compiling, shared
from tests.workflows.histories import errors, write

MATURITY = np.array([[0.3], [0.35], [0.6], [1.0]])
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-2.0, 1.2, 8))
CLOCK = js.Clock([0.3, 0.35, 0.6, 1.0, 2.0], [0.8, 2.5, 1.1, 0.9, 1.0])
TRUTH = INDEX.replace(clock=CLOCK, jumps=js.Kou([0.1, 0.4], 0.3, 0.2, 0.05, [0.35, 1.0]))
DYNAMICS = "kernel", "curve", "kappa", "nu", "rho", "down_size", "up_size", "up_rate"
CLOSE = functools.partial(js.initial_model, jumps="kou", clock="free", jump_rates="free")


@pytest.fixture(scope="module")
def surface():
    return js.Surface(MATURITY, STRIKE, 1.0, np.asarray(js.implied_vol(TRUTH, STRIKE, MATURITY, **CRUDE)))


@pytest.mark.slow
def test_a_fit_finds_the_speeds_and_rates_and_carries_their_recent_mean_on(surface):
    start = TRUTH.replace(speeds=np.ones(5), down_rate=0.2)
    fit = js.calibrate(start, surface, DYNAMICS, time_roughness=1e-13, targets=NO_TAILS, **CRUDE)
    assert fit.converged and fit.rmse < 0.01 * BP
    np.testing.assert_allclose(fit.model.clock.speeds, [0.8, 2.5, 1.1, 0.9, 0.2 * 1.1 + 0.8 * 0.9], rtol=1e-3)
    np.testing.assert_allclose(fit.model.jumps.down_rate, [0.1, 0.4], rtol=1e-3)
    assert fit.standard_error.clock.speeds.shape == (5,) and fit.at_bound.jumps.down_rate.shape == (2,)
    fewer = start.replace(clock=js.Clock([0.3, 0.35, 1], [1, 1, 1]))
    with no_compiling():
        stiff = js.calibrate(fewer, surface, DYNAMICS, time_roughness=1.0, targets=NO_TAILS, **CRUDE)
    np.testing.assert_allclose(stiff.model.clock.speeds, 1.0, atol=0.01)


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.parametrize(
    "model", [TRUTH, INDEX.replace(clock=js.Clock([1.0], [2.0]))], ids=["several", "one"]
)
def test_padding_adds_nothing_to_the_penalty(model):
    (own, count), (padded, padded_count) = map(jax.jit(Unevenness(1.0).terms), (model, pad_model(model)))
    assert count == padded_count and np.sum(padded**2) == pytest.approx(np.sum(own**2)) and own.any()


@pytest.mark.parametrize("count", [1, 3, 60, 200])
def test_the_start_has_a_knot_on_each_expiry_and_one_beyond(count):
    maturity = np.geomspace(0.01, 3.0, count)
    start = CLOSE(js.Surface(maturity, 1.0, 1.0, 0.2))
    assert np.isin(maturity, start.clock.times).sum() == min(count, 80) and len(start.clock.times) <= 96
    assert len(start.jumps.times) == min(count, 8) + 1
    assert start.clock.times[-2] == start.jumps.times[-2] == maturity[-1]


def test_a_prior_is_read_on_the_models_intervals():
    model = TRUTH.replace(clock=js.Clock([0.35, 3.0], [1, 1]), jumps=js.Kou(0.1, 0.3, 0.1, 0.1, [0.1, 0.6]))
    prior = aligned(TRUTH, model)
    np.testing.assert_allclose(prior.clock([0.35, 3.0]), CLOCK([0.35, 3.0]))
    np.testing.assert_allclose(prior.jumps.down_rate, [0.1, 0.25])
    constant = aligned(INDEX.replace(jumps=js.Kou(0.3, 0.3, 0.1, 0.1)), model)
    assert constant.clock.speeds.tolist() == [1, 1] and constant.jumps.down_rate == pytest.approx(0.3)
    with pytest.raises(ValueError, match="the prior has a clock"):
        aligned(TRUTH, model.replace(clock=None))


@pytest.mark.slow
def test_a_fitted_speed_is_differentiable_in_the_quotes(surface):
    def speeds(shift):
        quotes = surface.replace(implied_vol=surface.implied_vol + shift * np.eye(4)[:, 1:2])
        return js.calibrate(
            TRUTH, quotes, (*DYNAMICS, "jumps"), prior=TRUTH.replace(clock=None), prior_weight=1e-5, **CRUDE
        ).model.clock.speeds

    expected = (speeds(1e-4) - speeds(-1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jacfwd(speeds)(0.0), expected, rtol=2e-3, atol=1e-3)


def test_such_a_model_is_saved(tmp_path):
    model = TRUTH.replace(curve=js.PiecewiseLinear([0, 1], [0.1, 0.2]))
    for each in (model, INDEX.replace(clock=CLOCK), INDEX.replace(jumps=js.Hyperexponential(*[0.1] * 6))):
        js.save_model(each, tmp_path / "model.json")
        assert js.load_model(tmp_path / "model.json") == each


def test_other_settings_override_the_preset():
    assert load_config({"preset": "close", "model": {"jumps": "merton"}}).model["jumps"] == "merton"
    config = load_config({"model": {"jumps": "none"}, "calibration": {"starts": 3}}, preset="close")
    assert (config.model["jumps"], config.calibration["starts"]) == ("hyperexponential", 3)
    assert (
        load_config(None, {"model": {"jumps": "none", "clock": "none"}}, "close").model
        == load_config(None).model
    )
    with pytest.raises(ValueError, match="no jumps"):
        load_config(None, {"model": {"jumps": "none", "jump_rates": "free"}}, "close")


@pytest.mark.slow
def test_a_history_keeps_the_meaning_that_its_preset_had(command, tmp_path, monkeypatch):
    flags = "--preset", "close", "--out", tmp_path / "out", "--json"
    with monkeypatch.context() as earlier:
        earlier.setitem(presets.PRESETS, "close", {"model": {"clock": "free"}, "calibration": {"starts": 1}})
        first = command("calibrate", write(tmp_path / "a.csv", 1, 2), *flags)[1]
    _, out, err = command("calibrate", write(tmp_path / "a.csv", 1, 2, 3), *flags)
    assert "resuming: 2 of 3" in err and errors(first).items() < errors(out).items()
    assert all("speeds" in line and "down_rate" not in line for line in out.splitlines())


@pytest.mark.slow
@pytest.mark.optimised
def test_a_clock_and_changing_rates_fit_the_standard_surface_and_what_is_left_out_of_it():
    quotes = js.read_quotes(shared("market/spx_surface_2023-02-15.csv"))
    surface, (row, column) = quotes.surface(), np.divmod(np.arange(480), 40)
    kept = [row >= 0, (column % 2 == 0) | (column == 39), row % 2 == 0]
    whole, strikes, expiries = js.calibrate_batch(
        CLOSE, [surface.replace(weight=1.0 * k) for k in kept], starts=1
    )
    assert whole.fit.converged and whole.fit.rmse < 14.5 * BP
    for outcome, fitted, limit in ((strikes, kept[1], 1.25 * strikes.fit.rmse), (expiries, kept[2], 36 * BP)):
        assert np.mean(np.asarray(js.vol_errors(outcome.fit.model, surface))[~fitted] ** 2) ** 0.5 < limit
