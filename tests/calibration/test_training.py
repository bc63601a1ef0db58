"""A user's own optax loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxstein as js
from tests.helpers import CRUDE, INDEX

MATURITY = np.array([[0.1], [0.5], [1.0], [2.0]])
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-2.0, 1.0, 7))
KNOTTED = INDEX.replace(curve=js.PiecewiseLinear([0.0, 0.5, 2.0], [0.1, 0.2, 0.15]))
# The suite turns XLA's optimiser off, but thousands of steps are worth a little of it.
OFTEN_RUN = {"xla_backend_optimization_level": 1}


def trained(model, surface, optimizer, steps, **settings):
    """The best model on the way, and the RMSE at each step."""

    def step(carry, _):
        model, state = carry
        loss, gradient = jax.value_and_grad(lambda m: jnp.mean(js.vol_errors(m, surface, **settings) ** 2))(
            model
        )
        with jax.numpy_dtype_promotion("standard"):  # optax's own need
            updates, state = optimizer.update(gradient, state, model)
        return (js.clip(optax.apply_updates(model, updates), {"kappa": (-50, 2)}), state), (model, loss)

    loop = jax.jit(lambda start: jax.lax.scan(step, start, length=steps), compiler_options=OFTEN_RUN)
    _, (models, losses) = loop((model, optimizer.init(model)))
    return jax.tree.map(lambda values: values[np.argmin(losses)], models), np.sqrt(losses)


@pytest.mark.slow
def test_adam_converges_beside_a_bound():
    truth = js.rough_stein_stein(0.1414, -0.077, 0.1832, 0.1697, -0.98, 0.1495)
    vols = np.asarray(js.implied_vol(truth, STRIKE, MATURITY))
    surface = js.Surface(MATURITY, STRIKE, 1.0, vols, np.isfinite(vols))
    model, errors = trained(
        js.rough_stein_stein(0.1, 0.1, 0.0, 0.1, -0.7, 0.1), surface, optax.adam(0.03), 5000
    )
    # At a constant rate Adam keeps leaving the minimum and returning, so the best step is the one to judge.
    assert errors[0] > 0.02 and 0 < errors.min() < 1e-4
    assert -1 <= model.rho < -0.9


@pytest.mark.slow
def test_the_mask_holds_the_knots():
    mask = js.trainable(KNOTTED)
    assert [name for name, fitted in js.parameters(mask).items() if not fitted] == ["times"]
    assert not js.trainable(KNOTTED, fixed=("kappa",)).kappa
    surface = js.Surface(MATURITY, STRIKE, 1.0, 0.3)
    # Weight decay would move a knot that the mask let through, though it has no slope.
    optimizer = optax.chain(optax.adam(0.01), optax.masked(optax.add_decayed_weights(-0.01), mask))
    model, errors = trained(KNOTTED, surface, optimizer, 8, **CRUDE)
    np.testing.assert_array_equal(model.curve.times, KNOTTED.curve.times)
    assert errors[-1] < errors[0] and np.all(model.curve.values[:2] != KNOTTED.curve.values[:2])


def test_errors_are_in_the_surfaces_shape_and_nan_for_an_invalid_model():
    maturity, strike = (x.ravel() for x in np.broadcast_arrays(MATURITY, STRIKE))
    weight = 2.0 * (np.arange(28) != 3)
    surface = js.Surface(maturity, strike, 1.0, np.where(weight, 0.2, np.nan), weight)
    errors = jax.jit(lambda rho: js.vol_errors(INDEX.replace(rho=rho), surface, **CRUDE))
    expected = np.ravel(js.implied_vol(INDEX, STRIKE, MATURITY, **CRUDE)) - 0.2
    known = np.isfinite(expected)
    np.testing.assert_allclose(errors(-0.7)[known], np.where(weight, expected, 0.0)[known], atol=1e-12)
    assert known.sum() > 20 and np.isnan(errors(-1.25)).all()


def test_clip_gives_the_nearest_model_inside_the_bounds():
    outside = jax.tree.map(lambda x: 4 * x, INDEX.replace(jumps=js.Kou(0.1, 0.5, 0.2, 0.3)))
    inside = js.rough_stein_stein(0.6, 0.8, -4.8, 1.2, -1.0, 0.99).replace(jumps=js.Kou(0.4, 2.0, 0.8, 0.8))
    assert js.clip(outside) == jax.jit(js.clip)(outside) == inside
    assert js.clip(outside, {"hurst": (0.05, 0.5)}).kernel.hurst == 0.5
    with pytest.raises(ValueError, match="bounds names 'sigma'"):
        js.clip(INDEX, {"sigma": (0, 1)})
