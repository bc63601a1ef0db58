"""Each abstract class, subclassed as a user would: with public names, and only the hook that is required."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstein as js
from tests.helpers import black, varied

STRIKE = np.array([0.8, 1.0, 1.2])
CLASSICAL = varied(hurst=0.5)
U = 0.5 + 1j * np.array([1.0, 2.0, 4.0, 8.0] * 2)


class Frozen(js.Method):
    """The volatility stays where it starts."""

    def log_transform(self, model, maturity, u, w):
        return (w + (u * u - u) / 2) * model.input_curve(0.0) ** 2 * maturity


class Sines(js.Basis):
    """The eigenfunctions of Brownian motion, for H = ½."""

    n: int = js.static()

    def operators(self, model, maturity):
        frequency = (np.arange(self.n) + 0.5) * np.pi
        t = (np.arange(2000) + 0.5) / 2000
        curve = (
            np.sin(np.outer(frequency, t)) @ model.input_curve(maturity * t) * jnp.sqrt(2 * maturity) / 2000
        )
        matrices = [2 * maturity / np.outer(frequency, frequency), jnp.diag(maturity / frequency) ** 2]
        return js.Operators(model, jnp.stack(matrices), curve)


class Eigenvalues(js.Sign):
    def log_transform(self, operators, maturity, u, w):
        def factorise(matrix, curve):
            values, vectors = jnp.linalg.eig(matrix)
            return jnp.log(values).sum(), jnp.sum(
                (curve @ vectors) ** 2 / values / jnp.sum(vectors**2, axis=0)
            )

        return self.assemble(operators, u, w, factorise)


class Rectangles(js.Quadrature):
    step: float = js.static(default=0.1)

    def smile(self, model, method, maturity, log_strike):
        y = self.step * (np.arange(600) + 0.5)
        terms = js.transform(model, 0.5 + 1j * y, 0, maturity, method) / (y * y + 0.25)
        integral = (jnp.exp(-1j * log_strike[:, None] * y) @ terms).real * self.step / np.pi
        return jnp.exp(-abs(log_strike) / 2) - integral, jnp.full_like(integral, 1e-12)


@pytest.mark.parametrize(
    "kind", [js.Method, js.Basis, js.Sign, js.Quadrature, js.Kernel, js.ConvolutionKernel, js.Curve, js.Jumps]
)
def test_an_interface_has_one_required_hook(kind):
    assert len(kind.__abstractmethods__) == 1
    with pytest.raises(TypeError, match="abstract"):
        kind()


@pytest.mark.slow
def test_a_method_and_a_quadrature_price_and_get_an_error_estimate():
    settings = {"method": Frozen(), "quadrature": Rectangles()}
    np.testing.assert_allclose(
        js.price(CLASSICAL, STRIKE, 1.0, **settings), black(0.15, STRIKE, 1.0), atol=1e-11
    )
    true_error = abs(js.price(CLASSICAL, STRIKE, 1.0, **settings) - js.price(CLASSICAL, STRIKE, 1.0))
    np.testing.assert_allclose(
        js.price_error(CLASSICAL, STRIKE, 1.0, **settings), 1.5 * true_error, rtol=1e-3
    )


def test_a_basis_converges_to_the_default():
    expected = js.transform(CLASSICAL, U, np.zeros(8), 1.0)
    coarse, fine = (
        abs(js.transform(CLASSICAL, U, np.zeros(8), 1.0, js.Determinant(Sines(n))) - expected).max()
        for n in (12, 48)
    )
    assert fine < coarse / 3 and fine < 0.01


def test_a_sign_agrees_with_the_default_past_a_crossing():
    arguments = varied(nu=1.0, rho=-0.9), 10 * U - 4.5, np.zeros(8), 1.0
    assert js.crossings.rotation_count(*arguments).any()
    np.testing.assert_allclose(
        js.transform(*arguments, js.Determinant(sign=Eigenvalues())), js.transform(*arguments), rtol=1e-8
    )
