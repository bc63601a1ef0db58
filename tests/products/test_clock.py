"""Business time and changing jump rates, against the same model written another way, and against simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxstein as js
from benchmarks.domain import random_timing
from examples.custom_kernel import FadingVolOfVol
from tests.helpers import BP, CRUDE, INDEX, black, differences, no_compiling

CLOCK = js.Clock([0.1, 0.13, 0.5, 1.0], [0.6, 4.0, 1.2, 0.7])
KOU = js.Kou([0.5, 0.1, 1.5], 0.15, [1.0, 0.0, 0.4], 0.05, times=[0.12, 0.4, 0.6])
TIMED = INDEX.replace(jumps=KOU, clock=CLOCK)
STRIKES = np.array([0.8, 1.0, 1.15])


def speed(t):
    return CLOCK.speeds[min(np.searchsorted(CLOCK.times, t), 3)]


def in_business_time(rates, maturity):
    def integrand(t):
        return rates[min(np.searchsorted(KOU.times, t), 2)] * speed(t)

    return integrate.quad(integrand, 0, maturity, points=[*CLOCK.times, *KOU.times])[0]


def by_hand(maturity):
    time = in_business_time(np.ones(3), maturity)
    down, up = (in_business_time(rates, maturity) / time for rates in (KOU.down_rate, KOU.up_rate))
    return INDEX.replace(jumps=js.Kou(down, 0.15, up, 0.05)), time


@pytest.mark.parametrize("maturity", [0.05, 0.13, 0.45, 3.0])
def test_the_change_of_time_matches_its_integrals(maturity):
    (found, time), (expected, expected_time) = TIMED.steady(maturity), by_hand(maturity)
    assert found.clock is None and found.jumps.times is None and time == pytest.approx(expected_time)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected))
    np.testing.assert_allclose(
        js.price(TIMED, STRIKES, maturity, **CRUDE), js.price(expected, STRIKES, time, **CRUDE), atol=1e-13
    )


def test_any_number_of_intervals_shares_a_program():
    js.price(TIMED, 1.0, 0.5, **CRUDE)
    with no_compiling():
        js.price(
            TIMED.replace(clock=js.Clock([1.0], [2.0]), jumps=js.Kou(1, 0.1, 1, 0.1, [0.2, 1])),
            1.0,
            0.5,
            **CRUDE,
        )


@pytest.mark.slow
def test_every_public_hook_follows_the_clock():
    (plain, time), method, rule = by_hand(0.45), CRUDE["method"], CRUDE["quadrature"]
    u, w = jnp.array([0.5 + 1j]), jnp.array([-1.0 + 0j])

    @jax.jit
    def hooks(model, maturity):
        return [
            js.transform(model, u, w, maturity, method),
            method.log_transform(model, maturity, u, w),
            js.Trace(4).log_transform(model, maturity, u, w),
            method.basis.operators(model, maturity).matrices,
            rule.smile(model, method, maturity, jnp.zeros(1))[0],
            js.crossings.determinant(model, u, w, maturity, method.basis),
        ]

    for found, expected in zip(hooks(TIMED, 0.45), hooks(plain, time), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)


class Quickening(js.Kernel):
    """The fractional kernel under the clock τ(t) = t + t²."""

    def __call__(self, t, s):
        return jnp.sqrt((1 + 2 * t) * (1 + 2 * s)) * INDEX.kernel.k((t - s) * (1 + t + s))


class QuickeningCurve(js.Curve):
    def __call__(self, t, kernel):
        return jnp.sqrt(1 + 2 * t) * INDEX.input_curve(t + t * t)


@pytest.mark.slow
def test_a_smooth_clock_is_a_kernel_of_two_times_and_a_curve():
    ends = np.linspace(0, 1, 201)
    clocked = INDEX.replace(clock=js.Clock(ends[1:], 1 + ends[1:] + ends[:-1]))
    written_out = INDEX.replace(kernel=Quickening(), curve=QuickeningCurve())
    maturity = np.array([[0.2], [0.7525]])
    vols = [js.implied_vol(model, STRIKES, maturity) for model in (clocked, written_out)]
    np.testing.assert_allclose(*vols, atol=0.2 * BP)


def payoffs(paths):
    spot, variance = paths.spot[:, [20, -1]], paths.quadratic_variation[:, -1] / paths.times[-1]
    return {
        "spot": spot,
        "calls": jnp.maximum(spot[..., None] - STRIKES, 0),
        "variance": variance,
        "volatility": jnp.sqrt(variance),
        "variance call": jnp.maximum(variance - 0.1, 0),
        "X²": paths.volatility[:, 20] ** 2,
    }


@pytest.mark.parametrize(
    "model",
    [
        TIMED.replace(jumps=js.Hyperexponential(0.2, 0.3, [1.0, 0.0], 0.05, [1.0, 6.0], 0.03, [0.3, 0.5])),
        TIMED.replace(kernel=FadingVolOfVol(0.2, 1.0), jumps=js.Merton([2.0, 0.5], -0.1, 0.1, [0.12, 0.5])),
    ],
    ids=["fractional", "own kernel"],
)
@pytest.mark.slow
def test_prices_and_variance_products_match_simulation(model):
    mean, error = vars(js.monte_carlo(model, payoffs, 0.8, key=1, paths=50_000, steps=128)).values()
    date = 0.8 * 20 / 128
    dates = np.array([date - 1e-4, date + 1e-4])
    silent = model.replace(**{name: 0.0 for name in js.parameters(model) if name.endswith("_rate")})
    total = js.variance_swap(silent, dates) * dates
    expected = {
        "spot": 1.0,
        "calls": js.price(model, STRIKES, [[date], [0.8]]),
        "variance": js.variance_swap(model, np.array([0.8, 0.4]))[0],
        "X²": np.diff(total) / 2e-4,
    }
    if type(model.kernel) is js.Fractional:
        expected["volatility"] = js.volatility_swap(model, 0.8)
        expected["variance call"] = js.variance_option(model, 0.1, 0.8)
    for name, value in expected.items():
        assert np.all(np.abs(mean[name] - value) < 3.5 * error[name]), name
        assert np.all(error[name] < 0.05 * np.abs(value)), name


@pytest.mark.slow
def test_a_steady_clock_draws_the_paths_of_the_plain_model():
    plain = INDEX.replace(jumps=js.Kou(2.0, 0.1, 1.0, 0.05))
    slow = js.simulate(plain.replace(clock=js.Clock([0.3, 1.0], [0.25, 0.25])), 2.0, 3, 50, 16)
    expected = js.simulate(plain, 0.5, 3, 50, 16)
    np.testing.assert_allclose(slow.times, 4 * expected.times)
    np.testing.assert_allclose(slow.spot, expected.spot, rtol=1e-6)
    np.testing.assert_allclose(slow.volatility, expected.volatility / 2, atol=1e-6)


@pytest.mark.usefixtures("usual_promotion")
def test_the_quantile_of_two_laws_of_falls_inverts_their_distribution():
    def chance_below(law, x):
        falls = law.down_rate * jnp.exp(x / law.down_size) + law.dip_rate * jnp.exp(x / law.dip_size)
        return (
            jnp.where(x < 0, falls, law.intensity() - law.up_rate * jnp.exp(-x / law.up_size))
            / law.intensity()
        )

    p = jnp.array([1e-9, 1e-4, 0.01, 0.3, 0.9, 0.999])
    round_trip = jax.jit(lambda law: chance_below(law, law.quantile(p)))
    for law in (
        js.Hyperexponential(0.01, 3.0, 1.0, 0.1, 50.0, 0.005),
        js.Hyperexponential(0.0, 1.0, 1, 0.1, 1, 0.1),
    ):
        np.testing.assert_allclose(round_trip(law), p, rtol=1e-9)
    slopes = jax.jacfwd(round_trip)(js.Hyperexponential(0.2, 0.5, 1.0, 0.1, 3.0, 0.05))
    np.testing.assert_allclose(jax.tree.leaves(slopes), 0.0, atol=1e-9)


@pytest.mark.slow
def test_greeks_follow_the_clock_and_on_a_knot_take_the_interval_that_ends_there():
    def price(model, maturity=0.45):
        return js.price(model, 0.9, maturity, **CRUDE)

    found = js.greeks(TIMED, 0.9, np.array([0.45, 0.13]), **CRUDE)
    before = [(price(TIMED, t - 1e-7) - price(TIMED, t)) / 1e-7 for t in (0.45, 0.13)]
    np.testing.assert_allclose(found.theta, before, rtol=1e-5)
    # A rate of zero cannot be lowered.
    model = TIMED.replace(up_rate=KOU.up_rate + 0.1)
    slopes = jax.tree.leaves(js.greeks(model, 0.9, 0.45, **CRUDE).model)
    np.testing.assert_allclose(np.concatenate(slopes, axis=None), differences(price, model), atol=1e-8)


def test_a_later_model_counts_its_clock_and_rates_from_then():
    flat = js.SteinStein(INDEX.kernel, js.Drift(0.2, 0.0), 0.0, 0.0, 0.0, KOU, CLOCK)
    for start in (0.0, 0.11, 0.4, 2.0):
        later = js.conditional(flat, start, flat.curve)
        later.clock.replace(), later.jumps.replace()  # They pass their own checks.
        steady, time = later.steady(0.3)
        for rates, found in ((np.ones(3), 1.0), (KOU.down_rate, steady.jumps.down_rate)):
            assert found * time == pytest.approx(
                in_business_time(rates, start + 0.3) - in_business_time(rates, start)
            )


@pytest.mark.slow
def test_conditional_transforms_average_to_the_whole_one():
    model, method = TIMED.without_jumps(), js.Determinant(js.Legendre(8))
    paths = js.simulate(model, 0.3, key=0, paths=3000, steps=24)

    def later(shocks):
        given = js.conditional(model, 0.3, js.adjusted_curve(model, 0.3, shocks))
        return js.transform(given, 0.0, -5.0, 0.4, method).real

    values = np.exp(-5 * paths.integrated_variance[:, -1]) * jax.jit(jax.vmap(later))(paths.shocks)
    assert (
        abs(values.mean() - js.transform(model, 0.0, -5.0, 0.7, method).real) < 3.5 * values.std() / 3000**0.5
    )


@pytest.mark.slow
def test_a_constant_volatility_is_blacks_at_business_time_even_at_expiry():
    flat = js.SteinStein(INDEX.kernel, js.Drift(0.2, 0.0), 0.0, 0.0, 0.0, clock=CLOCK)
    time = in_business_time(np.ones(3), 0.45)
    np.testing.assert_allclose(js.price(flat, STRIKES, 0.45), black(0.2, STRIKES, time), atol=1e-12)
    swaps = js.variance_swap(flat.replace(jumps=KOU), [0.0, 1e-3], CRUDE["method"])
    np.testing.assert_allclose(swaps, 0.6 * (0.04 + 2 * 0.5 * 0.15**2 + 2 * 0.05**2))


@pytest.mark.slow
def test_random_models_have_no_arbitrage_across_strikes_or_maturities():
    random, maturity, strike = (
        np.random.default_rng(0),
        np.geomspace(0.004, 5, 24)[:, None],
        np.linspace(0.3, 2.5, 45),
    )
    for _ in range(40):
        calls = np.asarray(
            js.price(random_timing(random, INDEX.replace(hurst=random.uniform(0.05, 0.7))), strike, maturity)
        )
        assert np.diff(calls, axis=0).min() > -1e-9
        assert np.diff(calls).max() < 1e-12 and np.diff(calls, 2).min() > -1e-9


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.Clock([0.5, 0.1], [1, 1]), "times of Clock .* strictly increasing"),
        (lambda: js.Clock([0.0, 0.1], [1, 1]), "ends of its intervals"),
        (lambda: js.Clock([], []), "not empty"),
        (lambda: js.Clock([0.1, 0.5], [1, 0]), "speeds must be finite and above 0"),
        (lambda: js.Clock([0.1, 0.5], [1]), "times and speeds must be lists of the same length"),
        (lambda: js.Kou([1, 1], 0.1, [1, 1, 1], 0.1, [1, 2]), "times and up_rate"),
        (lambda: js.Merton([1, 1], 0.0, 0.1, [1, 1]), "times of Merton"),
        (lambda: js.Merton([1, -1], 0.0, 0.1, [1, 2]), "jump_rate must be"),
        (
            lambda: js.price(INDEX.replace(jumps=js.Kou([1, 1], 0.1, 1, 0.1)), 1, 1),
            "down_rate has shape .* `times`",
        ),
        (lambda: INDEX.replace(clock=2.0), "clock must be a jaxstein.Clock"),
        (lambda: KOU.exponent(0.5), "change with time"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_traced_times_out_of_order_give_nan():
    @jax.jit
    def value(times):
        return js.transform(INDEX.replace(clock=js.Clock(times, [1.0, 2.0])), 0.5, 0.0, 1.0, CRUDE["method"])

    assert np.isfinite(value(np.array([0.1, 0.5]))) and np.isnan(value(np.array([0.5, 0.1])))
