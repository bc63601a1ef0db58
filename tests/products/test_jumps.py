import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxstein as js
from benchmarks.domain import random_models
from tests.helpers import (
    BP,
    CRUDE,
    INDEX,
    JUMP_SMILES,
    black,
    differences,
    flat,
    padded,
    reference_model,
    varied,
)

KOU, MERTON = js.Kou(0.3, 0.25, 1.0, 0.05), js.Merton(0.8, -0.15, 0.1)
STRIKES, VARIANCE_STRIKES = np.array([0.7, 1.0, 1.15]), np.array([0.03, 0.06, 0.2])


def constant(vol, jumps):
    return varied(x0=vol, theta=0.0, kappa=0.0, nu=0.0, hurst=0.5).replace(jumps=jumps)


@pytest.mark.parametrize("case", JUMP_SMILES, ids=lambda case: f"{case['name']}, {case['maturity']}")
@pytest.mark.slow
def test_reference_smiles_and_their_error_estimates(case):
    arguments = reference_model(case["model"]), np.exp(case["log_strike"]), case["maturity"]
    error = np.abs(padded(js.implied_vol, *arguments) - case["implied_vol"])
    assert error.max() < 0.5 * BP
    estimate = padded(js.implied_vol_error, *arguments)
    assert np.all(error < 2 * estimate + 1e-3 * BP) and estimate.max() < 0.5 * BP


@pytest.mark.parametrize(
    ("vol", "law", "maturity"),
    [
        (0.2, (0.8, -0.15, 0.1), 1.0),
        (0.15, (0.02, -0.8, 0.7), 1 / 8760),
        (0.1, (0.5, -0.3, 0.0), 1 / 365),
        (0.02, (1.0, -0.8, 0.01), 0.01),
        (0.01, (3000.0, -0.004, 0.002), 1.0),
        (0.3, (3.0, 0.3, 0.5), 10.0),
        (0.0, (2.0, -0.2, 0.2), 0.5),
    ],
)
def test_without_vol_of_vol_the_price_is_mertons_series(vol, law, maturity):
    rate, mean, std = law
    strike, n = np.geomspace(0.05, 3.0, 60), np.arange(4000)[:, None]
    forward = np.exp(
        n * (mean + std**2 / 2) - rate * maturity * np.expm1(mean + std**2 / 2),
        where=n * abs(mean) < 90,
        out=np.ones(n.shape),
    )
    calls = forward * black(np.sqrt(vol**2 + n * std**2 / maturity + 1e-30), strike / forward, maturity)
    expected = np.sum(stats.poisson.pmf(n, rate * maturity) * calls, axis=0)
    got = padded(js.price, constant(vol, js.Merton(*law)), strike, maturity)
    np.testing.assert_allclose(got, expected, rtol=0, atol=1e-9 if vol else 1e-6)


@pytest.mark.slow
def test_the_transform_gains_the_jumps_term_and_w_pairs_with_the_diffusion_alone():
    u, w = np.array([0, 1, 0.3 + 2j, 0.5 - 7j] * 2), np.repeat([0, -1 + 3j], 4)

    def psi(u):
        return 0.3 * (1 / (1 + 0.25 * u) - 1) + (1 / (1 - 0.05 * u) - 1)

    for method in (CRUDE["method"], js.Trace(6)):
        ratio = js.transform(INDEX.replace(jumps=KOU), u, w, 2.0, method) / js.transform(
            INDEX, u, w, 2.0, method
        )
        np.testing.assert_allclose(ratio, np.exp(2 * (psi(u) - u * psi(1))), rtol=1e-12)
    determinants = (
        js.crossings.determinant(m, u, w, 2.0, js.Uniform(6)) for m in (INDEX, INDEX.replace(jumps=KOU))
    )
    np.testing.assert_array_equal(*determinants)


@pytest.mark.parametrize(
    "settings",
    [
        {"quadrature": js.GaussLaguerre(200)},
        pytest.param({"method": js.Determinant(sign=js.Principal())}, marks=pytest.mark.slow),
    ],
    ids=["laguerre", "a sign that is not interpolated"],
)
@pytest.mark.slow
def test_other_settings_give_the_same_prices(settings):
    model = varied(rho=0.0).replace(jumps=KOU)
    np.testing.assert_allclose(
        js.price(model, STRIKES, 1.0, **settings), padded(js.price, model, STRIKES, 1.0), atol=1e-8
    )


def payoffs(paths):
    spot, variance = paths.spot[:, -1:], paths.quadratic_variation[:, -1:] / paths.times[-1]
    return jnp.hstack(
        [
            spot,
            jnp.maximum(spot - STRIKES, 0),
            variance,
            variance**0.5,
            jnp.maximum(variance - VARIANCE_STRIKES, 0),
        ]
    )


@pytest.mark.parametrize("jumps", [KOU, MERTON], ids=["kou", "merton"])
@pytest.mark.slow
def test_prices_and_variance_products_match_simulation(jumps):
    model = INDEX.replace(jumps=jumps)
    estimate = js.monte_carlo(model, payoffs, 0.8, key=0, paths=80_000, steps=16)
    expected = np.hstack([
        1.0,
        padded(js.price, model, STRIKES, 0.8),
        js.variance_swap(model, 0.8),
        js.volatility_swap(model, 0.8),
        js.variance_option(model, VARIANCE_STRIKES, 0.8),
    ])  # fmt: skip
    assert np.all(np.abs(estimate.mean - expected) < 3.5 * estimate.standard_error)
    assert np.all(estimate.standard_error < 0.03 * expected)


@pytest.mark.parametrize("maturity", [0.01, 2.0])
@pytest.mark.slow
def test_variance_products_of_a_constant_volatility_match_noncentral_chi_squares(maturity):
    model, method = constant(0.2, js.Merton(0.3, -0.5, 0.4)), js.Determinant(js.Uniform(2))
    chances = stats.poisson.pmf(np.arange(13), 0.3 * maturity)

    def mean(payoff, top):
        laws = [stats.ncx2(n, n * 0.25 / 0.16, 0.04, 0.16 / maturity) for n in range(1, 13)]
        # In the root of the excess over 0.04, the densities are bounded.
        density = lambda x: 2 * x * (chances[1:] @ [law.pdf(0.04 + x * x) for law in laws])  # noqa: E731
        rest = integrate.fixed_quad(
            lambda x: density(x) * payoff(0.04 + x * x), 0, np.sqrt(top - 0.04), n=400
        )[0]
        return chances[0] * payoff(0.04) + rest

    strikes = np.array([0.05, 0.2, 3.0])
    puts = [mean(lambda v, k=k: k - v, k) for k in strikes]
    np.testing.assert_allclose(
        js.variance_option(model, strikes, maturity, 1, False, method), puts, rtol=1e-6
    )
    assert js.volatility_swap(model, maturity, method) == pytest.approx(
        mean(np.sqrt, 30 / maturity), rel=1e-6
    )
    for time in (maturity, 0.0):
        assert js.variance_swap(model, time, method) == pytest.approx(0.04 + 0.3 * (0.25 + 0.16))


def test_kous_squared_jumps_match_their_integral():
    for w in (-1e-4, -0.3 + 2j, -50.0, -1 - 30j):
        sides = [
            rate
            * integrate.quad(
                lambda x, s=size, w=w: np.expm1(w * (s * x) ** 2) * np.exp(-x),
                0,
                40,
                complex_func=True,
                limit=2000,
                epsabs=1e-15,
                epsrel=1e-10,
            )[0]
            for rate, size in ((0.3, 0.25), (1.0, 0.05))
        ]
        assert KOU.squared_exponent(jnp.asarray(w, complex)) == pytest.approx(sum(sides), rel=1e-8)


@pytest.mark.slow
def test_a_simulated_derivative_in_the_rates_counts_the_extra_jumps():
    def variance(jumps):
        return js.monte_carlo(
            constant(0.2, jumps), lambda paths: paths.squared_jumps[:, -1], 1.0, 0, 10_000, 2
        ).mean

    # The mean is 2·rate·size² for each side.
    np.testing.assert_allclose(
        flat(jax.grad(variance)(js.Kou(1, 0.2, 1, 0.2))), [0.08, 0.8, 0.08, 0.8], rtol=0.2
    )


@pytest.mark.parametrize("jumps", [KOU, MERTON], ids=["kou", "merton"])
@pytest.mark.slow
def test_greeks_match_differences(jumps):
    model = INDEX.replace(jumps=jumps)
    got = js.greeks(model, STRIKES, 0.1)
    expected = differences(lambda x: padded(js.price, x[0], STRIKES, x[1], forward=x[2]), (model, 0.1, 1.0))
    np.testing.assert_allclose(flat((got.model, -got.theta, got.delta)), expected, rtol=1e-5, atol=1e-8)
    up, down = (padded(js.price, model, STRIKES, 0.1, forward=f) for f in (1.0002, 0.9998))
    np.testing.assert_allclose(got.gamma, (up + down - 2 * got.price) / 4e-8, rtol=1e-4)


class Fixed(js.Jumps):
    rate: float = js.parameter(0.0)
    size: float

    def exponent(self, u):
        return self.rate * jnp.expm1(self.size * u)


@pytest.mark.slow
def test_a_users_law_needs_only_its_exponent_and_survives_conditioning():
    mine, built_in = INDEX.replace(jumps=Fixed(0.5, -0.2)), INDEX.replace(jumps=js.Merton(0.5, -0.2, 0.0))
    np.testing.assert_allclose(
        js.price(mine, STRIKES, 0.1), padded(js.price, built_in, STRIKES, 0.1), atol=1e-10
    )
    assert js.conditional(mine, 0.5, mine.curve).jumps == mine.jumps
    with pytest.raises(ValueError, match="Fixed must define intensity"):
        js.simulate(mine, 1.0, 0, 10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: KOU.replace(up_size=1.0), r"up_size must be in \[0, 1\)"),
        (lambda: KOU.replace(down_rate=-0.1), "down_rate"),
        (lambda: KOU.replace(up_rate=-0.1), "up_rate"),
        (lambda: MERTON.replace(jump_rate=-0.1), "jump_rate"),
        (lambda: INDEX.replace(jumps="kou"), "jumps must be"),
    ],
)
def test_invalid_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
def test_no_jumps_is_the_plain_model():
    expected = padded(js.price, INDEX, STRIKES, 0.1)
    for jumps in (js.Kou(0, 0.5, 0, 0.5), js.Kou(1, 0, 1, 0), js.Merton(1, 0, 0)):
        np.testing.assert_allclose(
            padded(js.price, INDEX.replace(jumps=jumps), STRIKES, 0.1), expected, atol=1e-11
        )


@pytest.mark.parametrize("law", ["kou", "merton"])
@pytest.mark.slow
def test_random_models_keep_their_bounds_and_know_their_error(law):
    models, maturities = random_models(25, 1, law)
    for i, maturity in enumerate(maturities):
        model, strike = jax.tree.map(lambda leaf, i=i: leaf[i], models), np.geomspace(1e-3, 1e3, 101)
        got, estimate = (padded(f, model, strike, maturity) for f in (js.price, js.price_error))
        assert np.all((np.maximum(1 - strike, 0) <= got) & (got <= 1))
        assert np.all(np.diff(got) <= 3 * (estimate[1:] + estimate[:-1]))
