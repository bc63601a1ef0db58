"""Contracts on paths, against closed forms, QuantLib and differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import jaxstein as js
from tests.helpers import INDEX
from tests.products.quantlib import SPOT, TODAY

RATE, QUARTERS = 0.05, np.arange(1, 5) / 4
BLACK = js.rough_stein_stein(0.25, 0.0, 0.0, 0.0, 0.0, 0.5)
HESTON = js.rough_stein_stein(0.2, 0.0, -1.0, 0.3, -0.7, 0.5)
RICH = INDEX.replace(
    rho=-1.0,
    jumps=js.Hyperexponential([0.1, 0.3], 0.3, [0.5, 0.0], 0.05, [1.0, 2.0], 0.04, times=[0.4, 1.0]),
    clock=js.Clock([0.3, 1.0], [1.4, 0.8]),
)
OVERLAID = INDEX.replace(
    overlay=js.Overlay(0.8, [0.5, 1.0], [0.85, 1.0, 1.15], [[0.1, 0.8, 0.1], [0.2, 0.6, 0.2]])
)


def discount(times):
    return jnp.exp(-RATE * times)


def value(model, contract, spot=SPOT, key=0, **options):
    options = {"steps": 32, "paths": 2**16} | options
    return js.monte_carlo(
        model, contract, 1.0, key, spot=spot, forward=spot * np.exp(RATE), discount=discount, **options
    )


def with_greeks(model, contract, steps):
    """The value, the delta and the gamma, each with its standard error over keys. A rule of exercise is too slow for several."""
    keys = 1 if isinstance(contract, js.Bermudan) else 16

    def of_key(key):
        def mean(spot):
            return value(model, contract, spot, key, steps=steps, paths=2**17 // keys).mean

        (worth, delta), (_, gamma) = jax.jvp(jax.value_and_grad(mean), (SPOT,), (1.0,))
        return worth, delta, gamma

    found = np.array(
        jax.jit(lambda keys: jax.lax.map(of_key, keys))(jax.random.split(jax.random.key(0), keys))
    )
    return found.mean(axis=1), found.std(axis=1) / np.sqrt(max(keys - 1, 1))


def by_quantlib(model, contract):
    """The value, the delta and the gamma."""
    ql.Settings.instance().evaluationDate = TODAY
    rate, none = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, ql.Actual365Fixed())) for x in (RATE, 0.0)
    )
    spot, payoff = (
        ql.SimpleQuote(SPOT),
        ql.PlainVanillaPayoff(ql.Option.Call if contract.is_call else ql.Option.Put, float(contract.strike)),
    )
    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.25, ql.Actual365Fixed())
    )
    black = ql.BlackScholesMertonProcess(ql.QuoteHandle(spot), none, rate, vol)
    heston = ql.HestonModel(ql.HestonProcess(rate, none, ql.QuoteHandle(spot), 0.04, 2.0, 0.045, 0.6, -0.7))
    if isinstance(contract, js.Bermudan):
        option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 365))
        option.setPricingEngine(
            ql.QdFpAmericanEngine(black) if model is BLACK else ql.FdHestonVanillaEngine(heston, 200, 200, 60)
        )
    else:
        kind = getattr(
            ql.Barrier, ("Up" if contract.is_up else "Down") + ("In" if contract.knock_in else "Out")
        )
        option = ql.BarrierOption(kind, float(contract.level), 0.0, payoff, ql.EuropeanExercise(TODAY + 365))
        option.setPricingEngine(
            ql.AnalyticBarrierEngine(black)
            if model is BLACK
            else ql.FdHestonBarrierEngine(heston, 800, 150, 50)
        )
    down, level, up = (spot.setValue(SPOT + move) or option.NPV() for move in (-1, 0, 1))
    return level, (up - down) / 2, up + down - 2 * level


@pytest.mark.parametrize(
    ("model", "contract", "steps"),
    [
        (BLACK, js.Barrier(100.0, 90.0), 16),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in (
                (BLACK, js.Barrier(100.0, 125.0, is_up=True), 16),
                (BLACK, js.Barrier(100.0, 80.0, is_call=False, knock_in=True), 16),
                (HESTON, js.Barrier(100.0, 90.0), 32),
            )
        ),
        *(
            pytest.param(*each, marks=[pytest.mark.slow, pytest.mark.optimised])
            for each in (
                (BLACK, js.Bermudan(105.0, is_call=False), 64),
                (HESTON, js.Barrier(100.0, 125.0, is_up=True), 256),
                (HESTON, js.Bermudan(100.0, is_call=False), 128),
            )
        ),
    ],
)
def test_values_and_greeks_are_quantlibs(model, contract, steps):
    (found, errors), expected = with_greeks(model, contract, steps), np.array(by_quantlib(model, contract))
    assert np.all(
        np.abs(found - expected) < np.maximum([0.005, 0.03, 0.03] * np.abs(expected), 3 * errors)
    ), (found, errors, expected)


def by_hand(paths):
    spot = np.asarray(paths.spot)
    share, factors = spot[:, 1:] / SPOT, np.exp(-RATE * QUARTERS) / np.exp(-RATE)
    first, last = (share >= 1.02).argmax(axis=1), share[:, -1]
    return [
        np.maximum(103 - spot[:, 1:].mean(axis=1), 0),
        np.maximum(spot[:, -1] - 100, 0) * (share.max(axis=1) < 1.2),
        np.where(
            (share >= 1.02).any(axis=1),
            (1 + 0.03 * (first + 1)) * factors[first],
            np.where(last < 0.8, last, 1),
        ),
        (spot[:, 1:] / spot[:, :-1] - 1).clip(-0.02, 0.04).sum(axis=1),
    ]


CONTRACTS = (
    js.Asian(103.0, is_call=False),
    js.Barrier(100.0, 120.0, is_up=True),
    js.Autocallable(1.02, 0.03, 0.8),
    js.Cliquet(-0.02, 0.04),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [RICH, OVERLAID],
    ids=["rich", "overlaid"],
)
def test_each_pays_what_its_terms_say(model):
    plain = value(model, by_hand, key=1, dates=QUARTERS, steps=64)
    for contract, mean, error in zip(CONTRACTS, plain.mean, plain.standard_error, strict=True):
        found = value(model, contract, dates=QUARTERS, steps=64)
        assert abs(found.mean - mean) < 4 * np.hypot(error, found.standard_error), contract


@pytest.mark.slow
def test_a_cliquet_is_a_sum_of_forward_starts():
    growth, found = np.exp(RATE / 4), value(INDEX, CONTRACTS[3], dates=QUARTERS, steps=128)
    low, high = js.forward_start_price(INDEX, np.array([[0.98], [1.04]]) / growth, QUARTERS - 0.25, QUARTERS)
    assert abs(found.mean - np.exp(-RATE) * (-0.02 + growth * (low - high)).sum()) < 3 * found.standard_error


@pytest.mark.slow
@pytest.mark.optimised
def test_slopes_in_every_parameter_are_those_of_fourier_prices():
    """With one date, an autocallable is made of digitals and a put."""

    def exact(model):
        terms = np.array([1.02, 0.8]), 1.0, np.exp(RATE), np.exp(-RATE)
        called, safe = js.digital(model, *terms)
        return 0.03 * called + 0.2 * safe + 0.8 * np.exp(-RATE) - js.price(model, *terms, False)[1]

    def simulated(key):
        return jax.grad(
            lambda model: value(model, CONTRACTS[2], key=key, dates=[1.0], steps=64, paths=2**14).mean
        )(RICH)

    slopes = jax.jit(lambda keys: jax.lax.map(simulated, keys))(jax.random.split(jax.random.key(0), 16))
    expected = js.parameters(jax.jit(jax.grad(exact))(RICH))
    for name, each in js.parameters(slopes).items():
        if not name.endswith("times"):
            assert np.all(
                np.abs(each.mean(axis=0) - expected[name]) < 0.03 * np.abs(expected[name]) + each.std(axis=0)
            ), name


@pytest.mark.slow
def test_second_derivatives_in_the_parameters_and_the_spot_are_those_of_fourier_prices():
    def at(point):
        return INDEX.replace(x0=point[0], nu=point[1]), point[2]

    def simulated(point):
        model, spot = at(point)
        return value(model, js.Asian(100.0), spot, dates=[1.0], steps=32, paths=2**18).mean

    def exact(point):
        model, spot = at(point)
        return js.price(model, 100.0, 1.0, spot * np.exp(RATE), np.exp(-RATE))

    point = np.array([0.15, 0.3, SPOT])
    found, expected = (jax.jit(jax.hessian(each))(point) for each in (simulated, exact))
    scale = np.sqrt(np.abs(np.diagonal(expected)))
    assert np.all(np.abs(found - expected) < 0.03 * np.outer(scale, scale)), (found, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "contract"), [(RICH, js.Barrier(100.0, 85.0)), (OVERLAID, js.Bermudan(100.0, is_call=False))]
)
def test_deltas_are_those_of_differences_with_dividends(model, contract):
    @jax.jit
    def mean(spot):
        def forward(times):
            return js.forward_and_discount(spot, RATE, times, dividends=js.Dividends([0.3], [3.0]))[0]

        return js.monte_carlo(model, contract, 1.0, 0, 2**16, 32, forward, discount=discount).mean

    assert jax.grad(mean)(SPOT) == pytest.approx(float(mean(SPOT + 2) - mean(SPOT - 2)) / 4, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoff",
    [js.Barrier(100.0, 90.0), lambda paths: jnp.maximum(paths.spot[:, -1] - 100, 0)],
    ids=["contract", "own"],
)
def test_the_standard_error_covers_the_truth_as_often_as_it_should(payoff):
    truth = (
        js.black_price(0.25, 100.0, 1.0, SPOT * np.exp(RATE), np.exp(-RATE))
        if callable(payoff)
        else by_quantlib(BLACK, payoff)[0]
    )
    estimate = functools.partial(value, BLACK, payoff, SPOT, steps=16, paths=5000)
    found = jax.jit(lambda keys: jax.lax.map(estimate, keys))(jax.random.split(jax.random.key(1), 200))
    misses = np.abs(found.mean - truth) / found.standard_error
    assert 0.58 < np.mean(misses < 1) < 0.77 and np.mean(misses < 2) > 0.9


def test_a_payoff_of_ones_own_has_a_right_derivative_or_none():
    def mean(payoff, spot, strike=100.0):
        return value(BLACK, lambda paths: payoff(paths.spot[:, -1] - strike), spot, steps=16, paths=4096).mean

    call, digital = (
        functools.partial(mean, lambda x: x.clip(0.0)),
        functools.partial(mean, lambda x: jnp.where(x > 0, 1.0, 0.0)),
    )
    assert jax.grad(call)(SPOT) == pytest.approx(0.6274, abs=0.005)
    for derivative in (jax.grad(digital), jax.jit(jax.grad(lambda strike: digital(SPOT, strike)))):
        with pytest.raises(ValueError, match="step, in the comparison >.*Barrier"):
            derivative(SPOT)
    for kinked in (call, functools.partial(mean, jax.nn.relu)):
        with pytest.raises(ValueError, match="kink, in (maximum|relu)"):
            jax.hessian(kinked)(SPOT)


@pytest.mark.slow
def test_a_smooth_payoff_has_a_gamma():
    def mean(spot):
        return value(BLACK, lambda paths: jax.nn.softplus(paths.spot[:, -1] - 100), spot, steps=16).mean

    assert jax.grad(jax.grad(mean))(SPOT) == pytest.approx(0.01514, rel=0.03)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: js.monte_carlo(BLACK, js.Asian(100.0), 1.0, 0), "give forward"),
        (lambda: value(BLACK, js.Cliquet(0.0, 0.1)), "needs dates"),
        (lambda: value(BLACK, js.Asian([90.0, 100.0])), "one number"),
        (lambda: js.monte_carlo(BLACK, js.Asian(1.0), 1.0, 0, discount=0.9), "function of time"),
        (lambda: js.Cliquet(0.1, 0.0), "above cap"),
        (lambda: js.Autocallable(100.0, 0.02, 70.0), "trigger"),
        (lambda: js.Barrier(1.0, 0.9, "put"), "is_call"),
    ],
)
def test_what_cannot_be_meant_is_refused(call, said):
    with pytest.raises(ValueError, match=said):
        call()


@pytest.mark.slow
def test_an_asian_with_no_dates_has_linetskys_value():
    """The second case of "Spectral expansions for Asian options" (2004)."""
    model, rate = js.rough_stein_stein(0.3, 0.0, 0.0, 0.0, 0.0, 0.5), 0.18
    terms = {"steps": 64, "spot": 2.0, "forward": 2 * np.exp(rate), "discount": lambda t: np.exp(-rate * t)}
    assert js.monte_carlo(model, js.Asian(2.0), 1.0, 0, **terms).mean == pytest.approx(0.218387, rel=1e-3)


@pytest.mark.slow
def test_a_bermudans_second_derivative_in_the_volatility_is_that_of_american_prices():
    def flat(vol):
        return js.rough_stein_stein(vol, 0.0, 0.0, 0.0, 0.0, 0.5)

    def value(vol):
        terms = {"steps": 64, "spot": 1.0, "forward": np.exp(0.05), "discount": lambda t: np.exp(-0.05 * t)}
        return js.monte_carlo(flat(vol), js.Bermudan(0.8, is_call=False), 1.0, 0, **terms).mean

    down, here, up = (
        js.american_price(flat(vol), 0.8, 1.0, 1.0, 0.05, is_call=False) for vol in (0.19, 0.2, 0.21)
    )
    assert jax.grad(jax.grad(value))(0.2) == pytest.approx(float(up + down - 2 * here) / 1e-4, rel=0.05)
