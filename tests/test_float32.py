"""With x64 off, results and derivatives are float64's, to float32's rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstein as js
from jaxstein.base.double import in_double
from tests.helpers import BP, INDEX, SMILES, assert_close, ravelled, reference_model

# The usual grid for training a network.
MATURITY, STRIKE = np.array([0.1, 0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2.0])[:, None], np.linspace(0.5, 1.5, 11)


def in_both(work):
    with jax.enable_x64(False):
        single = jax.device_get(work())
    assert ravelled(single).dtype == np.float32
    return ravelled(single), ravelled(work())


def test_what_cancels_in_single_precision_survives_each_transformation():
    def derivatives(x, scale):
        lost = in_double(lambda x: scale * (((1e9 + x) - 1e9) ** 3).sum())
        return lost(x), jax.grad(lost)(x), jax.hessian(lost)(x), jax.vmap(lost)(x[:, None])

    with jax.enable_x64(False):
        x = jnp.array([1.0, 2.0])
        assert ((1e9 + x) - 1e9).tolist() == [0, 0]
        found = jax.jit(derivatives)(x, 1.0)
        in_scale = jax.grad(lambda scale: derivatives(x, scale)[0])(1.0)
    assert ravelled(found).dtype == np.float32 and in_scale == 9
    assert ravelled(found).tolist() == [9, 3, 12, 6, 0, 0, 12, 1, 8]


def test_the_reference_smiles_hold_to_their_far_wings():
    for case in SMILES:
        if "x0" in case["model"] and case["model"]["kernel"][0] == "fractional":
            arguments = reference_model(case["model"]), np.exp(case["log_strike"]), case["maturity"]
            single, double = in_both(lambda arguments=arguments: js.implied_vol(*arguments))
            assert_close(single, double, rtol=3e-6)
            assert_close(single, case["implied_vol"], rtol=0, atol=BP)


@pytest.mark.parametrize(
    "model",
    [
        INDEX,
        pytest.param(
            INDEX.replace(kernel=js.Gamma(0.3, 0.5), jumps=js.Merton(0.1, -0.1, 0.1)), marks=pytest.mark.slow
        ),
    ],
)
def test_far_quotes_spoil_neither_a_volatility_nor_a_gradient(model):
    models = jax.tree.map(lambda leaf: leaf * np.linspace(0.9, 1.3, 5), model)

    def loss(model):
        return jnp.mean(js.vol_errors(model, js.Surface(MATURITY, STRIKE, 1.0, 0.3)) ** 2)

    assert_close(*in_both(lambda: jax.jit(jax.vmap(jax.value_and_grad(loss)))(models)), rtol=2e-5, atol=1e-8)
    single, double = in_both(lambda: js.implied_vol_batch(models, STRIKE, MATURITY))
    np.testing.assert_allclose(single, double, rtol=3e-6)
    assert np.isfinite(single).mean() > 0.95


@pytest.mark.parametrize(
    "transform",
    [lambda fit: fit, pytest.param(lambda fit: jax.jit(jax.value_and_grad(fit)), marks=pytest.mark.slow)],
)
def test_a_fit_and_its_slope_are_float64s(transform):
    maturity, strike = MATURITY[1:], STRIKE[:9]
    vols = np.asarray(js.implied_vol(INDEX, strike, maturity)) + 0.001 * np.cos(40 * strike)

    def hurst(scale):
        return js.calibrate(INDEX, js.Surface(maturity, strike, 1.0, scale * vols)).model.kernel.hurst

    assert_close(*in_both(lambda: transform(hurst)(1.0)), rtol=2e-4)
