import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxstein.base import linalg
from jaxstein.native.definite import damped_solve

pytestmark = pytest.mark.usefixtures("usual_promotion")


def solve_definite(matrix, right):
    return damped_solve(matrix, np.arange(1.0, 5.0), 0.0, np.ones(4, bool), right)


RANDOM = np.random.default_rng(0).normal(size=(3, 2, 4, 4))
DEFINITE, SYMMETRIC = RANDOM[0] @ RANDOM[0].mT + np.eye(4), RANDOM[1] + RANDOM[1].mT
PAIRS = {
    "solve": (linalg.solve, jnp.linalg.solve),
    "solve_definite": (solve_definite, jnp.linalg.solve),
    "solve_by_cholesky": (linalg.solve_by_cholesky, jnp.linalg.solve),
    "log_det": (
        lambda a, b: linalg.log_det_and_solve(a + 1j * b, b + 0j)[0].imag,
        lambda a, b: jnp.log(jnp.linalg.det(a + 1j * b)).imag,
    ),
    "eigenvalues": (
        lambda a, b: linalg.relative_eigenvalues(b, linalg.whitening(a)),
        lambda a, b: jnp.linalg.eigvalsh((w := jnp.linalg.inv(jnp.linalg.cholesky(a))) @ b @ w.T),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_two_derivatives_match_jaxs_own(name):
    def derivatives(function):
        def value(step, a, b):
            return jnp.sum(jnp.sin(function(a + step * SYMMETRIC[0], b * (1 + step) + step * a)))

        return jax.jit(lambda a, b: jax.jvp(lambda x: jax.value_and_grad(value)(x, a, b), (0.0,), (1.0,)))

    ours, theirs = map(derivatives, PAIRS[name])
    got = np.moveaxis(np.array(jax.vmap(ours)(DEFINITE, SYMMETRIC)), -1, 0)
    np.testing.assert_allclose(got, list(map(theirs, DEFINITE, SYMMETRIC)), rtol=1e-9)


def test_an_indefinite_system_gives_nan():
    assert scipy.linalg.eigvalsh(SYMMETRIC[0])[0] < 0
    assert np.isnan(solve_definite(SYMMETRIC[0], np.ones(4))).all()
