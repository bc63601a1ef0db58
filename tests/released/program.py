"""A user's program, written against commit 17e1e01. Never edit it to make it pass."""

import copy
import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np

import jaxstein as js


class Hyperbolic(js.ConvolutionKernel):
    mass: float = js.parameter(0.0, open=True, search=(0.01, 5.0))
    power: int = js.static(default=1)

    @functools.cached_property
    def exponent(self):
        return self.power / 2

    def k(self, t):
        return (self.mass / (self.mass + t)) ** self.exponent


class Fading(js.Curve):
    start: float
    terms: dict

    def __post_init__(self):
        super().__post_init__()
        if set(self.terms) != {"level", "speed"}:
            raise ValueError("terms")

    def __call__(self, t, kernel):
        return self.terms["level"] + (self.start - self.terms["level"]) * jnp.exp(-self.terms["speed"] * t)


MATURITY = np.array([[0.05], [0.25], [1.0], [2.0]])
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-2.0, 1.2, 8))
MODEL = js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3)
PAPERS = js.Determinant(js.Uniform(6), js.Pivots()), js.GaussLaguerre(60)


def objects():
    custom = js.SteinStein(Hyperbolic(0.1), Fading(0.15, {"level": 0.2, "speed": 2.0}), -0.5, 0.2, -0.6)
    assert custom.kernel.exponent == 0.5
    for model in (MODEL, custom):
        assert pickle.loads(pickle.dumps(model)) == copy.deepcopy(model) == model != model.replace(nu=0.5)
        assert dataclasses.replace(model, nu=0.5) == model.replace(nu=0.5)
        assert jax.tree.map(jnp.asarray, model) == model and {model: 1}[copy.copy(model)] == 1
    assert MODEL.replace(kernel=js.Fractional(0.1), nu=1) == js.rough_stein_stein(
        0.15, 0.2, -1.2, 1, -0.7, 0.1
    )
    assert js.Determinant(js.Legendre(16), js.Pivots()) == js.Determinant() != PAPERS[0]
    assert list(js.parameters(MODEL)) == ["hurst", "x0", "theta", "kappa", "nu", "rho"]
    return {
        "model": MODEL,
        "custom": custom,
        "method": PAPERS,
        "surface": js.Surface(1.0, [0.9, 1.0], 1.0, 0.2),
    }


def numbers():
    custom = objects()["custom"]
    vols = js.implied_vol(MODEL, STRIKE, MATURITY, 1.0, *PAPERS)
    surface = js.Surface(MATURITY, STRIKE, 1.0, vols + 0.002 * np.cos(np.arange(32.0)).reshape(4, 8), 1.0)
    fit = js.calibrate(MODEL, surface, ("kappa",), None, method=PAPERS[0], quadrature=PAPERS[1])
    model, rmse, max_error, loss, status, iterations, unresolved, error, bound = (
        getattr(fit, field.name) for field in dataclasses.fields(fit)[:9]
    )
    assert js.Fit(model, rmse, max_error, loss, status, iterations, unresolved, error, bound).converged
    position, status, reason, _, _ = js.Outcome(0, js.Status.CONVERGED, fit.reason, fit, None)
    paths = js.simulate(MODEL, 1.0, 7, 50, 4, 100.0)
    assert (
        js.Paths(paths.times, paths.spot, paths.volatility, paths.integrated_variance, paths.shocks) == paths
    )
    found = {
        "leaves": jax.tree.leaves(MODEL),
        "puts": js.price(MODEL, 100 * STRIKE, MATURITY, 100.0, 0.9, False, js.Determinant(), js.Midpoint()),
        "vols": vols,
        "custom": js.price(custom, STRIKE[2], 1.0, 1.0, 1.0, True, *PAPERS),
        "gradient": jax.tree.leaves(jax.grad(js.price)(custom, 1.0, 1.0, 1.0, 1.0, True, *PAPERS)),
        "transform": js.transform(MODEL, 0.5 + 2j, -1.0, 1.0, PAPERS[0]).real,
        "variance swap": js.variance_swap(MODEL, 1.0, PAPERS[0]),
        "black": js.black_implied_vol(js.black_price(0.2, 90, 1, 100, 0.9, False), 90, 1, 100, 0.9, False),
        "start": jax.tree.leaves(js.initial_model(surface)),
        "fit": [*jax.tree.leaves(fit.model), fit.rmse, position, status],
    }
    return {name: np.asarray(value, float).tolist() for name, value in found.items()}, fit
