"""A user's part that reads an outside value gets a program for each value, however it reads it."""

import argparse
import dataclasses
import datetime
import functools
import multiprocessing
import types
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.interpolate import CubicSpline

import jaxstein as js
from jaxstein.runtime.identity import identity_of, users_parts
from tests.helpers import CRUDE, INDEX, black, no_compiling

pytestmark = pytest.mark.usefixtures("usual_promotion")
FLAT = js.rough_stein_stein(0.2, 0.0, 0.0, 0.0, 0.0, 0.5)


@dataclasses.dataclass(slots=True, eq=False)
class Slotted:
    level: float


class Outside:
    """Each holds the same level."""

    namespace, slotted, array, package = (
        argparse.Namespace(),
        Slotted(0.0),
        np.zeros(2000),
        types.ModuleType("own"),
    )
    package.inner = types.ModuleType("own.inner")

    @classmethod
    def set(cls, level):
        cls.level = cls.namespace.level = cls.slotted.level = cls.array[1000] = cls.package.inner.level = (
            level
        )
        cls.date = datetime.date(2026, 1, round(100 * level))
        cls.spline = CubicSpline([0, 1, 2], [level] * 3)
        cls.key = jax.random.key(round(100 * level))

    @staticmethod
    def read():
        return Outside.level


@jax.custom_jvp
def with_a_rule(t):
    return Outside.level + 0 * t


with_a_rule.defjvp(lambda point, tangents: (with_a_rule(*point), 0 * tangents[0]))


@jax.jit
def compiled(t):
    return Outside.level + 0 * t


def loop_body(_, value):
    return Outside.level + 0 * value


WAYS = {
    "static method": lambda self, t: Outside.read(),
    "custom_jvp": lambda self, t: with_a_rule(t),
    "namespace": lambda self, t: Outside.namespace.level,
    "slots": lambda self, t: Outside.slotted.level,
    "date": lambda self, t: Outside.date.day / 100,
    "spline": lambda self, t: Outside.spline(0.5),
    "submodule": lambda self, t: Outside.package.inner.level,
    "static field": lambda self, t: self.held.level,
    "long array": lambda self, t: jnp.sum(Outside.array),
    "own jit": lambda self, t: compiled(t),
    "loop": lambda self, t: jax.lax.fori_loop(0, 2, loop_body, t),
    "random key": lambda self, t: jax.random.key_data(Outside.key)[-1] / 100,
}


def reading(way):
    class Own(js.Curve):
        scale: float
        held: Slotted = js.static()

        def __call__(self, t, kernel):
            return self.scale * WAYS[way](self, t) + 0 * t

    return FLAT.replace(curve=Own(1.0, Outside.slotted))


@pytest.mark.parametrize("way", WAYS)
def test_a_curve_gives_the_price_of_the_value_that_it_reads_now(way):
    model = reading(way)
    for level in (0.2, 0.3):
        Outside.set(level)
        assert js.price(model, 1.0, 4.0) == pytest.approx(black(level, 1.0, 4.0), rel=1e-6)
    Outside.set(0.2)
    with no_compiling():
        assert js.price(model, 1.0, 4.0) == pytest.approx(black(0.2, 1.0, 4.0), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["slots", "own jit"])
def test_so_do_the_other_ways_to_price(way):
    model = reading(way)
    stacked = jax.tree.map(lambda leaf: np.full(2, leaf), model)
    for level in (0.2, 0.3):
        Outside.set(level)
        price = black(level, 1.0, 1.0)
        assert js.price_batch(stacked, 1.0, 1.0) == pytest.approx(price, rel=1e-6)
        assert jax.vmap(lambda each: js.price(each, 1.0, 1.0))(stacked) == pytest.approx(price, rel=1e-6)
        assert js.forward_start_price(model, 1.0, 0.5, 1.5) == pytest.approx(price, rel=1e-6)
        assert js.variance_swap(model, 1.0) == pytest.approx(level**2)
        assert js.simulate(model, 1.0, 0, 2, 1).volatility == pytest.approx(level)


def other_parts():
    class Kernel(js.ConvolutionKernel):
        def k(self, t):
            return jnp.exp(-Outside.level * t)

    class Symbol(js.ConvolutionKernel):
        def k(self, t):
            return jnp.exp(-t)

        def fourier_symbol(self, s, frequency):
            return Outside.level * super().fourier_symbol(s, frequency)

    class Law(js.Jumps):
        def exponent(self, u):
            return u * u

        def quantile(self, p):
            return Outside.level * p

    class Basis(js.Basis):
        def operators(self, model, maturity):
            return js.Uniform(4).operators(model, maturity * Outside.level)

    class Sign(js.Sign):
        def log_transform(self, *arguments):
            return Outside.level * js.Pivots().log_transform(*arguments)

    class Method(js.Method):
        def log_transform(self, model, maturity, u, w):
            return Outside.level * u

    class Rule(js.Quadrature):
        def smile(self, model, method, maturity, log_strike):
            return js.transform(
                model, 0.5 + 1j * log_strike, 0, maturity, method
            ).real, Outside.level + log_strike

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda point, tangents: (point[0], Outside.level * tangents[0]))

    class Slope(js.Curve):
        x0: float

        def __call__(self, t, kernel):
            return same(self.x0) + 0 * t

    return {
        "kernel": INDEX.replace(kernel=Kernel()),
        "optional hook": INDEX.replace(kernel=Symbol()),
        "jumps": INDEX.replace(jumps=Law()),
        "derivative": js.conditional(INDEX, 0.5, Slope(0.1)),
        "basis": js.Determinant(Basis()),
        "sign": js.Determinant(js.Uniform(4), Sign()),
        "method": Method(),
        "quadrature": Rule(),
        "optimiser": optax.sgd(lambda step: Outside.level),
    }


@pytest.mark.parametrize("kind", other_parts())
def test_every_kind_of_part_is_known_by_what_it_computes(kind):
    def identity(level):
        Outside.set(level)
        return identity_of(users_parts(part))

    part = other_parts()[kind]
    assert identity(0.2) == identity(0.2) != identity(0.3)


def test_built_in_parts_are_not_traced():
    assert not users_parts((js.conditional(INDEX, 0.5, INDEX.curve), js.Determinant(), js.gauss_newton()))


@pytest.mark.slow
def test_a_curve_may_read_a_value_of_an_outer_trace():
    model = reading("namespace")

    def price(level):
        Outside.namespace.level = level
        return js.price(model, 1.0, 1.0)

    for level in (0.2, 0.3):
        vega = np.exp(-(level**2) / 8) / np.sqrt(2 * np.pi)
        assert jax.grad(price)(level) == pytest.approx(vega, rel=1e-6)


@pytest.mark.slow
def test_a_worker_fits_with_the_value_that_the_caller_has_now():
    level = types.SimpleNamespace()

    class Own(js.Curve):
        scale: float

        def __call__(self, t, kernel):
            return self.scale * level.value + 0 * t

    surface, fixed = js.Surface(1.0, [0.9, 1.0, 1.1], 1.0, 0.2), ("kernel", "kappa", "nu", "rho")
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        fit = functools.partial(js.calibrate_batch, starts=1, fixed=fixed, executor=pool, **CRUDE)
        for level.value in (0.1, 0.3, 0.1):
            [outcome] = fit(FLAT.replace(curve=Own(1.0)), [surface])
            assert outcome.fit.model.curve.scale == pytest.approx(0.2 / level.value, rel=0.02)
