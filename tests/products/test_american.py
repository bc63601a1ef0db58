import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.stats import norm

import jaxstein as js
from tests.helpers import BP, INDEX
from tests.products import quantlib
from tests.products.quantlib import SPOT

DAYS, IS_CALL = np.array([[20], [182], [730]]), np.array([True, False])[:, None, None]
YEARS = DAYS / 365
STRIKE = SPOT * np.exp(0.25 * np.sqrt(YEARS) * np.linspace(-1.5, 1.5, 5))
CASH = [(day, 1.2) for day in range(13, 731, 91)]
DIVIDENDS = js.Dividends([day / 365 for day, _ in CASH], [amount for _, amount in CASH])


def flat(vol=0.25):
    return js.rough_stein_stein(x0=vol, theta=0.0, kappa=0.0, nu=0.0, rho=0.0, hurst=0.5)


@pytest.mark.parametrize(
    ("rate", "dividend", "cash", "error"),
    [
        (0.05, 0.0, None, 0.2),
        (0.02, 0.07, None, 0.2),
        (0.08, -0.01, None, 0.2),
        (0.0, -0.03, None, 0.2),
        (-0.005, -0.03, [], 2),
        (-0.02, 0.0, [], 2),
        (0.05, 0.0, CASH, 3),
    ],
)
def test_blacks_limit_is_quantlibs(rate, dividend, cash, error):
    dividends = DIVIDENDS if cash else None
    found = js.american_price(flat(), STRIKE, YEARS, SPOT, rate, dividend, dividends, IS_CALL)
    forward, discount = map(np.asarray, js.forward_and_discount(SPOT, rate, YEARS, dividend, dividends))
    deviation = 0.25 * np.sqrt(YEARS)
    vega = (
        discount * forward * norm.pdf(np.log(forward / STRIKE) / deviation + deviation / 2) * np.sqrt(YEARS)
    )
    expected = quantlib.each(STRIKE, DAYS, rate, dividend, 0.25, IS_CALL, cash=cash)
    assert np.max(np.abs(np.asarray(found) - expected) / vega) < error * BP


def test_a_long_call_far_in_the_money_is_exercised_before_the_best_dividend():
    """Only those days count, so Gaussian smoothing between them gives its value."""
    vol, maturity, rate, strike, times = 0.6, 2.5, 0.05, 15.0, np.arange(0.1, 2.5, 0.25)
    noise, step = np.linspace(-14, 14, 28_001, retstep=True)
    value, later, first = 0 * noise, maturity, SPOT - np.exp(-rate * times).sum()
    for time in (maturity, *times[::-1], 0.0):
        value = np.exp(-rate * (later - time)) * gaussian_filter1d(
            value, (later - time + 1e-14) ** 0.5 / step, truncate=9
        )
        pending = np.exp(-rate * (times - time))[times >= time].sum()
        value, later = (
            np.maximum(value, first * np.exp(vol * noise + (rate - vol**2 / 2) * time) + pending - strike),
            time,
        )
    found = js.american_price(
        flat(vol), strike, maturity, SPOT, rate, 0.0, js.Dividends(times, np.ones(len(times)))
    )
    assert found == pytest.approx(value[len(noise) // 2], abs=5e-4)  # about 2 bp of volatility


@pytest.mark.parametrize(
    ("rate", "dividend"), [(0.06, 0.0), (-0.01, -0.03), (-0.02, 0.01), (0.0, 0.0), (0.3, 0.4)]
)
@pytest.mark.parametrize("dividends", [None, DIVIDENDS])
def test_a_price_is_at_least_the_european_and_the_intrinsic_value(rate, dividend, dividends):
    strike, maturity = np.array([0.0, 1, 60, 99, 100, 140, 900]), np.array([[0.0], [1e-4], [0.1], [5.0]])
    found = js.american_price(INDEX, strike, maturity, SPOT, rate, dividend, dividends, IS_CALL)
    european = js.price(
        INDEX, strike, maturity, *js.forward_and_discount(SPOT, rate, maturity, dividend, dividends), IS_CALL
    )
    intrinsic = np.where(IS_CALL, SPOT - strike, strike - SPOT).clip(0)
    assert np.all(found >= np.maximum(european, intrinsic) - 1e-10)
    np.testing.assert_allclose(found[:, :1], intrinsic, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("dividends", [None, DIVIDENDS])
def test_derivatives_under_jit_and_vmap_are_those_of_differences(dividends):
    def put(point, strike):
        return js.american_price(
            INDEX.replace(nu=point[0]), strike, 0.7, point[1], point[2], point[3], dividends, False
        )

    point, strikes, steps = (
        np.array([0.3, SPOT, 0.05, 0.01]),
        np.array([90.0, 102.0]),
        np.array([0.01, 0.5, 0.002, 0.002]),
    )
    slopes = jax.jit(jax.vmap(jax.grad(put), (None, 0)))(point, strikes)
    expected = [
        (put(point + step, strikes) - put(point - step, strikes)) / (2 * step.sum())
        for step in np.diag(steps)
    ]
    np.testing.assert_allclose(slopes.T, expected, rtol=0.01)
    assert np.isnan(jax.jit(put)(point * [1, -1, 1, 1], 100.0))


def test_dividends_lower_the_forward_by_their_value_then():
    forward, _ = js.forward_and_discount(
        SPOT, 0.05, [0.05, 0.1, 1.0], dividends=js.Dividends([0.35, 0.1, -0.2], [2.0, 1.0, 9.0])
    )
    grown = SPOT * np.exp(0.05 * np.array([0.05, 0.1, 1.0]))
    np.testing.assert_allclose(forward, grown - [0, 1, np.exp(0.045) + 2 * np.exp(0.0325)])


def test_impossible_dividends_are_refused():
    with pytest.raises(ValueError, match="amounts"):
        js.Dividends([0.1], [-1.0])
    with pytest.raises(ValueError, match="not below the spot"):
        js.american_price(INDEX, 100, 1.0, SPOT, 0.0, dividends=js.Dividends([0.1, 0.2], [60, 60]))


def test_simulated_paths_fall_by_the_dividends():
    def forward(times):
        return js.forward_and_discount(SPOT, 0.0, times, dividends=DIVIDENDS)[0]

    paths = js.simulate(flat(1e-6), 0.5, 0, 2, 16, forward, dates=[0.03, 0.04])
    np.testing.assert_allclose(paths.spot[0], [100, 100, 98.8, 97.6], rtol=1e-5)
