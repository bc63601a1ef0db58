import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxstein as js
from jaxstein.transform.legendre.galerkin import galerkin
from jaxstein.transform.paper.cells import cell_integrals, covariance
from tests.helpers import PAPER

pytestmark = pytest.mark.usefixtures("usual_promotion")


class PlainPower(js.ConvolutionKernel):
    """The fractional kernel as a user would write it, which takes the general path."""

    hurst: float

    def k(self, t):
        return t ** (self.hurst - 0.5) / jax.scipy.special.gamma(self.hurst + 0.5)


class TwoTimePower(js.Kernel):
    hurst: float

    def __call__(self, t, s):
        return PlainPower(self.hurst).k(t - s)


@pytest.mark.parametrize("kind", [PlainPower, TwoTimePower])
def test_quadrature_matches_the_fractional_closed_form(kind):
    @jax.jit
    def project(kernel):
        k, c, squared_norm, scale = galerkin(kernel, 2.0, 16)
        return k * scale, c * scale**2, squared_norm * scale**2

    for hurst in (0.02, 0.3, 0.9):
        for got, expected in zip(project(kind(hurst)), project(js.Fractional(hurst)), strict=True):
            np.testing.assert_allclose(got, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("kind", [PlainPower, TwoTimePower])
@pytest.mark.slow
def test_a_users_rough_kernel_is_as_accurate_as_the_built_in_one(kind):
    u = 0.5 + 1j * np.array([0.0, 1.0, 3.0, 6.0, 10.0, 15.0, 20.0, 30.0])
    got = js.transform(PAPER.replace(kernel=kind(0.1)), u, np.zeros(8), 1.0)
    np.testing.assert_allclose(got, js.transform(PAPER, u, np.zeros(8), 1.0), atol=3e-6)


@pytest.mark.parametrize("kind", [js.Fractional, TwoTimePower])
def test_grid_matrices_match_the_papers_closed_forms(kind):
    n, step = 12, 0.1
    build = jax.jit(
        lambda kernel: (cell_integrals(kernel, step, n), covariance(kernel, jnp.asarray(step), n))
    )
    for hurst in (0.05, 0.5, 0.8):
        alpha, t = hurst + 0.5, step * np.arange(n)
        lag = np.maximum(t[:, None] - t, 0)
        k = (lag**alpha - np.maximum(lag - step, 0) ** alpha) / special.gamma(1 + alpha)
        low, high = np.minimum.outer(t[1:], t[1:]), np.maximum.outer(t[1:], t[1:])
        sigma = low**alpha * high ** (alpha - 1) * special.hyp2f1(1, 1 - alpha, 1 + alpha, low / high)
        got_k, got_sigma = build(kind(hurst))
        np.testing.assert_allclose(got_k, k, atol=1e-8)
        np.testing.assert_allclose(
            got_sigma, np.pad(sigma / special.gamma(alpha) / special.gamma(1 + alpha), (1, 0)), rtol=1e-6
        )
