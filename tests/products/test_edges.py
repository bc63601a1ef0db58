"""Inputs that break Fourier pricers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxstein as js
from benchmarks.domain import random_models
from tests.helpers import BP, FINE, INDEX, PAPER, SMILES, WIDTH, black, flat, padded, reference_model, varied

HOUR = 1 / 8760
STRIKES = np.geomspace(0.5, 2.0, WIDTH)


@jax.jit
def price_gradient(model, strike, maturity):
    return jax.grad(lambda m, t: js.price(m, strike, t).sum(), argnums=(0, 1))(model, maturity)


def has_finite_gradient(model, maturity, strike=STRIKES):
    return np.isfinite(flat(price_gradient(model, strike, np.float64(maturity)))).all()


@pytest.mark.slow
def test_a_hopeless_call_is_zero_and_the_put_follows_by_parity():
    model = varied(x0=0.08)
    call, put = padded(js.price, model, [200.0, 200.0], 1 / 365, forward=100.0, is_call=[True, False])
    assert 0 <= call < 1e-14
    assert put == pytest.approx(100.0, abs=1e-13)


@pytest.mark.parametrize("maturity", [HOUR, 1 / 365, 0.1, 1.0, 10.0, 50.0])
@pytest.mark.parametrize(
    "model", [INDEX, PAPER, varied(kappa=-20.0, theta=3.0, hurst=0.7)], ids=["index", "paper", "fast"]
)
def test_prices_are_bounded_monotone_and_convex(model, maturity):
    near = np.exp(np.linspace(-30, 30, WIDTH) * min(0.15 * np.sqrt(maturity), 0.4))
    for strike in (np.geomspace(1e-6, 1e6, WIDTH), near):
        call, put = (padded(js.price, model, strike, maturity, is_call=side) for side in (True, False))
        assert np.all((np.maximum(1 - strike, 0) <= call) & (call <= 1))
        assert np.all((np.maximum(strike - 1, 0) <= put) & (put <= strike))
        assert np.diff(call).max() <= 1e-15 and np.diff(put).min() >= 0
        share = (strike[2:] - strike[1:-1]) / (strike[2:] - strike[:-2])
        assert np.max(call[1:-1] - share * call[:-2] - (1 - share) * call[2:]) < 1e-14


@pytest.mark.slow
def test_an_unresolved_price_has_no_volatility_and_leaves_the_rest_alone():
    strike = np.exp(np.linspace(-0.6, 0.3, WIDTH))
    vols, fine = (padded(js.implied_vol, INDEX, strike, 0.02, method=m) for m in (js.Determinant(), FINE))
    known = np.isfinite(vols)
    assert not known[0] and not known[-1] and known.sum() > 30
    np.testing.assert_allclose(vols[known], fine[known], rtol=0, atol=1 * BP)
    gradient = jax.jit(jax.grad(lambda m, k: js.implied_vol(m, k, 0.02)[1]))
    np.testing.assert_allclose(
        flat(gradient(INDEX, np.array([9.0, 1.0]))), flat(gradient(INDEX, np.ones(2))), rtol=1e-12
    )


@pytest.mark.parametrize("nu", [0.0, 1e-8])
def test_without_vol_of_vol_the_price_is_blacks(nu):
    model = js.rough_stein_stein(x0=0.2, theta=0.1, kappa=0.0, nu=nu, rho=-0.7, hurst=0.5)
    vol = np.sqrt(0.2**2 + 0.2 * 0.1 * 2 + 0.1**2 * 4 / 3)
    np.testing.assert_allclose(
        padded(js.price, model, STRIKES, 2.0), black(vol, STRIKES, 2.0), rtol=0, atol=1e-13 + nu
    )
    assert has_finite_gradient(model, 2.0)


def test_degenerate_cases():
    intrinsic, centred = np.maximum(1 - STRIKES, 0), varied(x0=0.0, theta=0.0)
    for model, maturity in ((INDEX, 0.0), (varied(centred, nu=0.0), 1.0)):
        np.testing.assert_allclose(padded(js.price, model, STRIKES, maturity), intrinsic, rtol=0, atol=1e-15)
        assert has_finite_gradient(model, maturity)
    got = padded(js.price, centred, STRIKES, 1.0)
    np.testing.assert_allclose(got, padded(js.price, centred, STRIKES, 1.0, method=FINE), rtol=0, atol=1e-6)
    assert got[WIDTH // 2] > 0.01 and has_finite_gradient(centred, 1.0)
    assert list(padded(js.price, INDEX, [0.0, 0.0], 1.0, is_call=[True, False])) == [1.0, 0.0]


def assert_accurate_or_flagged(model, maturity, accurate):
    level = float(padded(js.price, model, 1.0, maturity)[0])
    strike = np.exp(2.5 * level * np.linspace(-3, 2, WIDTH))
    got, estimate = (padded(f, model, strike, maturity) for f in (js.price, js.price_error))
    error = np.abs(got - padded(js.price, model, strike, maturity, method=FINE))
    assert np.all((np.maximum(1 - strike, 0) <= got) & (got <= 1))
    assert error.max() <= max(3 * estimate.max(), accurate * 0.4 * np.sqrt(maturity))
    assert has_finite_gradient(model, maturity, strike)


@pytest.mark.parametrize(
    "changes",
    [
        *({"rho": rho, "hurst": hurst} for rho in (-1.0, 1.0) for hurst in (0.01, 0.5, 0.99)),
        {"kappa": -50.0, "theta": 8.0},
        {"kappa": 2.0},
        {"x0": 0.01, "theta": 0.01, "nu": 0.02},
        {"x0": 3.0, "theta": 3.0, "nu": 3.0},
    ],
    ids=str,
)
@pytest.mark.slow
def test_corners_are_accurate_or_flagged(changes):
    for maturity in (0.05, 2.0):
        assert_accurate_or_flagged(varied(**changes), maturity, accurate=0.5 * BP)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=30)
@given(st.integers(0, 2**32))
def test_random_models_are_accurate_or_flagged(seed):
    models, maturities = random_models(1, seed)
    assert_accurate_or_flagged(jax.tree.map(lambda leaf: leaf[0], models), maturities[0], accurate=0.01 * BP)


@pytest.mark.slow
def test_the_estimate_tracks_the_true_error():
    case = next(case for case in SMILES if case["name"] == "extreme")
    arguments = (reference_model(case["model"]), np.exp(case["log_strike"]), case["maturity"])
    error = np.abs(padded(js.implied_vol, *arguments) - case["implied_vol"])
    assert np.all(np.abs(np.log(padded(js.implied_vol_error, *arguments) / error)) < np.log(3))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("strike", -1),
        ("strike", np.nan),
        ("maturity", -1),
        ("forward", 0),
        ("discount", np.inf),
        ("is_call", "put"),
        ("is_call", -1),
    ],
)
def test_invalid_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        js.price(INDEX, **{"strike": 1.0, "maturity": 1.0, name: value})


def test_under_a_trace_an_invalid_element_is_nan_alone_and_new_values_do_not_retrace():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def prices(model, rho, strike, maturity):
        return jax.vmap(lambda r: js.price(model.replace(rho=r), strike, maturity))(rho)

    maturity = np.array([[1.0], [-1.0]])
    got = prices(INDEX, np.array([-0.7, 1.1]), np.array([1.0, -1.0, np.nan]), maturity)
    assert np.argwhere(np.isfinite(got)).tolist() == [[0, 0, 0]]
    assert got[0, 0, 0] == pytest.approx(padded(js.price, INDEX, 1.0, 1.0)[0], rel=1e-12)
    for model in (js.rough_stein_stein(1, 0, -2, 1, 0, np.float32(0.5)), varied(nu=jnp.asarray(0.4))):
        prices(model, np.zeros(2), np.ones(3), maturity)


def test_any_array_like_works():
    expected = padded(js.price, INDEX, np.arange(40.0, 40 + WIDTH), 1.0, forward=100.0)
    strikes = list(range(40, 40 + WIDTH))
    for strike in (strikes, np.array(strikes), pd.Series(strikes, strikes), np.float32(strikes)):
        np.testing.assert_array_equal(js.price(INDEX, strike, 1, 100, is_call=[True] * WIDTH), expected)
    assert js.price(INDEX, [], 1.0).shape == js.implied_vol(INDEX, 1.0, []).shape == (0,)
    with pytest.raises(ValueError, match=r"strike \(3,\), maturity \(2,\)"):
        js.price(INDEX, [1, 2, 3], [1, 2])
