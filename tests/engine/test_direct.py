"""Direct calls against the pure functions, which share no layout or padding with them."""

import jax
import numpy as np
import pytest

import jaxstein as js
from jaxstein.engine.contracts import contracts
from jaxstein.engine.evaluation import evaluate
from jaxstein.engine.inversion.graded import Graded
from jaxstein.engine.pricer import Pricer
from jaxstein.engine.product import Product, Valued
from tests.helpers import BP, CRUDE, INDEX, JUMP_SMILES, differences, no_compiling, reference_model

KOU = js.Kou(0.05, 0.6, 0.1, 0.1)


def with_knots(count, jumps=KOU):
    times = np.linspace(0.0, 1.5, count)
    return INDEX.replace(curve=js.PiecewiseLinear(times, 0.15 + 0.1 * np.sin(3 * times)), jumps=jumps)


def ragged(seed, expiries):
    random = np.random.default_rng(seed)
    maturity = np.repeat(random.uniform(0.02, 2.0, expiries), random.integers(1, 200, expiries))
    order = random.permutation(len(maturity))
    return np.exp(0.2 * np.sqrt(maturity) * random.uniform(-2, 1.5, len(maturity)))[order], maturity[order]


@pytest.mark.slow
@pytest.mark.on_cpu
def test_new_contracts_and_knots_compile_nothing_and_match_the_pure_function():
    js.implied_vol(with_knots(3), 1.0, [1.0, 2.0])
    with no_compiling():
        found = [js.implied_vol(with_knots(1 + 4 * seed), *ragged(seed, 1 + 9 * seed)) for seed in range(6)]
    expected = jax.jit(lambda model: js.implied_vol(model, *ragged(5, 46)))(with_knots(21))
    np.testing.assert_allclose(found[-1], expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, CRUDE], ids=["projected curve", "whole curve"])
def test_greeks_of_a_padded_model_match_the_pure_function(settings):
    terms = (
        [[0.0, 90.0, 100.0, 120.0]],
        [[0.0], [0.4], [2.0]],
        100.0,
        [[[1.0]], [[0.9]]],
        [True, False, True, False],
    )
    model, terms = with_knots(4), list(map(np.array, terms))
    direct, pure = (
        js.greeks(model, *terms, **settings),
        jax.jit(lambda m: js.greeks(m, *terms, **settings))(model),
    )
    assert jax.tree.structure(direct) == jax.tree.structure(pure)
    for ours, theirs in zip(jax.tree.leaves(direct), jax.tree.leaves(pure), strict=True):
        assert ours.shape == theirs.shape and ours.shape[:3] == (2, 3, 4)
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_theta_and_the_slopes_in_the_knots_hold_where_a_knot_is_the_maturity():
    model, step = with_knots(4).replace(times=[0.1, 0.5, 1.0, 1.5]), 1e-5
    greeks = js.greeks(model, 1.0, 1.5)
    later, earlier = (js.price(model, 1.0, 1.5 + shift) for shift in (step, -step))
    np.testing.assert_allclose(greeks.theta, (earlier - later) / (2 * step), rtol=1e-4)
    in_times = differences(lambda times: js.price(model.replace(times=times), 1.0, 1.5), model.curve.times)
    np.testing.assert_allclose(greeks.model.curve.times, in_times, rtol=1e-3)


def test_a_curve_that_breaks_its_constraints_has_no_price():
    leaves, structure = jax.tree.flatten(with_knots(4))
    leaves[1] = leaves[1][::-1]
    assert np.isnan(js.price(jax.tree.unflatten(structure, leaves), 1.0, 1.0, **CRUDE))


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [case for case in JUMP_SMILES if case["name"] == "index, rare crashes"],
    ids=lambda case: str(case["maturity"]),
)
def test_the_coarse_rule_is_within_a_basis_point_on_quoted_strikes(case):
    log_strike, vols = np.array(case["log_strike"]), np.array(case["implied_vol"])
    quoted = np.abs(log_strike) < 2.5 * vols * np.sqrt(case["maturity"])
    rule, strike = Graded(), np.exp(log_strike[quoted])
    got = js.implied_vol(reference_model(case["model"]), strike, case["maturity"], quadrature=rule)
    np.testing.assert_allclose(got, vols[quoted], rtol=0, atol=1 * BP)


@pytest.mark.on_cpu
@pytest.mark.parametrize(("maturities", "rows"), [(1, 1), (12, 12), (13, 24), (80, 84)])
def test_one_option_costs_one_row_and_no_job_more_than_its_blocks(maturities, rows):
    worked = []

    def on_row(model, row, pricer):
        jax.debug.callback(worked.append, row.maturity)
        return Valued(row.strike * row.maturity, None)

    maturity = np.linspace(1.0, 2.0, maturities)
    found = evaluate(Product(on_row, None), INDEX, contracts(3.0, maturity, 1.0), Pricer())
    jax.effects_barrier()
    assert len(worked) == rows and np.array_equal(found, 3 * maturity)


def test_a_map_over_a_hundred_thousand_models_plans_little_memory():
    models = jax.tree.map(lambda _: jax.ShapeDtypeStruct((100_000,), float), INDEX)
    mapped = jax.jit(jax.vmap(lambda model: js.price(model, np.linspace(0.8, 1.2, 40), [[0.5], [1.0]])))
    assert mapped.lower(models).compile().memory_analysis().temp_size_in_bytes < 2**30 * (
        1 if jax.default_backend() == "cpu" else 4
    )


def test_a_basis_of_the_users_own_gets_no_projected_curve():
    class Own(js.Basis):
        def operators(self, model, maturity):
            return js.Uniform(8).operators(model, maturity)

    with pytest.raises(ValueError, match="must be Determinant"):
        js.forward_start_price(INDEX, 1.0, 0.5, 1.0, method=js.Determinant(Own()))
