import dataclasses
import pickle
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstein as js
from tests.helpers import CRUDE, INDEX, varied


class HalfLife(js.ConvolutionKernel):
    rate: float = js.parameter(0.0)
    scale: float = 1

    def __init__(self, half_life):
        self.rate = np.log(2) / half_life

    def k(self, t):
        return self.scale * jnp.exp(-self.rate * t)


class Tilted(HalfLife):
    tilt: float = js.parameter(0.0)

    def __init__(self, tilt):
        super().__init__(np.log(2))
        self.tilt = tilt


class Defaults(js.Curve):
    level: float = js.parameter(0.0, default=0.2)
    bumps: jax.Array = np.zeros(2)
    shape: Callable = jnp.tanh
    slope: float

    def __call__(self, t, kernel):
        return self.level + self.slope * self.shape(t)


class Network(js.Curve):
    net: eqx.nn.MLP

    def __init__(self, seed):
        self.net = eqx.nn.MLP("scalar", "scalar", 2, 1, jnp.tanh, key=jax.random.key(seed))

    def __call__(self, t, kernel):
        return 0.2 + 0.05 * jnp.vectorize(self.net)(t)


def test_a_custom_init_is_checked_frozen_and_replaceable():
    kernel = HalfLife(0.5)
    assert kernel.k(0.5) == pytest.approx(0.5) and jax.tree.leaves(Tilted(2)) == [1.0, 1.0, 2.0]
    assert (
        kernel.replace(scale=2).k(0.5) == pytest.approx(1.0) and pickle.loads(pickle.dumps(kernel)) == kernel
    )
    for invalid in (lambda: HalfLife(-1), lambda: kernel.replace(rate=-1), lambda: Tilted(-1)):
        with pytest.raises(ValueError, match="at least 0"):
            invalid()
    with pytest.raises(TypeError, match="half_life"):
        kernel.replace(half_life=1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        kernel.rate = 1.0


def test_fields_take_defaults_and_functions():
    curve = Defaults(slope=0.1)
    assert list(js.parameters(INDEX.replace(curve=curve)))[1:4] == ["level", "bumps", "slope"]
    assert jax.jit(lambda curve: curve(1.0, None))(curve) == pytest.approx(0.2 + 0.1 * np.tanh(1.0))


@pytest.mark.slow
def test_a_curve_can_hold_an_equinox_network():
    model = INDEX.replace(curve=Network(0))

    def value(model):
        return js.transform(model, 0.5, 0.0, 1.0, CRUDE["method"]).real

    gradient = jax.grad(value)(model)
    assert isinstance(gradient.curve.net, eqx.nn.MLP) and gradient == eqx.filter_grad(value)(
        jax.tree.map(jnp.asarray, model)
    )
    up, down = (
        value(eqx.tree_at(lambda m: m.curve.net.layers[1].bias, model, replace_fn=lambda b, h=h: b + h))
        for h in (1e-4, -1e-4)
    )
    assert gradient.curve.net.layers[1].bias[0] == pytest.approx(float(up - down) / 2e-4, rel=1e-6)


@pytest.mark.slow
def test_a_network_calibrates():
    maturity, strike = np.array([[0.5], [1.0], [2.0]]), np.array([0.9, 1.0, 1.1])
    surface = js.Surface(maturity, strike, 1.0, js.implied_vol(INDEX, strike, maturity, **CRUDE))
    fit = js.calibrate(INDEX.replace(curve=Network(0)), surface, ("kernel", "kappa", "nu", "rho"), **CRUDE)
    assert fit.rmse < 2e-4 and isinstance(fit.model.curve.net, eqx.nn.MLP)


def test_models_and_fits_print_readably():
    assert repr(INDEX).splitlines()[:3] == [
        "SteinStein(",
        "    kernel=Fractional(hurst=0.3),",
        "    curve=Drift(x0=0.15, theta=0.2),",
    ]
    assert eval(repr(INDEX), vars(js)) == INDEX and "nu=float64[50]" in repr(varied(nu=np.ones(50)))
    text = repr(js.Fit(INDEX, *jnp.full(3, 1 / 3), *jnp.arange(3), INDEX, INDEX))
    assert "    rmse=0.333333,\n" in text and "Status.CONVERGED" in text
    assert max(map(len, text.splitlines())) < 60
