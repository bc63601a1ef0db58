"""A model on a later day, and paths that are seen on given dates."""

import jax
import numpy as np
import pytest

import jaxstein as js
from tests.helpers import INDEX, black
from tests.products.test_strong_reversion import OfTwoTimes

FLAT = js.rough_stein_stein(x0=0.2, theta=0.0, kappa=0.0, nu=0.0, rho=0.0, hurst=0.5)
CLOCK = js.Clock([0.02, 0.05, 1.0], [2.0, 0.2, 1.0])
BUSY = INDEX.replace(clock=CLOCK, jumps=js.Kou(down_rate=0.3, down_size=0.1, up_rate=0.1, up_size=0.05))
STRIKE = np.array([0.9, 1.0, 1.05])


def test_a_rolled_clock_keeps_its_dates():
    variance = 0.04 * (0.2 * 0.02 + 1.0 * 0.08)
    found = js.implied_vol(js.roll(FLAT.replace(clock=CLOCK), 0.03), STRIKE, 0.1)
    np.testing.assert_allclose(found, np.sqrt(variance / 0.1), rtol=1e-6)


def test_a_constant_volatility_stays_constant_under_mean_reversion():
    rolled = js.roll(FLAT.replace(kappa=-4.0, theta=0.8), 30 / 365)
    np.testing.assert_allclose(js.implied_vol(rolled, STRIKE, 0.1), 0.2, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [{}, {"curve": js.PiecewiseLinear([0.0, 0.1, 1.0], [0.15, 0.2, 0.35])}, {"kernel": OfTwoTimes(0.3)}],
    ids=["drift", "knots", "two times"],
)
def test_rolling_is_conditioning_on_a_path_with_no_noise(parts):
    model = BUSY.replace(**parts)
    shocks = js.simulate(model.replace(nu=0.0), 0.2, 0, 2, 64).shocks[0]
    expected = js.implied_vol(js.conditional(model, 0.2, js.adjusted_curve(model, 0.2, shocks)), STRIKE, 0.3)
    np.testing.assert_allclose(js.implied_vol(js.roll(model, 0.2), STRIKE, 0.3), expected, atol=1e-5)


@pytest.mark.slow
def test_with_no_noise_a_roll_leaves_the_forward_variance_under_strong_reversion():
    model, times = js.rough_stein_stein(0.4, 6.0, -30.0, 0.0, 0.0, 0.2), np.array([0.02, 1.0])
    total = times * js.variance_swap(model, times)
    found = js.implied_vol(js.roll(model, 0.02), 1.0, 0.98)
    assert found == pytest.approx(float(np.diff(total)[0] / 0.98) ** 0.5, abs=1e-5)


@pytest.mark.slow
def test_rolls_add_up_and_can_be_saved(tmp_path):
    once, twice = js.roll(BUSY, 0.03), jax.jit(js.roll)(js.roll(BUSY, 0.01), 0.02)
    js.save_model(twice, tmp_path / "model.json")
    for model in (js.roll(js.roll(BUSY, 0.01), 0.02), js.load_model(tmp_path / "model.json")):
        np.testing.assert_allclose(js.price(model, STRIKE, 0.3), js.price(once, STRIKE, 0.3), rtol=1e-6)


def test_time_does_not_run_backwards():
    with pytest.raises(ValueError, match="time"):
        js.roll(INDEX, -0.1)


@pytest.mark.slow
def test_decay_is_what_passing_time_does_and_theta_is_not():
    found, step = js.greeks(BUSY, STRIKE, 0.04), 1e-6
    later = js.price(js.roll(BUSY, step), STRIKE, 0.04 - step)
    np.testing.assert_allclose(found.decay, (later - found.price) / step, rtol=2e-3)
    assert found.decay[1] < 4 * found.theta[1] < 0
    vol = np.asarray(js.implied_vol(BUSY, STRIKE, 0.04))
    vega = (black(vol + 1e-5, STRIKE, 0.04) - black(vol - 1e-5, STRIKE, 0.04)) / 2e-5
    np.testing.assert_allclose(found.vega, vega, rtol=1e-6)


@pytest.mark.slow
def test_a_batch_has_no_volatility_where_its_price_is_noise():
    models = jax.tree.map(lambda *leaves: np.stack(leaves), INDEX, INDEX.replace(nu=0.2))
    found = js.implied_vol_batch(models, [1.0, 3.0], 0.01)
    assert np.isnan(found[:, 1]).all()
    assert found[0, 0] == pytest.approx(float(js.implied_vol(INDEX, 1.0, 0.01)))


@pytest.mark.slow
def test_dates_are_not_the_time_step():
    dates = np.array([0.07, 0.25, 1.0])

    def forward(time):
        return np.exp(0.05 * time) - 0.03 * (time > 0.1)

    def calls(paths):
        np.testing.assert_allclose(paths.times, [0.0, *dates])
        return (paths.spot[:, 1:] - 1.02).clip(0)

    found = js.monte_carlo(INDEX, calls, 1.0, 0, 100_000, 96, forward, dates=dates)
    assert np.all(
        np.abs(found.mean - js.price(INDEX, 1.02, dates, forward(dates))) < 3.5 * found.standard_error
    )


@pytest.mark.slow
def test_dates_on_the_steps_see_the_same_paths():
    every, some = (js.simulate(INDEX, 1.0, 0, 4, 16, 105.0, 100.0, dates) for dates in (None, [0.25, 0.5]))
    np.testing.assert_allclose(some.spot, every.spot[:, [0, 4, 8, 16]])
    np.testing.assert_allclose(some.shocks.sum(axis=1), every.shocks.sum(axis=1))


@pytest.mark.parametrize("dates", [[], [0.5, 0.25], [0.5, 2.0], [-0.1], [[0.5]]])
def test_bad_dates_are_refused(dates):
    with pytest.raises(ValueError, match="dates"):
        js.simulate(INDEX, 1.0, 0, 4, dates=dates)
