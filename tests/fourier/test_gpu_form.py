"""The GPU's form of the factorisation, run on the CPU against the CPU's form."""

import functools

import jax
import numpy as np
import pytest
from jax import lax

import jaxstein as js
from jaxstein.base.elementary import Split
from jaxstein.base.platforms import target
from jaxstein.fourier.ldl import halving, sweep
from jaxstein.pricing import black
from tests.helpers import EXTREME, INDEX, flat

pytestmark = pytest.mark.usefixtures("usual_promotion")


@pytest.mark.parametrize(
    ("n", "levels"), [(5, (3, 5)), (2, (2,)), pytest.param(16, (12, 16), marks=pytest.mark.slow)]
)
def test_both_forms_give_the_same_pivots_and_slopes(n, levels):
    random = np.random.default_rng(n)
    k = np.tril(random.normal(size=(n, n))) / n
    factors, a = (random.normal(size=(2, 8)) + 1j * random.normal(size=(2, 8)) for _ in range(2))
    arguments = (
        np.stack([k + k.T, k @ k.T]),
        Split.of(np.stack([0.3 * factors[0], 3 + factors[1]])),
        random.normal(size=n),
    )

    directions = random.normal(size=(3, n, n)) / n
    directions, weights = directions + directions.mT, np.array([-0.4, 1.4])[: len(levels)]

    @functools.partial(jax.jit, static_argnums=0)
    def both(form):
        slopes = form.pivots_and_slopes(
            levels, weights, *arguments, Split.of(a[0]), (arguments[0], directions)
        )
        return form.pivots(*arguments), slopes

    for ours, theirs in zip(*(jax.tree.leaves(both(form)) for form in (halving, sweep)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-13)


@pytest.mark.slow
@pytest.mark.both_forms
def test_volatilities_and_two_derivatives_are_the_same_on_every_gpu_branch(monkeypatch):
    def results():
        def vol(model):
            return js.implied_vol(
                model, np.array([0.7, 1.0, 1.1]), 0.5, method=js.Determinant(js.Legendre(8))
            ).sum()

        jax.clear_caches()
        program = jax.jit(lambda model: jax.jvp(jax.value_and_grad(vol), (model,), (INDEX,)))
        return [flat(program(model)) for model in (INDEX, EXTREME)]

    expected = results()
    assert target.value is None
    monkeypatch.setattr(lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    try:
        np.testing.assert_allclose(results(), expected, rtol=1e-8)
    finally:
        jax.clear_caches()


def test_blacks_inverse_needs_no_more_than_its_fixed_steps():
    random = np.random.default_rng(0)
    x, s = -np.exp(random.uniform(-25, 4, 50_000)), np.exp(random.uniform(-14, 2, 50_000))
    price = np.asarray(jax.jit(black.normalised_black)(x, s))
    live = price > 1e-300
    np.testing.assert_allclose(jax.jit(black.total_deviation)(x[live], price[live]), s[live], rtol=1e-10)
