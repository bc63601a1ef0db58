"""The paper's theorems, on numbers."""

import numpy as np
import pytest

import jaxstein as js
from jaxstein import crossings
from tests.helpers import varied

BASE = js.rough_stein_stein(x0=0.1, theta=0.1, kappa=0.0, nu=0.2, rho=0.0, hurst=0.3)
HEIGHTS = np.geomspace(1e-2, 1e4, 96)
ZEROS = np.zeros(96)


@pytest.mark.parametrize("rank", [2, 3])
def test_crossings_need_rank_three(rank):
    # X₀ is known, so Σ on n cells has rank n − 1.
    basis = js.Uniform(rank + 1)
    assert np.sum(crossings.spectrum(BASE, 1.0, basis=basis) > 1e-12) == rank
    turns = crossings.rotation_count(BASE, ZEROS, 1e3j * HEIGHTS, 1.0, basis)
    assert np.any(turns != 0) == (rank == 3)


@pytest.mark.slow
def test_no_crossing_on_lewis_line_without_correlation():
    model = varied(BASE, nu=3.0)
    np.testing.assert_allclose(crossings.argument(model, 0.5 + 1j * HEIGHTS, ZEROS, 2.0), 0.0, atol=1e-9)
    assert crossings.first_crossing(model, 0.5, 0.0, 2.0, along="u") == np.inf


def test_brownian_motion_has_its_known_spectrum_and_determinant():
    model = varied(BASE, hurst=0.5, nu=1.0)
    np.testing.assert_allclose(
        crossings.spectrum(model, 1.0)[:10], 1 / (np.pi * (np.arange(10) + 0.5)) ** 2, rtol=1e-8
    )
    w = -0.003j * HEIGHTS
    np.testing.assert_allclose(
        crossings.determinant(model, ZEROS, w, 1.0), np.cosh(np.sqrt(-2 * w)), rtol=1e-5
    )


@pytest.mark.parametrize("real_w", [0.0, -20.0])
def test_the_first_crossing_in_variance_is_a_crossing_below_its_bound(real_w):
    first = crossings.first_crossing(BASE, 0.0, real_w, 1.0, along="w")
    assert first < crossings.first_crossing_bound_variance(crossings.spectrum(BASE, 1.0), real_w) < np.inf
    turns = crossings.rotation_count(
        BASE, ZEROS, real_w + 1j * float(first) * np.linspace(0.001, 1.001, 96), 1.0
    )
    assert list(np.flatnonzero(turns)) == [95]


def test_the_first_crossing_in_log_price_is_below_its_bound():
    model = varied(BASE, nu=30.0)
    first = crossings.first_crossing(model, 0.0, 0.0, 1.0, along="u")
    assert first < crossings.first_crossing_bound_log_price(crossings.spectrum(model, 1.0), 0.0) < np.inf
    assert crossings.first_crossing(BASE, 0.0, 0.0, 1.0, along="u") == np.inf


@pytest.mark.parametrize(("changes", "maturity"), [({"nu": 0.3}, 1.0), ({}, 1.5), ({"hurst": 0.1}, 1.0)])
def test_more_noise_time_or_roughness_raises_the_spectrum_and_hastens_the_crossing(changes, maturity):
    assert np.all(
        crossings.spectrum(varied(BASE, **changes), maturity)[:12] > crossings.spectrum(BASE, 1.0)[:12]
    )
    for along, u, rho in (("w", 0.0, 0.0), ("u", 0.7, -0.9)):
        before = crossings.first_crossing(varied(BASE, rho=rho), u, 0.0, 1.0, along=along)
        assert (
            crossings.first_crossing(varied(BASE, rho=rho, **changes), u, 0.0, maturity, along=along) < before
        )


def test_the_corrected_lipschitz_bound_is_the_steepest_slope():
    model, basis = varied(BASE, nu=1.5), js.Uniform(4)
    heights, eigenvalues = 1e-3 * HEIGHTS, crossings.spectrum(model, 2.0, basis=basis)
    slopes = -np.diff(crossings.argument(model, ZEROS, -0.1 + 1j * heights, 2.0, basis)) / np.diff(heights)
    assert slopes.max() == pytest.approx(float(crossings.lipschitz_bound(eigenvalues, -0.1)), rel=1e-6)
    assert slopes.max() > 1.1 * 2 * np.sum(np.arctan(eigenvalues / (1 + 0.2 * eigenvalues)))
