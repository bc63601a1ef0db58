import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import jaxstein as js
from tests.helpers import differences


def by_integrating_vega(log_strike, deviation):
    """The out-of-the-money price, with no cancellation."""

    def relative_vega(share):
        return np.exp(-((log_strike / deviation) ** 2) * (share**-2 - 1) / 2 - (share * deviation) ** 2 / 8)

    area = integrate.quad(relative_vega, 0, 1, epsabs=0, epsrel=2e-14, points=[0.5, 0.9, 0.99], limit=200)[0]
    return area * deviation * np.exp(log_strike / 2 - (log_strike / deviation) ** 2 / 2) / np.sqrt(2 * np.pi)


def test_price_and_inverse_are_accurate_to_rounding_in_the_wings():
    # Near 37.6 standard deviations JAX's erfcx is wrong; 37 is the last with a normal float for a price.
    deviation, distance = np.meshgrid(
        [1e-4, 0.01, 0.059, 0.07, 0.5, 3.0], [-35, -12.1, -3, -0.2, 0, 1, 11.9, 25, 37]
    )
    strike = np.exp(deviation * distance)
    expected = np.vectorize(by_integrating_vega)(np.log(strike), deviation)
    np.testing.assert_allclose(
        js.black_price(deviation, strike, 1.0, is_call=strike >= 1), expected, rtol=2e-11
    )
    np.testing.assert_allclose(
        js.black_implied_vol(expected, strike, 1.0, is_call=strike >= 1), deviation, rtol=5e-14
    )


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(0.005, 3.0), st.floats(1e-4, 10.0), st.floats(-15.0, 15.0))
def test_the_inverse_undoes_the_price(vol, maturity, distance):
    terms = (50 * np.exp(distance * vol * np.sqrt(maturity)), maturity, 50.0, 0.9)
    price = js.black_price(vol, *terms, terms[0] >= 50)
    assert js.black_implied_vol(price, *terms, terms[0] >= 50) == pytest.approx(vol, rel=1e-9)


def test_prices_outside_the_bounds_have_no_volatility_and_spare_other_gradients():
    prices = np.array([0.05, 0.1, 0.15, 1.0, 1.2, np.nan])
    assert list(np.isfinite(js.black_implied_vol(prices, 0.875, 1.0))) == [
        False,
        False,
        True,
        False,
        False,
        False,
    ]
    assert np.isfinite(jax.jit(jax.grad(lambda k: js.black_implied_vol(prices, k, 1.0)[2]))(0.875))


@pytest.mark.parametrize("strike", [0.8, 1.0])
def test_implicit_derivatives_to_second_order(strike):
    def vol(x):
        return js.black_implied_vol(*x)

    point, gradient = np.array([0.25, strike, 2.0]), jax.jit(jax.grad(vol))
    np.testing.assert_allclose(gradient(point), differences(vol, point), rtol=1e-7)
    np.testing.assert_allclose(jax.jit(jax.hessian(vol))(point), differences(gradient, point), rtol=1e-6)
