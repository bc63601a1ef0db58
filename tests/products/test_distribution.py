"""Digitals and the density, and the Greeks that come from them."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxstein as js
from tests.helpers import CRUDE, INDEX, padded, riccati, varied

pytestmark = pytest.mark.slow

LEVELS = np.array([0.0, 0.3, 0.6, 0.9, 1.0, 1.08, 1.3, 2.0])


def test_without_noise_the_law_is_lognormal():
    model, law = varied(x0=0.3, theta=0.0, kappa=0.0, nu=0.0), stats.lognorm(0.3, scale=np.exp(-0.045))
    np.testing.assert_allclose(js.density(model, 50 * LEVELS, 1.0, 50.0), law.pdf(LEVELS) / 50, atol=1e-10)
    for is_call, chance in ((True, law.sf(LEVELS)), (False, law.cdf(LEVELS))):
        np.testing.assert_allclose(
            js.digital(model, 50 * LEVELS, 1.0, 50.0, 0.9, is_call), 0.9 * chance, atol=1e-9
        )
    np.testing.assert_array_equal(js.digital(model, LEVELS, 0.0), LEVELS < 1)
    np.testing.assert_array_equal(js.density(model, LEVELS, 0.0), np.where(LEVELS == 1, np.inf, 0.0))
    with pytest.raises(ValueError, match="level must be"):
        js.density(model, -1.0, 1.0)


def test_the_classical_law_matches_its_differential_equations():
    y, k = 0.25 * np.arange(0.5, 400), np.log(LEVELS[1:])
    values = np.exp([riccati(0.15, 0.2, -1.2, 0.3, -0.7, 0.5 + 1j * node, 0.0, 1.0) for node in y])
    waves = np.exp(-np.outer(k, 0.5 + 1j * y)) * 0.25 / np.pi
    got = js.density(varied(hurst=0.5), LEVELS, 1.0)[1:]
    np.testing.assert_allclose(got, (waves @ values).real / LEVELS[1:], atol=3e-5)
    # At this step the pole of the digital's integrand aliases, so compare with slopes of the price.
    up, down = (padded(js.price, varied(hurst=0.5), LEVELS[1:] + shift, 1.0) for shift in (1e-4, -1e-4))
    np.testing.assert_allclose(js.digital(varied(hurst=0.5), LEVELS, 1.0)[1:], (down - up) / 2e-4, atol=1e-6)


def test_at_a_correlation_of_minus_one_the_density_does_not_ring():
    """There the underlying has an upper bound: about 1.078 for the first model."""
    bounded = js.rough_stein_stein(0.12, 0.3, -1.5, 0.37, -1.0, 0.5)
    assert np.max(js.density(bounded, np.linspace(1.08, 1.094, 8), 0.25)) < 0.002
    gamma = js.density(js.rough_stein_stein(0.12, 0.0, 0.0, 0.37, -1.0, 0.5), LEVELS, 1.0)[2] * 0.6**2
    assert gamma == pytest.approx(0.1319, abs=2e-4)


def test_another_quadrature_gives_the_slopes_of_its_own_prices():
    strike = LEVELS[2:-1]
    up, middle, down = (js.price(INDEX, strike + shift, 1.0, **CRUDE) for shift in (1e-4, 0.0, -1e-4))
    np.testing.assert_allclose(js.digital(INDEX, strike, 1.0, **CRUDE), (down - up) / 2e-4, atol=1e-6)
    np.testing.assert_allclose(
        js.density(INDEX, strike, 1.0, **CRUDE), (up - 2 * middle + down) / 1e-8, atol=1e-5
    )


def test_with_mertons_jumps_the_law_is_a_mixture():
    model = varied(x0=0.2, theta=0.0, kappa=0.0, nu=0.0).replace(jumps=js.Merton(0.5, -0.4, 0.1))
    count, time = np.arange(20)[:, None], 0.05
    centre = -time * (0.02 + 0.5 * np.expm1(-0.395)) - 0.4 * count
    laws = stats.lognorm(np.sqrt(0.04 * time + 0.01 * count), scale=np.exp(centre))
    chances = stats.poisson.pmf(count[:, 0], 0.5 * time)
    np.testing.assert_allclose(js.density(model, LEVELS, time), chances @ laws.pdf(LEVELS), atol=2e-6)
    np.testing.assert_allclose(js.digital(model, LEVELS, time), chances @ laws.sf(LEVELS), atol=1e-7)


@pytest.mark.parametrize("name", ["digital", "density", "greeks", "variance_option", "volatility_swap"])
def test_an_error_estimate_has_the_size_of_a_small_basiss_error(name):
    model = varied(hurst=0.1, kappa=-3.0, nu=0.6)
    arguments = {"variance_option": (np.array([0.2, 0.3]), 1.0), "volatility_swap": (1.0,)}.get(
        name, (LEVELS[2:-1], 1.0)
    )
    small, large = (js.Determinant(js.Legendre(n)) for n in (4, 16))
    value, truth = (getattr(js, name)(model, *arguments, method=method) for method in (small, large))
    estimate = getattr(js, f"{name}_error")(model, *arguments, method=small)
    for ours, exact, error in zip(*map(jax.tree.leaves, (value, truth, estimate)), strict=True):
        assert 0.5 < np.max(error) / np.max(np.abs(ours - exact)) < 3
