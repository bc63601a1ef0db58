import jax
import numpy as np
import pytest
from scipy import integrate

import jaxstein as js
from tests.helpers import INDEX
from tests.products.test_contracts import OVERLAID

STRIKE, IS_CALL = np.array([85.0, 100.0, 115.0]), np.array([[True], [False]])


@pytest.mark.slow
@pytest.mark.parametrize("jumps", [None, js.Kou(0.5, 0.15, 1.0, 0.05)])
def test_in_a_markovian_model_it_follows_from_itos_formula(jumps):
    def price(forward, x0=0.2):
        return js.price(
            js.rough_stein_stein(x0, 0.1, -1.0, 0.3, -0.7, 0.5).replace(jumps=jumps),
            STRIKE,
            0.5,
            forward,
            0.97,
            IS_CALL,
        )

    in_forward, in_vol = map(np.asarray, jax.jacfwd(price, (0, 1))(100.0, 0.2))
    covariance, variance = 0.04 * in_forward - 0.7 * 0.3 * 0.2 * in_vol / 100, 0.04
    for rate, size in ((0.5, -0.15), (1.0, 0.05)) if jumps else ():
        draws = np.linspace(0, 20, 401)
        moves = np.expm1(size * draws)
        gains = np.moveaxis(
            np.asarray(price(100 * (1 + moves[:, None, None]))) - np.asarray(price(100.0)), 0, -1
        )
        covariance = covariance + rate * integrate.simpson(np.exp(-draws) * moves * gains / 100, x=draws)
        variance += rate * integrate.simpson(np.exp(-draws) * moves**2, x=draws)
    model = js.rough_stein_stein(0.2, 0.1, -1.0, 0.3, -0.7, 0.5).replace(jumps=jumps)
    np.testing.assert_allclose(
        js.minimum_variance_delta(model, STRIKE, 0.5, 100.0, 0.97, IS_CALL), covariance / variance, atol=2e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [INDEX.replace(hurst=0.45), OVERLAID.replace(hurst=0.5)], ids=["rough", "overlaid"]
)
def test_it_is_the_regression_of_a_payoff_on_the_first_move(model):
    def products(paths):
        spot = np.asarray(paths.spot)
        move = spot[:, 1:2] - 100
        return move * ((spot[:, -1:] - STRIKE).clip(0) - 0.5 * (spot[:, -1:] - 100)), move**2

    found = js.monte_carlo(model, products, 0.75, 0, 2**20, 24, spot=100.0, dates=[0.01])
    found = jax.device_get(found)
    expected, error = 0.5 + found.mean[0] / found.mean[1], found.standard_error[0] / found.mean[1]
    assert np.all(np.abs(js.minimum_variance_delta(model, STRIKE, 0.75, 100.0) - expected) < 0.01 + 3 * error)
    assert np.abs(js.greeks(model, STRIKE, 0.75, 100.0).delta - expected).max() > 0.1


def test_in_blacks_model_it_is_the_delta():
    flat = js.rough_stein_stein(0.2, 0.0, 0.0, 0.0, -0.7, 0.5)
    found = js.minimum_variance_delta(flat, [0.0, 100.0, 90.0], [1.0, 1.0, 0.0], 100.0)
    np.testing.assert_allclose(found, [1.0, 0.539828, 1.0], atol=1e-6)
