"""Spikes, against an independent solver, Heston's model, and simulation."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator

import jaxstein as js
from tests.helpers import ROOT

BP = 1e-4
CASES = json.loads((ROOT / "tests/reference/spikes.json").read_text())
SPIKES = js.Spikes(0.015, 0.06, 6.0, 0.8, -0.8, [0.4, 0.05], [12.0, 1.0], [0.1, 0.6], [0.05, 0.2])
ROUGH = js.rough_stein_stein(0.12, 0.1, -1.0, 0.15, -0.7, 0.2).replace(spikes=SPIKES)
RICH = ROUGH.replace(jumps=js.Kou(0.2, 0.1, 0.5, 0.03), clock=js.Clock([0.2, 0.55, 1.0], [0.7, 1.5, 0.9]))


def flat(vol, spikes):
    return js.rough_stein_stein(vol, 0.0, 0.0, 0.0, 0.0, 0.5).replace(spikes=spikes)


@pytest.mark.parametrize("case", CASES, ids=lambda case: str(case["maturity"]))
def test_the_references(case):
    model, maturity = flat(case["vol"], js.Spikes(**case["spikes"])), case["maturity"]
    terms = model, np.exp(case["log_strike"]), maturity
    errors = np.abs(js.implied_vol(*terms) - np.array(case["implied_vol"]))
    assert errors.max() < 0.05 * BP and np.all(errors < 3 * js.implied_vol_error(*terms) + 0.002 * BP)
    calls = js.vix_option(model, [0.0, *case["vix_strike"]], maturity)
    np.testing.assert_allclose(calls, [case["vix_future"], *case["vix_call"]], atol=0.2 * BP)


def solved(spikes, u, w, maturity):
    def slopes(_, y):
        gain = 1 / (1 + u * spikes.fall - spikes.size * y[0]) - 1 + u * spikes.fall / (1 + spikes.fall)
        linear = spikes.leverage * spikes.noise * u - spikes.decay
        own = (u * u - u) / 2 + w + linear * y[0] + (spikes.noise * y[0]) ** 2 / 2 + spikes.excitation @ gain
        return [own, spikes.inflow * y[0] + spikes.rate @ gain]

    psi, phi = solve_ivp(slopes, (0, maturity), [0j, 0j], rtol=1e-10, atol=1e-12).y[:, -1]
    return np.exp(phi + spikes.level * psi)


@pytest.mark.parametrize("seed", range(8))
def test_the_transform_follows_an_adaptive_solver(seed):
    random = np.random.default_rng(seed)
    decay, size, feedback = (
        random.uniform(0.5, 20),
        10 ** random.uniform(-2, 0.2, 2),
        random.uniform(0, 0.45, 2),
    )
    spikes = js.Spikes(
        *random.uniform(0, [0.1, 0.3]), decay, seed % 4 * 0.7, random.choice([-1, -0.5, 1]),
        random.uniform(0, 1, 2), feedback * decay / size, size, random.uniform(0, 0.3, 2),
    )  # fmt: skip
    u, w, maturity = (
        np.array([0, 1, 0.5 + 1j, 0.5 + 6j, 30j]),
        np.array([-2, 0, 0, 1j, 0]),
        10 ** random.uniform(-1.5, 0.5),
    )
    found = js.transform(flat(0.0, spikes), u, w, maturity)
    np.testing.assert_allclose(
        found, [solved(spikes, *each, maturity) for each in zip(u, w, strict=True)], atol=2e-4
    )


@pytest.mark.slow
def test_without_spikes_v_is_the_model_at_one_half_with_no_drift():
    """Both are Heston's."""
    x0, kappa, nu, rho = 0.2, -1.0, 0.3, -0.7
    own = js.rough_stein_stein(x0, 0.0, kappa, nu, rho, 0.5)
    twin = flat(0.0, js.Spikes(x0**2, nu**2, -2 * kappa, 2 * nu, rho, 0.0, 0.0, 0.1, 0.1))
    strike = np.array([0.8, 1.0, 1.2])
    for function, terms, tolerance in (
        (js.implied_vol, (strike, 0.7), 0.1 * BP),
        (js.vix_option, (0.22 * strike, 0.5), 0.1 * BP),
        (js.variance_option, (0.04 * strike, 0.7), 0.01 * BP),
        (js.forward_implied_vol, (strike, 0.5, 1.0), 0.1 * BP),
        (js.minimum_variance_delta, (strike, 0.7), 2e-4),
        (js.skew_stickiness, (0.7,), 1e-3),
    ):
        np.testing.assert_allclose(
            function(twin, *terms), function(own, *terms), atol=tolerance, err_msg=function.__name__
        )


@pytest.mark.slow
def test_the_products_agree_with_simulation():
    strike, variance_strike = np.array([0.7, 0.9, 1.0, 1.1]), np.array([0.03, 0.06, 0.15])

    def payoffs(paths):
        end, realised = paths.spot[:, -1:], paths.quadratic_variation[:, -1:]
        return {
            "price": (strike - end).clip(0),
            "digital": 1.0 * (end > strike),
            "forward start": (end / paths.spot[:, 1:2] - strike).clip(0),
            "variance swap": realised,
            "volatility swap": realised**0.5,
            "variance option": (variance_strike - realised).clip(0),
        }

    found = js.monte_carlo(RICH, payoffs, 1.0, 0, paths=200_000, dates=[0.5, 1.0])
    exact = {
        "price": js.price(RICH, strike, 1.0, is_call=False),
        "digital": js.digital(RICH, strike, 1.0),
        "forward start": js.forward_start_price(RICH, strike, 0.5, 1.0),
        "variance swap": js.variance_swap(RICH, 1.0),
        "volatility swap": js.volatility_swap(RICH, 1.0),
        "variance option": js.variance_option(RICH, variance_strike, 1.0, is_call=False),
    }
    for name, value in exact.items():
        assert np.all(np.abs(found.mean[name] - value) < 3.5 * found.standard_error[name] + 0.003 * value), (
            name
        )


@pytest.mark.slow
def test_the_vix_is_the_log_contract_of_the_model_on_each_path():
    paths, window = js.simulate(RICH, 0.5, 0, 3000, steps=64), 30 / 365

    def vix(path):
        later = js.conditional(RICH, 0.5, js.adjusted_curve(RICH, 0.5, path[0]), path[1])
        return jnp.sqrt(-2 * js.transform(later, 1e-4j, 0.0, window).imag / 1e-4 / window)

    levels = np.asarray(
        jax.jit(lambda rows: jax.lax.map(vix, rows))((paths.shocks, paths.spike_variance[:, -1]))
    )
    calls = np.maximum(levels[:, None] - [0, 0.2, 0.35], 0)
    assert np.all(
        np.abs(calls.mean(0) - js.vix_option(RICH, [0, 0.2, 0.35], 0.5)) < 3.5 * calls.std(0) / 3000**0.5
    )


@pytest.mark.slow
def test_forward_variance_is_the_slope_of_the_swaps_and_a_roll_keeps_it():
    model, times = RICH.replace(nu=0.0), np.array([0.1, 0.4, 0.9])
    totals = [(times + shift) * js.variance_swap(model, times + shift) for shift in (-1e-3, 1e-3)]
    np.testing.assert_allclose(js.forward_variance(model, times), (totals[1] - totals[0]) / 2e-3, rtol=1e-4)
    np.testing.assert_allclose(
        js.forward_variance(js.roll(model, 0.08), times - 0.08), js.forward_variance(model, times), rtol=1e-4
    )
    matched = js.match_variance(ROUGH, [0.5, 1.0], [0.05, 0.07])
    np.testing.assert_allclose(js.variance_swap(matched, [0.5, 1.0]), [0.05, 0.07], rtol=1e-6)


@pytest.mark.slow
def test_the_greeks_are_differences_of_prices():
    strike = np.array([0.85, 1.0, 1.1])
    found, price = js.greeks(RICH, strike, 0.4), js.price(RICH, strike, 0.4)
    down, up = (js.price(RICH, strike, 0.4, 1 + shift) for shift in (-1e-3, 1e-3))
    np.testing.assert_allclose(found.delta, (up - down) / 2e-3, rtol=2e-4)
    np.testing.assert_allclose(found.gamma, (up + down - 2 * price) / 1e-6, rtol=2e-3)
    np.testing.assert_allclose(
        found.decay, (js.price(js.roll(RICH, 1e-5), strike, 0.4 - 1e-5) - price) / 1e-5, rtol=0.01
    )
    for name, value in js.parameters(SPIKES).items():
        shift = 1e-4 * np.asarray(value)
        down, up = (js.price(RICH.replace(**{name: value + sign * shift}), strike, 0.4) for sign in (-1, 1))
        np.testing.assert_allclose(
            np.dot(getattr(found.model.spikes, name), shift), (up - down) / 2, rtol=1e-3, atol=1e-11
        )


@pytest.mark.slow
def test_the_hedge_and_the_stickiness_are_regressions_on_simulated_moves():
    model, day, strike = flat(0.1, SPIKES.replace(rate=[4.0, 0.5])), 0.006, np.array([0.9, 1.0])
    paths = js.simulate(model, day, 0, 1_000_000, steps=4)
    spot, level = np.asarray(paths.spot[:, -1]), np.asarray(paths.spike_variance[:, -1])
    # Prices then, from a table in V and the moneyness.
    levels, moneyness = np.linspace(0, 2.2, 45) ** 2, np.exp(np.sinh(np.linspace(-3.4, 4.2, 160)) / 20)
    models = jax.vmap(lambda level: model.replace(level=level))(levels)
    table = RegularGridInterpolator(
        (levels, moneyness), js.price_batch(models, moneyness, 0.5 - day), "cubic", False, None
    )
    moves = spot[:, None] * table((level[:, None], strike / spot[:, None]))
    slopes = np.polyfit(spot, moves, 1)[0]
    np.testing.assert_allclose(js.minimum_variance_delta(model, strike, 0.5), slopes, atol=0.015)
    assert np.all(js.greeks(model, strike, 0.5).delta > slopes + 0.1)
    vols = js.black_implied_vol(table((level, 1.0)), 1.0, 0.5 - day, 1.0)
    ratio = np.polyfit(np.log(spot), vols, 1)[0] / js.atm_skew(model, 0.5)
    assert js.skew_stickiness(model, 0.5) == pytest.approx(float(ratio), rel=0.04)


@pytest.mark.slow
def test_contracts_on_paths_have_their_values_in_hestons_model_and_refuse_a_wrong_slope():
    x0, kappa, nu, rho = 0.2, -1.0, 0.3, -0.7
    own = js.rough_stein_stein(x0, 0.0, kappa, nu, rho, 0.5)
    twin = flat(0.0, js.Spikes(x0**2, nu**2, -2 * kappa, 2 * nu, rho, 0.0, 0.0, 0.1, 0.1))
    for contract in js.Barrier(1.0, 0.9), js.Bermudan(1.0, is_call=False):

        def value(spot, model, contract=contract):
            terms = {"steps": 64, "spot": spot, "forward": 1.05 * spot, "discount": lambda t: 1.05**-t}
            return js.monte_carlo(model, contract, 1.0, 0, **terms).mean

        np.testing.assert_allclose(
            *(jax.value_and_grad(value)(1.0, each) for each in (twin, own)), rtol=0.015
        )
    with pytest.raises(ValueError, match="no derivative in the spikes"):
        jax.grad(value, 1)(1.0, twin)


def test_spikes_that_explode_or_do_not_match_are_refused():
    with pytest.raises(ValueError, match="explode"):
        SPIKES.replace(decay=1.7)
    with pytest.raises(ValueError, match="one length"):
        SPIKES.replace(rate=[1.0])
    with pytest.raises(ValueError, match="spike_variance"):
        js.conditional(ROUGH, 0.5, ROUGH.curve)
    found = jax.vmap(lambda decay: js.variance_swap(ROUGH.replace(decay=decay), 1.0))(jnp.array([1.7, 1.9]))
    assert np.isnan(found).tolist() == [True, False]


def test_a_model_with_spikes_is_saved_whole(tmp_path):
    for model in RICH, js.roll(RICH, 0.1), ROUGH.replace(kernel=js.Gamma(0.3, 2.0)):
        js.save_model(model, tmp_path / "model.json")
        assert js.load_model(tmp_path / "model.json") == model
