"""What starts later: against an independent solver, against simulation, and in its limits."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstein as js
from benchmarks.domain import random_models
from examples.custom_kernel import FadingVolOfVol
from jaxstein.base.rules import gauss, tanh_sinh
from tests.helpers import BP, INDEX, PAPER, ROOT, differences, flat, no_compiling, reference_model

CASES = json.loads((ROOT / "tests/reference/later.json").read_text())
STRIKES = np.array([0.85, 1.0, 1.1])
RICH = js.SteinStein(
    js.Gamma(0.3, 1.0),
    js.PiecewiseLinear([0.0, 0.2, 0.55, 1.0], [0.15, 0.25, 0.2, 0.35]),
    kappa=-1.5,
    nu=0.25,
    rho=-0.7,
    jumps=js.Kou([0.5, 0.1], 0.1, [0.2, 1.0], 0.04, [0.55, 1.0]),
    clock=js.Clock([0.3, 0.54, 1.0], [0.7, 1.6, 0.9]),
)


def assert_close_and_honest(found, estimate, expected, slack=1e-3 * BP):
    error = np.abs(np.asarray(found) - expected)
    assert error.max() < BP and np.all(error <= 3 * np.asarray(estimate) + slack)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"H {case['model']['kernel'][1]}, {case['start']}")
@pytest.mark.slow
def test_the_references(case):
    model, start = reference_model(case["model"]), case["start"]
    terms = model, np.exp(case["log_strike"]), start, case["maturity"]
    assert_close_and_honest(
        js.forward_implied_vol(*terms), js.forward_implied_vol_error(*terms), case["implied_vol"]
    )
    assert_close_and_honest(
        js.forward_variance(model, start), js.forward_variance_error(model, start), case["forward_variance"]
    )
    terms = model, case["vix_strike"], start
    assert_close_and_honest(
        js.vix_option(*terms), js.vix_option_error(*terms), case["vix_call"], slack=0.01 * BP
    )
    assert js.vix_option(model, 0.0, start) == pytest.approx(case["vix_future"], abs=0.01 * BP)


def test_a_start_of_zero_is_a_plain_option_and_any_shape_shares_the_program():
    found = js.forward_start_price(INDEX, STRIKES, 0.0, 0.5, 0.9, [False, True, True])
    np.testing.assert_allclose(
        found, js.price(INDEX, STRIKES, 0.5, 1.0, 0.9, [False, True, True]), atol=1e-12
    )
    with no_compiling():
        grid = js.forward_start_price(INDEX, np.linspace(0.8, 1.2, 60), [[0.0], [0.5], [1.0]], 1.0)
    np.testing.assert_allclose(grid[2], np.maximum(1 - np.linspace(0.8, 1.2, 60), 0))
    assert grid[1, 7] == js.forward_start_price(INDEX, np.linspace(0.8, 1.2, 60)[7], 0.5, 1.0)


@pytest.mark.parametrize(
    "model",
    [PAPER, INDEX.replace(kappa=-20.0, theta=4.0, nu=1.0), pytest.param(RICH, marks=pytest.mark.slow)],
    ids=["paper", "strong", "rich"],
)
def test_forward_variance_averages_to_the_variance_swap(model):
    edges, (nodes, weights) = np.array([0.0, 0.2 / 0.7, 0.3, 0.5125, 0.54, 0.55, 0.8]), tanh_sinh(0)
    lengths = np.diff(edges)[:, None]
    mean = (
        np.sum(lengths * weights * np.asarray(js.forward_variance(model, edges[:-1, None] + lengths * nodes)))
        / 0.8
    )
    assert mean == pytest.approx(float(js.variance_swap(model, 0.8)), rel=1e-4)


@pytest.mark.slow
def test_with_a_clock_another_kernel_and_a_free_curve_the_options_match_simulation():
    def payoff(paths):
        return jnp.maximum((paths.spot[:, -1] / paths.spot[:, 40])[:, None] - STRIKES, 0)

    simulated = js.monte_carlo(RICH, payoff, 0.8, key=0, paths=100_000, steps=64)
    gaps = np.abs(simulated.mean - js.forward_start_price(RICH, STRIKES, 0.5, 0.8))
    assert np.all(gaps < 3.5 * simulated.standard_error) and simulated.standard_error.max() < 5e-4

    window, rough = 30 / 365, js.Determinant(js.Legendre(8))
    falls, rises = (
        RICH.steady(0.5 + window, 0.5)[0].jumps.down_rate,
        RICH.steady(0.5 + window, 0.5)[0].jumps.up_rate,
    )
    of_jumps = (
        2
        * (falls * 0.1**2 / 1.1 + rises * 0.04**2 / 0.96)
        * np.diff(RICH.clock([0.5, 0.5 + window]))[0]
        / window
    )
    diffusion = RICH.without_jumps()

    def vix(shocks):
        given = js.conditional(diffusion, 0.5, js.adjusted_curve(diffusion, 0.5, shocks))
        return jnp.sqrt(js.variance_swap(given, window, rough) + of_jumps)

    shocks = js.simulate(diffusion, 0.5, key=1, paths=2500, steps=24).shocks
    calls = np.maximum(
        np.asarray(jax.jit(lambda rows: jax.lax.map(vix, rows))(shocks))[:, None] - [0, 0.25, 0.35], 0
    )
    assert np.all(np.abs(calls.mean(0) - js.vix_option(RICH, [0, 0.25, 0.35], 0.5)) < 3.5 * calls.std(0) / 50)


@pytest.mark.slow
def test_a_kernel_of_two_times_has_its_closed_form_of_forward_variance_and_swap():
    model = js.SteinStein(FadingVolOfVol(0.5, 1.0), js.Drift(0.2, 0.0), 0.0, 0.3, 0.0)
    np.testing.assert_allclose(
        js.forward_variance(model, [0.0, 2.0]), 0.04 + 0.045 * (1 - np.exp([0, -4.0])), rtol=1e-6
    )
    # Without correlation, a replicating strip of forward starts is worth the forward variance.
    (nodes, weights), times = gauss(40), 1.0 + 0.5 * gauss(8).nodes
    strike = np.exp(np.array([[-2.0], [2.0]]) * nodes)
    strip = 2 * np.sum(
        2 * weights * np.asarray(js.forward_start_price(model, strike, 1.0, 1.5, 1.0, strike > 1)) / strike
    )
    assert strip / 0.5 == pytest.approx(
        gauss(8).weights @ np.asarray(js.forward_variance(model, times)), rel=1e-4
    )


@pytest.mark.slow
def test_they_compose_with_transformations_and_flag_what_is_invalid():
    def price(model, start=0.5):
        return js.forward_start_price(model, 0.95, start, 1.0)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(price), (None, 0)))(INDEX, np.array([0.5, 0.0, 1.5]))
    assert values[0] == pytest.approx(float(price(INDEX)), rel=1e-10) and np.isnan(values[2])
    np.testing.assert_allclose(flat(slopes)[0], differences(price, INDEX), atol=1e-6)
    assert np.isfinite(flat(slopes)[1]).all()

    def call(nu):
        return js.vix_option(INDEX.replace(nu=nu), 0.25, 0.5)

    assert jax.jacfwd(call)(0.3) == pytest.approx(float(call(0.301) - call(0.299)) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_match_variance_returns_its_inputs():
    maturity, variance = np.array([0.02, 0.1, 0.11, 0.8, 5.0]), np.array([0.01, 0.09, 0.083, 0.04, 0.05])
    model = js.match_variance(INDEX.replace(jumps=RICH.jumps, clock=RICH.clock), maturity, variance)
    np.testing.assert_allclose(js.variance_swap(model, maturity), variance, rtol=1e-9)


@pytest.mark.slow
def test_the_skew_is_the_smiles_slope_and_the_stickiness_tends_to_its_limit():
    vols = js.implied_vol(INDEX, np.exp([-1e-3, 1e-3]), 0.5)
    assert js.atm_skew(INDEX, 0.5) == pytest.approx(float(vols[1] - vols[0]) / 2e-3, rel=1e-4)
    for hurst in (0.1, 0.3, 0.5):
        model = js.rough_stein_stein(0.2, 0.1, -1.0, 0.03, -0.7, hurst)
        assert js.skew_stickiness(model, 1e-5) == pytest.approx(hurst + 1.5, abs=0.01)
    # At H = ½ a shock to X is a change in x0.
    model = INDEX.replace(hurst=0.5)
    move = (
        js.implied_vol(model.replace(x0=0.1501), 1, 0.5) - js.implied_vol(model.replace(x0=0.1499), 1, 0.5)
    ) / 2e-4
    assert js.skew_stickiness(model, 0.5) == pytest.approx(
        float(move * 0.3 * -0.7 / 0.15 / js.atm_skew(model, 0.5)), rel=1e-4
    )


@pytest.mark.slow
def test_random_models_keep_their_bounds():
    (models, starts), strike = random_models(60, 1), np.geomspace(0.01, 5, 12)
    for i, start in enumerate(starts):
        model = jax.tree.map(lambda leaf, i=i: leaf[i], models)
        calls = np.asarray(js.forward_start_price(model, strike, start, start + starts[i - 1]))
        assert (
            np.all((calls >= np.maximum(1 - strike, 0)) & (calls <= 1))
            and js.forward_variance(model, start) >= 0
        )
        future, *calls = np.asarray(js.vix_option(model, [0, *strike], start))
        assert np.all((calls >= np.maximum(future - strike, 0)) & (calls <= future))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.forward_start_price(INDEX, 1, 1.0, 0.5), "before start"),
        (lambda: js.forward_start_price(INDEX, 1, -1.0, 0.5), "start must be"),
        (lambda: js.forward_implied_vol(INDEX, [1, 1], [0, 0, 0], 1), "do not broadcast"),
        (lambda: js.forward_start_price(INDEX, 1, 0.5, 1, method=js.Trace(8)), "Legendre"),
        (lambda: js.forward_variance(INDEX, -1), "time must be"),
        (lambda: js.vix_option(INDEX, 20, 1), "a VIX of 20"),
        (
            lambda: js.match_variance(INDEX, [1, 2], [0.09, 0.04]),
            "must rise, but it goes from 0.09 at 1 to 0.08 at 2",
        ),
        (lambda: js.match_variance(INDEX, [2, 1], 0.04), "strictly increasing"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
