import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstein as js
from tests.helpers import (
    EXTREME,
    INDEX,
    TRANSFORMS,
    differences,
    flat,
    reference_model,
    reference_nodes,
    riccati,
    varied,
)

U = np.array([0.5 + 1j, 0.5 - 8j, 0.2 + 3j, 1 + 2j, 0.0, 0.0, 0.7 + 5j, 0.3])
W = np.array([0.0, 0.0, -1 + 10j, 0.0, 40j, -3.0, -20j, -1.0])


@pytest.mark.parametrize("case", TRANSFORMS, ids=lambda case: case["name"])
def test_reference_values(case):
    u, w, expected = (np.resize(x, 8) for x in reference_nodes(case))
    got = js.transform(reference_model(case["model"]), u, w, case["maturity"])
    np.testing.assert_allclose(got, np.exp(expected), rtol=0, atol=1e-4)


def test_the_classical_model_matches_its_riccati_equations():
    expected = [np.exp(riccati(0.15, 0.2, -1.2, 0.3, -0.7, u, w, 1.5)) for u, w in zip(U, W, strict=True)]
    np.testing.assert_allclose(js.transform(varied(hurst=0.5), U, W, 1.5), expected, rtol=0, atol=1e-5)


def test_the_modulus_stays_at_most_one_far_in_the_tail():
    strong = js.rough_stein_stein(0.2, 10.0, -50.0, 1.0, -0.7, 0.3)
    for model in (INDEX, EXTREME, strong, varied(hurst=0.95), varied(nu=0.01), varied(hurst=0.5, rho=1.0)):
        for heights in np.geomspace(3e3, 1e12, 80).reshape(10, 8):
            for u, w in ((0.5 + 1j * heights, np.zeros(8)), (np.zeros(8), 1j * heights**2)):
                assert np.abs(js.transform(model, u, w, 5.0)).max() < 1e-3


def test_the_price_is_a_martingale_and_time_zero_gives_one():
    np.testing.assert_allclose(
        js.transform(varied(kappa=-20.0), np.arange(8) % 2, np.zeros(8), 3.0), 1.0, rtol=1e-12
    )
    np.testing.assert_array_equal(js.transform(INDEX, U, W, 0.0), 1.0)


def test_arguments_broadcast():
    maturity = np.array([0.5, 2.0])
    got = js.transform(INDEX, U.reshape(4, 1, 2), W.reshape(4, 1, 2), maturity[:, None])
    for index, time in enumerate(maturity):
        np.testing.assert_allclose(got[:, index].ravel(), js.transform(INDEX, U, W, time), rtol=1e-12)
    assert js.transform(INDEX, [], 0, 1).shape == (0,)


@pytest.mark.parametrize(
    ("u", "w", "maturity", "name"),
    [
        (1.2, 0, 1, "of u"),
        (0.5, 0.1, 1, "of w"),
        (0.5, 0, -1, "maturity"),
        (complex(0, np.nan), 0, 1, "of u"),
    ],
)
def test_invalid_arguments_are_named(u, w, maturity, name):
    with pytest.raises(ValueError, match=name):
        js.transform(INDEX, u, w, maturity)


def test_under_a_trace_only_the_invalid_elements_are_nan():
    got = jax.jit(js.transform)(INDEX, jnp.asarray(U).at[0].set(1.5), jnp.asarray(W).at[1].set(1.0), 1.0)
    assert np.isnan(got[:2]).all()
    np.testing.assert_allclose(got[2:], js.transform(INDEX, U, W, 1.0)[2:], rtol=1e-12)


@pytest.mark.parametrize(
    "method",
    [
        js.Determinant(js.Uniform(12)),
        pytest.param(js.Determinant(js.Uniform(70)), marks=pytest.mark.slow),
        js.Determinant(js.Uniform(12), js.PrefactorFree()),
        pytest.param(js.Determinant(js.Uniform(12), js.Lipschitz()), marks=pytest.mark.slow),
        js.Trace(12),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_the_papers_schemes_are_differentiable_under_vmap(method):
    def value(model):
        return js.transform(model, U, W, 1.0, method).real.sum()

    models = [varied(hurst=hurst) for hurst in (0.2, 0.5)]
    both = jax.jit(jax.vmap(jax.value_and_grad(value)))

    def stacked(*members):
        return both(jax.tree.map(lambda *leaves: jnp.stack(leaves), *members))

    for model, slopes in zip(models, flat(stacked(*models)[1]), strict=True):
        np.testing.assert_allclose(
            slopes, differences(lambda m: stacked(m, m)[0][0], model), rtol=1e-6, atol=1e-8
        )
