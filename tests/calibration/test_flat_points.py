"""Statuses where the Jacobian vanishes, or the quotes are beyond the pricer."""

import numpy as np
import pytest

import jaxstein as js
from tests.calibration.test_calibrate import MATURITY, STRIKE, surface, vols
from tests.calibration.test_losses import crude_vols
from tests.helpers import BP, CRUDE, INDEX, flat, padded, varied

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "saddle", [varied(x0=0.0, theta=0.0), varied(nu=0.0, rho=0.0)], ids=["curve", "noise"]
)
def test_a_saddle_is_left(saddle):
    fit = js.calibrate(saddle, surface(vols(INDEX)))
    assert fit.converged and fit.rmse < 0.01 * BP


@pytest.mark.parametrize("seed", [20, 38])
@pytest.mark.parametrize("rho", [-1.0, 0.0, 1.0])
def test_a_start_without_noise_ends_as_low_as_others(seed, rho):
    """Probing only at the end left these fits up to three times as far off."""
    random = np.random.default_rng(seed)
    truth = js.rough_stein_stein(
        *random.uniform([0.12, 0, -3, 0.02, -0.9, 0.1], [0.3, 0.3, 0, 0.4, 0.3, 0.6])
    )
    quotes = surface(vols(truth) + 3e-4 * random.normal(size=STRIKE.shape))
    best = js.calibrate(truth, quotes).rmse
    for start in (truth, js.initial_model(quotes)):
        fit = js.calibrate(start.replace(nu=0.0, rho=rho), quotes)
        assert fit.converged and fit.rmse < 1.02 * best


def test_a_minimum_at_a_zero_curve_has_converged():
    # Expiries near 0.7 years, and a put wing that is steeper than the model's steepest.
    maturity, strike = 0.68 + MATURITY / 50, np.exp(np.linspace(-0.7, 0.05, 8)) * np.ones((4, 1))
    corner = js.rough_stein_stein(0.0, 0.0, -1.0, 0.8, -1.0, 0.99)
    quotes = np.stack(
        [padded(js.implied_vol, corner, strike[0], time) for (time,) in maturity]
    ) - 0.03 * np.log(strike)
    quoted = surface(quotes, strike=strike).replace(maturity=maturity)
    fit = js.calibrate(js.initial_model(quoted), quoted)
    assert fit.converged and fit.model.rho == -1 and np.abs(flat(fit.model.curve)).max() < 1e-3


def test_a_rate_of_zero_is_a_minimum_unless_another_size_helps():
    options = {"fixed": ("kernel", "curve", "kappa", "nu", "rho", "down_rate", "down_size"), **CRUDE}
    plain = crude_vols(INDEX)
    fit = js.calibrate(INDEX.replace(jumps=js.Kou(0, 0.1, 0.5, 0.1)), surface(plain - 0.002), **options)
    assert fit.converged and fit.model.jumps.up_rate == 0 and fit.rmse == pytest.approx(0.002)

    # Small rises help, and large ones do not.
    small, large = (
        crude_vols(INDEX.replace(jumps=js.Kou(0, 0.1, *up))) - plain for up in ((1, 0.03), (1e-4, 0.7))
    )
    errors = small - 1.01 * large * np.sum(small * large) / np.sum(large**2)
    fit = js.calibrate(INDEX.replace(jumps=js.Kou(0, 0.1, 0, 0.7)), surface(plain + errors), **options)
    assert fit.converged and fit.model.jumps.up_rate > 0 and fit.rmse < 0.95 * np.sqrt(np.mean(errors**2))


def far_strikes():
    """One month, out to prices near 1e-9."""
    model, strike = js.rough_stein_stein(0.2, 0.8, -4.0, 0.1, -0.9, 0.5), np.linspace(0.66, 1.27, 32)
    quotes = padded(js.implied_vol, model, strike, 1 / 12).reshape(4, 8)
    return js.Surface(
        1 / 12 + 1e-9 * MATURITY, strike.reshape(4, 8), np.ones(STRIKE.shape), quotes, np.ones(STRIKE.shape)
    )


def test_a_fit_that_creeps_below_the_pricers_accuracy_has_converged():
    fit = js.calibrate(js.initial_model(far_strikes()), far_strikes())
    assert fit.converged and fit.iterations < 100 and fit.rmse < 0.1 * BP
