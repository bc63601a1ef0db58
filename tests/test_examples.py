import jax
import numpy as np
import pytest

import jaxstein as js
from examples import (
    autocallable,
    barrier_greeks,
    cliquet,
    custom_kernel,
    neural_curve,
    parameter_batch,
    posterior,
    quote_risk,
)
from tests.helpers import INDEX


@pytest.mark.slow
def test_the_risk_to_each_quote_matches_bumping_and_refitting(capsys):
    """With κ fixed and H held by a bound."""
    quote_risk.main()
    assert "variance swap" in capsys.readouterr().out
    _, risk = quote_risk.swap_and_risk(quote_risk.QUOTES)

    def refitted(quotes):
        surface = js.Surface(quote_risk.MATURITY, quote_risk.STRIKE, 1.0, quotes)
        fit = js.calibrate(
            quote_risk.START, surface, fixed=("kappa",), bounds={"hurst": (0.05, 0.2)}, tolerance=1e-12
        )
        return float(js.variance_swap(fit.model, 1.0))

    for index in ((0, 0), (2, 3), (3, 1)):
        bump = np.zeros(risk.shape)
        bump[index] = 5e-4
        up, down = (refitted(quote_risk.QUOTES + sign * bump) for sign in (1, -1))
        assert float(risk[index]) == pytest.approx((up - down) / 1e-3, rel=2e-4)


@pytest.mark.slow
def test_a_custom_kernels_parameters_are_recovered():
    fit = custom_kernel.main()
    assert fit.converged
    np.testing.assert_allclose([fit.model.kernel.hurst, fit.model.kernel.decay], [0.2, 0.8], atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_the_network_learns_the_curve():
    before, after = neural_curve.main()
    assert after < 20 < before / 10


@pytest.mark.slow
def test_the_short_skew_follows_its_power_law():
    np.testing.assert_allclose(parameter_batch.main(), np.linspace(0.1, 0.5, 5) - 0.5, atol=0.02)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.usefixtures("usual_promotion")
def test_the_posterior_has_the_centre_and_the_width_of_the_fit():
    fit, samples = posterior.main(draws=160)
    for name, values in samples.items():
        error = js.parameters(fit.standard_error)[name]
        assert abs(values.mean() - js.parameters(fit.model)[name]) < 0.7 * error
        assert 0.6 < values.std() / error < 1.6


@pytest.mark.slow
def test_a_barriers_delta_and_gamma_are_those_of_its_reflection():
    black = js.rough_stein_stein(0.2, 0.0, 0.0, 0.0, 0.0, 0.3)

    def reflected(spot):
        return js.black_price(0.2, 100.0, 1.0, spot) - spot / 90 * js.black_price(
            0.2, 100.0, 1.0, 90**2 / spot
        )

    delta, gamma = barrier_greeks.delta_and_gamma(black, barrier_greeks.CONTRACTS["down-and-out call"])
    assert delta == pytest.approx(float(jax.grad(reflected)(100.0)), rel=0.02)
    assert gamma == pytest.approx(float(jax.hessian(reflected)(100.0)), abs=1.5e-3)


@pytest.mark.slow
def test_the_cliquet_matches_simulation():
    def payoff(paths):
        resets = np.asarray(paths.spot)[:, ::16]
        return np.clip(resets[:, 1:] / resets[:, :-1] - 1, cliquet.FLOOR, cliquet.CAP).sum(axis=1)

    simulated = js.monte_carlo(INDEX, payoff, 1.0, key=0, paths=50_000, steps=64)
    assert abs(cliquet.cliquet(INDEX) - simulated.mean) < 3.5 * simulated.standard_error < 1e-3


@pytest.mark.slow
def test_the_cliquet_has_the_carry_of_its_forward_curve():
    def forward(time):
        return 100 * np.exp(0.04 * time + 0.02 * time**2)

    def payoff(paths):
        resets = np.asarray(paths.spot)
        return np.clip(resets[:, 1:] / resets[:, :-1] - 1, cliquet.FLOOR, cliquet.CAP).sum(axis=1)

    simulated = js.monte_carlo(INDEX, payoff, 1.0, 0, 50_000, 64, forward, dates=cliquet.DATES)
    assert abs(cliquet.cliquet(INDEX, 1.0, forward) - simulated.mean) < 3.5 * simulated.standard_error < 1e-3
    assert cliquet.cliquet(INDEX, 1.0, forward) > cliquet.cliquet(INDEX) + 0.005


@pytest.mark.slow
@pytest.mark.parametrize(("growth", "worth"), [(0.1, 1.02 * np.exp(-0.05 / 4)), (-0.5, np.exp(-0.55))])
def test_without_volatility_the_autocallable_follows_the_forwards(growth, worth):
    rows = [{"maturity": t, "forward": np.exp(growth * t), "discount": np.exp(-0.05 * t)} for t in (0.5, 1.0)]
    still = js.rough_stein_stein(1e-6, 0.0, 0.0, 0.0, 0.0, 0.5)
    found = autocallable.autocallable(js.SavedFit(still, None, {"maturities": rows}), paths=100)
    assert found.mean == pytest.approx(worth, rel=1e-5)
