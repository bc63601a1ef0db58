"""Mean reversion that is fast against the maturity, and explosion under the share measure."""

import jax
import numpy as np
import pytest
from scipy import integrate, special

import jaxstein as js
from tests.helpers import BP, FINE, INDEX, differences, flat, padded, riccati

CLASSICAL = js.rough_stein_stein(0.4, 3.0, -20.0, 1.2, -0.6, 0.5)


class OfTwoTimes(js.Kernel):
    """The fractional kernel, in a form that mean reversion cannot move into."""

    hurst: float

    def __call__(self, t, s):
        return js.Fractional(self.hurst).k(t - s)

    def at_lag(self, s, lag):
        return js.Fractional(self.hurst).at_lag(s, lag) * jax.numpy.ones_like(s + lag)

    @property
    def alpha(self):
        return self.hurst + 0.5


ROUGH = js.rough_stein_stein(0.15, 4.0, -30.0, 1.0, -0.7, 0.1)


@pytest.mark.parametrize(
    ("values", "maturity"),
    [
        ((0.4, 3.0, -20.0, 1.2, -0.6), 10.0),
        ((0.1, 12.0, -50.0, 2.0, 0.5), 30.0),
        ((0.3, 1.0, -5.0, 0.5, -0.9), 2.0),  # where only part of κ moves
        ((0.5, 0.3, -0.1, 1.5, 0.7), 12.0),  # κ + ρν is positive
    ],
)
def test_the_transform_matches_the_classical_equations(values, maturity):
    u = 0.5 + 1j * np.array([0.0, 0.5, 1.5, 3.0])
    expected = np.exp([riccati(*values, node, 0.0, maturity) for node in u])
    got = js.transform(js.rough_stein_stein(*values, 0.5), u, 0.0, maturity)
    np.testing.assert_allclose(got, expected, rtol=0, atol=3e-5)


@pytest.mark.slow
def test_a_rough_variance_swap_matches_the_mittag_leffler_functions():
    """With H → 0 they are E(½, ·), which `erfcx` gives."""
    x0, theta, kappa, maturity = 0.5, 6.0, -30.0, 2.0

    def square(root):
        return 2 * root * (0.2 + (x0 - 0.2) * special.erfcx(-kappa * root)) ** 2

    expected = integrate.quad(square, 0, maturity**0.5, points=[0.03, 0.3])[0] / maturity
    model = js.rough_stein_stein(x0, theta, kappa, 0.0, 0.0, 1e-7)
    assert js.variance_swap(model, maturity) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_prices_and_variance_products():
    assert js.variance_swap(ROUGH, 2.0) == pytest.approx(0.46782, abs=1e-5)
    assert padded(js.price, ROUGH, 1.0, 2.0)[0] == pytest.approx(0.3705, abs=5e-5)
    put = js.variance_option(CLASSICAL, np.full(3, 0.059), 10.0, is_call=False)
    np.testing.assert_allclose(put, 0.002714, rtol=0.003)


@pytest.mark.slow
def test_the_default_matches_a_large_basis_that_leaves_kappa_alone():
    strike = np.array([0.6, 1.0, 1.5])
    for hurst, kappa, maturity in ((0.05, -30.0, 1.0), (0.3, -12.0, 5.0), (0.95, -8.0, 6.0)):
        model = js.rough_stein_stein(0.3, -0.2 * kappa, kappa, 0.5, -0.7, hurst)
        plain = model.replace(kernel=OfTwoTimes(hurst))
        expected = js.implied_vol(plain, strike, maturity, method=FINE)
        np.testing.assert_allclose(padded(js.implied_vol, model, strike, maturity), expected, atol=0.3 * BP)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hurst", "kappa", "maturity"),
    [(0.9, -50.0, 10.0), (0.05, -50.0, 30.0), (0.5, -20.0, 3.0), (0.3, -9.0, 1.3)],
)
def test_any_kernel_and_curve_match_the_mittag_leffler_functions(hurst, kappa, maturity):
    model = js.rough_stein_stein(0.15, -0.2 * kappa, kappa, 0.8, -0.7, hurst)
    flat_curve, strike = (
        js.PiecewiseLinear([0.0, 1.0], [0.15, 0.15]),
        np.exp(0.1 * np.sqrt(maturity) * np.arange(-2, 2)),
    )
    for own, same in (
        (model, model.replace(kernel=js.Gamma(hurst, 0.0))),
        (model.replace(theta=0.0), model.replace(curve=flat_curve)),
    ):
        expected = js.implied_vol(own, strike, maturity)
        assert np.isfinite(expected[2])
        np.testing.assert_allclose(js.implied_vol(same, strike, maturity), expected, atol=0.5 * BP)


@pytest.mark.slow
def test_a_curve_with_kinks_and_a_sum_of_exponentials_match_their_differential_equations():
    """With no noise the variance is that of X's mean. A fit sees the same prices, through the curve's coordinates."""
    kernel, curve = (
        js.Exponentials([1.0, 2.0], [0.0, 5.0]),
        js.PiecewiseLinear([0, 0.3, 1, 4], [0.2, 3.0, 7.0, 30.0]),
    )

    def slopes(t, state):
        mean = np.interp(t, curve.times, curve.values) + kernel.weights @ state[:2]
        return [*(-40.0 * mean - kernel.rates * state[:2]), mean**2]

    variance = integrate.solve_ivp(
        slopes, (0, 5), [0, 0, 0], "LSODA", rtol=1e-10, atol=1e-12, max_step=0.01
    ).y[2, -1]
    model = js.SteinStein(kernel, curve, -40.0, 0.0, 0.0)
    assert js.implied_vol(model, 1.0, 5.0) == pytest.approx(np.sqrt(variance / 5), abs=0.5 * BP)
    found = js.greeks(noisy := model.replace(nu=2.0, rho=-0.5), 0.9, 5.0)
    assert found.price == pytest.approx(float(js.price(noisy, 0.9, 5.0)), abs=1e-7)
    up, down = (js.price(noisy.replace(kappa=-40.0 + step), 0.9, 5.0) for step in (1e-2, -1e-2))
    assert found.model.kappa == pytest.approx(float(up - down) / 2e-2, rel=1e-4)


@pytest.mark.slow
def test_where_reversion_cannot_move_a_direct_call_takes_more_modes_or_refuses_and_a_traced_one_gives_nan():
    model = js.rough_stein_stein(0.15, 6.0, -30.0, 0.8, -0.7, 0.5)
    expected, own = js.implied_vol(model, 0.9, 1.5), model.replace(kernel=OfTwoTimes(0.5))
    assert js.implied_vol(own, 0.9, 1.5) == pytest.approx(float(expected), abs=0.5 * BP)
    assert js.forward_implied_vol(model, 0.9, 0.0, 1.5) == pytest.approx(float(expected), abs=0.5 * BP)
    assert np.isnan(jax.jit(js.implied_vol)(own, 0.9, 1.5))
    with pytest.raises(ValueError, match="kappa = -30 is too strong"):
        js.price(own, 0.9, 40.0)


@pytest.mark.slow
def test_derivatives_hold_while_kappa_moves_and_a_batch_changes_nothing():
    def price(model):
        return js.price(model, 0.9, 2.0)

    models = [INDEX, INDEX.replace(kappa=-6.0, theta=1.0), ROUGH]
    stacked = jax.tree.map(lambda *values: np.array(values), *models)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(price)))(stacked)
    np.testing.assert_allclose(values, [price(model) for model in models], rtol=1e-12)
    np.testing.assert_allclose(
        flat(slopes), [differences(price, model) for model in models], rtol=2e-6, atol=1e-9
    )


def variance_and_put(paths):
    return paths.integrated_variance[:, -1] / paths.times[-1], (1 - paths.spot[:, -1]).clip(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "maturity", "variance"),
    [
        (js.rough_stein_stein(0.15, 0.5, -5.0, 0.4, -0.7, 0.1), 1.0, 0.14218),
        (ROUGH, 2.0, 0.46782),
        (CLASSICAL, 10.0, 0.058953),
    ],
)
def test_simulation_with_the_default_steps(model, maturity, variance):
    estimate = js.monte_carlo(model, variance_and_put, maturity, key=0, paths=40_000)
    assert estimate.mean[0] == pytest.approx(variance, rel=0.002)
    assert abs(estimate.mean[1] - padded(js.price, model, 1.0, maturity)[0]) < 3 * estimate.standard_error[1]


@pytest.mark.slow
def test_simulation_with_few_steps_keeps_the_classical_moments():
    paths = js.simulate(CLASSICAL, 10.0, key=0, paths=20_000, steps=32)
    assert np.mean(paths.integrated_variance[:, -1]) == pytest.approx(0.58953, rel=0.01)
    assert np.var(paths.volatility[:, 20]) == pytest.approx(1.2**2 / 40, rel=0.04)
