"""The Fourier prices against simulation, and the simulator against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxstein as js
from examples.custom_kernel import FadingVolOfVol
from tests.helpers import INDEX, PAPER, padded, varied

STRIKES = np.array([0.8, 1.0, 1.15])
VARIANCE_STRIKES = np.array([0.03, 0.06, 0.12])


def payoffs(paths):
    spot, variance = paths.spot[:, -1], paths.integrated_variance[:, -1] / paths.times[-1]
    return {
        "spot": spot,
        "calls": jnp.maximum(spot[:, None] - STRIKES, 0),
        "variance": variance,
        "volatility": jnp.sqrt(variance),
        "variance calls": jnp.maximum(variance[:, None] - VARIANCE_STRIKES, 0),
        "final X²": paths.volatility[:, -1] ** 2,
    }


@functools.cache
def simulated(model, maturity):
    return js.monte_carlo(model, payoffs, maturity, key=0, paths=60_000, steps=32)


def assert_agrees(estimate, name, value):
    assert np.all(np.abs(estimate.mean[name] - value) < 3.5 * estimate.standard_error[name])
    assert np.all(estimate.standard_error[name] < 0.03 * np.abs(value))


@pytest.mark.parametrize("model", [PAPER, INDEX], ids=["paper", "index"])
@pytest.mark.slow
def test_options_and_variance_products(model):
    estimate = simulated(model, 0.8)
    assert_agrees(estimate, "spot", 1.0)
    assert_agrees(estimate, "calls", padded(js.price, model, STRIKES, 0.8))
    assert_agrees(estimate, "variance", js.variance_swap(model, 0.8))
    assert_agrees(estimate, "volatility", js.volatility_swap(model, 0.8))
    assert_agrees(estimate, "variance calls", js.variance_option(model, VARIANCE_STRIKES, 0.8))


def test_the_variance_swap_and_the_simulated_variance_match_their_closed_form():
    def second_moment(t):
        return (0.1 + 0.1 * t**0.6 / special.gamma(1.6)) ** 2 + 0.25**2 * t**0.2 / (
            0.2 * special.gamma(0.6) ** 2
        )

    assert js.variance_swap(PAPER, 0.8) == pytest.approx(
        integrate.quad(second_moment, 0, 0.8)[0] / 0.8, rel=1e-7
    )
    assert_agrees(simulated(PAPER, 0.8), "final X²", second_moment(0.8))


@pytest.mark.slow
def test_variance_products_of_one_gaussian_match_the_noncentral_chi_square():
    # On two cells X is x0 for half of the time, and then one Gaussian.
    model, method = js.rough_stein_stein(0.2, 0.0, 0.0, 0.03, 0.0, 0.5), js.Determinant(js.Uniform(2))
    law = stats.ncx2(1, 0.04 / 0.00045, loc=0.02, scale=0.00045 / 2)
    strikes = np.array([0.0, 0.035, 0.04, 0.05, 0.2])
    puts = [
        law.expect(lambda v, k=k: k - v, ub=k) if 0.02 < k < 0.1 else max(k - law.mean(), 0) for k in strikes
    ]
    np.testing.assert_allclose(
        js.variance_option(model, strikes, 1.0, 0.9, False, method), 0.9 * np.array(puts), atol=1e-9
    )
    assert js.volatility_swap(model, 1.0, method) == pytest.approx(
        law.expect(np.sqrt, lb=0.02, ub=0.1), rel=1e-7
    )


@pytest.mark.slow
def test_variance_products_without_noise_or_time():
    for model, maturity in ((varied(x0=0.2, theta=0.0, kappa=0.0, nu=0.0), 0.8), (varied(x0=0.2), 0.0)):
        assert js.variance_swap(model, maturity) == pytest.approx(0.04)
        assert js.volatility_swap(model, maturity) == pytest.approx(0.2)
        np.testing.assert_allclose(
            js.variance_option(model, VARIANCE_STRIKES, maturity), [0.01, 0, 0], atol=1e-9
        )


@pytest.mark.slow
def test_a_kernel_of_two_times():
    model = INDEX.replace(kernel=FadingVolOfVol(hurst=0.2, decay=1.5))
    assert_agrees(simulated(model, 0.8), "calls", js.price(model, STRIKES, 0.8))


@pytest.mark.slow
def test_a_conditional_price_is_the_mean_over_continued_paths():
    time, steps = 0.5, 24
    shocks = max(np.asarray(js.simulate(INDEX, time, key=3, paths=8, steps=steps).shocks), key=np.sum)
    later = js.conditional(INDEX, time, js.adjusted_curve(INDEX, time, shocks))
    # The same history, continued by an Euler scheme that knows nothing of adjusted curves.
    fine, count, step = 8, 40_000, time / steps / 8
    random = np.random.default_rng(0)
    times = step * np.arange(2 * steps * fine + 1)
    weights = np.diff(times**0.8)[::-1] / special.gamma(1.8) / step
    moves = np.zeros((len(weights), count))
    moves[: steps * fine] = np.repeat(shocks, fine)[:, None] / fine
    log_spot = np.zeros(count)
    for i in range(steps * fine, len(weights)):
        x = 0.15 + 0.2 * times[i] ** 0.8 / special.gamma(1.8) + weights[-i:] @ moves[:i]
        dw, other = np.sqrt(step) * random.normal(size=(2, count))
        moves[i] = -1.2 * x * step + 0.3 * dw
        log_spot += x * (-0.7 * dw + np.sqrt(0.51) * other) - x * x * step / 2
    calls = np.maximum(np.exp(log_spot)[:, None] - STRIKES, 0)
    got, errors = js.price(later, STRIKES, 0.5), calls.std(axis=0) / np.sqrt(count)
    assert np.all(np.abs(got - calls.mean(axis=0)) < 3.5 * errors)
    assert np.abs(got - padded(js.price, INDEX, STRIKES, 0.5)).max() > 10 * errors.max()


@pytest.mark.slow
def test_results_depend_on_the_seed_but_not_on_the_batch_size():
    def final(paths):
        return paths.spot[:, -1]

    spots = np.asarray(js.simulate(INDEX, 1.0, key=7, paths=50, steps=4).spot[:, -1])
    estimate = js.monte_carlo(INDEX, final, 1.0, jax.random.key(7), paths=50, steps=4, batch_size=16)
    assert estimate.mean == pytest.approx(spots.mean(), rel=1e-12)
    few = js.monte_carlo(INDEX, final, 1.0, 7, paths=20, steps=4)
    assert few.standard_error == pytest.approx(spots[:20].std(ddof=1) / np.sqrt(20), rel=1e-12)
    assert js.simulate(INDEX, 1.0, key=8, paths=50, steps=4).spot[0, -1] != spots[0]
