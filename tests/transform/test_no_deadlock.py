"""Two batched LAPACK calls side by side can deadlock XLA's thread pool."""

import re

import jax
import numpy as np
import pytest

import jaxstein as js
from tests.helpers import CRUDE, INDEX, varied

SIGNS = [js.Pivots(), js.Principal(), js.Hybrid(8), js.PrefactorFree(), js.Lipschitz()]
MODELS = jax.tree.map(lambda *leaves: np.stack(leaves), INDEX, varied(nu=0.2), varied(hurst=0.5))
MATURITY, STRIKE = np.array([[0.25], [0.5], [1.0], [2.0]]), np.array([0.9, 1.0, 1.1])


def largest_lapack_rank(function, *arguments):
    calls = re.findall(r"custom_call @lapack.* : (.*)", jax.jit(function).lower(*arguments).as_text())
    return max(
        (shape.count("x") for call in calls for shape in re.findall(r"tensor<((?:\d+x)*)", call)), default=0
    )


@pytest.mark.on_cpu
def test_a_batched_call_would_be_seen():
    assert largest_lapack_rank(jax.numpy.linalg.inv, np.ones((5, 3, 3))) == 3


def transform(basis, sign):
    return lambda model: js.transform(model, 0.5 + 1j * STRIKE, 0, MATURITY, js.Determinant(basis, sign)).real


def fitted(model):
    start = model.replace(nu=0.1)
    return js.calibrate(start, js.Surface(MATURITY, STRIKE, 1.0, model.nu), **CRUDE).model.nu


PROGRAMS = {type(sign).__name__: transform(js.Uniform(6), sign) for sign in SIGNS[1:]} | {
    "Pivots, large": transform(js.Uniform(70), js.Pivots()),
    "spectrum": lambda model: js.crossings.spectrum(model, MATURITY, basis=js.Uniform(6)),
    "simulate": lambda model: js.simulate(model, 1.0, 0, 2, 4).spot,
}


@pytest.mark.parametrize("program", [*PROGRAMS, pytest.param("calibrate", marks=pytest.mark.slow)])
@pytest.mark.on_cpu
def test_no_call_is_batched_under_vmap_and_grad(program):
    function = PROGRAMS.get(program, fitted)
    assert largest_lapack_rank(jax.vmap(jax.value_and_grad(lambda model: function(model).sum())), MODELS) == 2


@pytest.mark.slow
@pytest.mark.parametrize("sign", SIGNS, ids=lambda sign: type(sign).__name__)
def test_each_sign_prices_200_times_alone_in_a_batch_and_under_grad(sign):
    def total(model):
        return js.price(
            model, STRIKE, MATURITY, 1, 1, True, js.Determinant(sign=sign), js.GaussLaguerre(6)
        ).sum()

    for function, model in ((total, INDEX), (jax.vmap(total), MODELS), (jax.grad(total), INDEX)):
        program = jax.jit(function)
        results = np.array([jax.tree.leaves(program(model)) for _ in range(200)])
        assert np.isfinite(results).all() and (results == results[0]).all()
