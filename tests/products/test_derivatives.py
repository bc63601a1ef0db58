import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxstein as js
from tests.helpers import differences, flat, padded, varied

# x0, theta, kappa, nu, rho, hurst, strike, maturity, forward. The second is at the money, with H = ½.
POINTS = np.array(
    [[0.15, 0.2, -1.2, 0.3, -0.7, 0.15, 0.9, 0.7, 1.05], [0.2, 0.1, 0.3, 0.2, 0.4, 0.5, 1.0, 1.5, 1.0]]
)


def price(x):
    return js.price(js.rough_stein_stein(*x[:6]), *x[6:])


@pytest.mark.slow
def test_first_and_second_derivatives_match_differences_inside_scan_and_vmap():
    @jax.jit
    def derivatives(points):
        def step(_, x):
            (value, reverse), (forward, second) = jax.vmap(
                lambda direction: jax.jvp(jax.value_and_grad(price), (x,), (direction,)), out_axes=(None, 0)
            )(jnp.eye(9))
            return None, (value, reverse, forward, second)

        return jax.lax.scan(step, None, points)[1]

    _, reverse, forward, second = derivatives(POINTS)
    for i, point in enumerate(POINTS):
        first = differences(lambda x: derivatives(np.stack([x, x]))[0][0], point)
        np.testing.assert_allclose(reverse[i], first, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(forward[i], first, rtol=1e-6, atol=1e-8)
        expected = differences(lambda x: derivatives(np.stack([x, x]))[1][0], point)
        np.testing.assert_allclose(second[i], expected, rtol=1e-5, atol=1e-6)


def test_the_gradient_matches_differences_of_direct_prices():
    np.testing.assert_allclose(
        jax.jit(jax.grad(price))(POINTS[0]), differences(price, POINTS[0]), rtol=1e-6, atol=1e-8
    )


@pytest.mark.slow
def test_reverse_over_reverse():
    gradient = jax.grad(price)
    direction = np.random.default_rng(0).normal(size=9)
    along = jax.jit(jax.value_and_grad(lambda x: gradient(x) @ direction))
    np.testing.assert_allclose(
        along(POINTS[0])[1], differences(lambda x: along(x)[0], POINTS[0]), rtol=1e-5, atol=1e-6
    )


def test_greeks():
    strike, maturity, forward, discount, vol = np.array([90.0, 100.0, 120.0]), 2.0, 100.0, 0.9, 0.25
    got = js.greeks(varied(x0=vol, theta=0.0, kappa=0.0, nu=0.0), strike, maturity, forward, discount)
    deviation = vol * np.sqrt(maturity)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    vega = discount * forward * norm.pdf(d1) * np.sqrt(maturity)
    np.testing.assert_allclose(got.delta, discount * norm.cdf(d1))
    np.testing.assert_allclose(got.gamma, discount * norm.pdf(d1) / forward / deviation)
    np.testing.assert_allclose(got.theta, -vega * vol / 2 / maturity)
    np.testing.assert_allclose(got.rho, maturity * discount * strike * norm.cdf(d1 - deviation))
    np.testing.assert_allclose(got.model.curve.x0, vega)

    bounded = js.greeks(
        js.rough_stein_stein(0.12, 0.3, -1.5, 0.37, -1.0, 0.5), np.array([0.9, 1.0, 1.08]), 0.25
    )
    assert abs(bounded.gamma[2]) < 0.002 and abs(bounded.delta[2]) < 1e-4

    model = varied()
    expected = differences(
        lambda m: padded(js.price, m, strike, maturity, forward=forward, is_call=False), model
    )
    got = js.greeks(model, strike, maturity, forward, is_call=False)
    np.testing.assert_allclose(flat(got.model), expected, rtol=1e-6)
    np.testing.assert_allclose(
        got.price, padded(js.price, model, strike, maturity, forward=forward, is_call=False)
    )
