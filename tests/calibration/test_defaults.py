"""What a fit does when it is given nothing but the quotes."""

import itertools

import numpy as np
import pytest

import jaxstein as js
from tests.helpers import BP, CRUDE, INDEX, shared

CLOSE = {"jumps": "hyperexponential", "clock": "free", "jump_rates": "free"}


def quoted(model, maturity, **pricer):
    maturity = np.array(maturity)[:, None]
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-1.5, 1.0, 8))
    return js.Surface(maturity, strike, 1.0, np.asarray(js.implied_vol(model, strike, maturity, **pricer)))


@pytest.mark.slow
def test_jumps_get_tails_unless_they_are_declined_and_every_fit_has_its_strip():
    crashing = INDEX.replace(jumps=js.Kou(0.02, 2.0, 0.1, 0.05))
    surface = quoted(crashing, [0.3, 0.6, 1.0, 2.0], **CRUDE)
    held, free = (
        js.calibrate(crashing, surface, targets=each, **CRUDE) for each in ([], [js.Tails(weight=0)])
    )
    [outcome] = js.calibrate_batch(crashing, [surface], starts=1, **CRUDE)
    assert free.rmse < 0.01 * BP and outcome.fit.loss == pytest.approx(float(held.loss), rel=1e-4)
    assert np.all(held.strip.variance_swap < 0.5 * free.strip.variance_swap)

    flat = js.Surface([[0.5], [1.0]], np.geomspace(0.3, 3.0, 8), 1.0, 0.2, np.ones(8))
    strip = js.calibrate(INDEX, flat, max_iterations=1, **CRUDE).strip
    np.testing.assert_allclose(strip.listed, 0.04, rtol=2e-3)


@pytest.mark.slow
def test_a_trend_over_a_few_weeks_does_not_go_on_for_years():
    """Its volatility rises from 15% to 18% in five weeks, and would be above 50% over three years."""
    surface = quoted(INDEX.replace(kappa=0.0, theta=0.4, nu=0.1, hurst=0.5), [0.02, 0.05, 0.1])
    held, free = (js.calibrate(js.initial_model(surface), surface, horizon=years) for years in (3.0, 0.0))
    assert js.implied_vol(free.model, 1.0, 3.0) > 0.5 and free.rmse < 0.1 * BP
    assert held.converged and js.implied_vol(held.model, 1.0, 3.0) < 0.26 and held.rmse < 15 * BP


@pytest.mark.slow
@pytest.mark.optimised
def test_the_first_weeks_of_a_real_surface_foretell_the_rest_within_a_half():
    file = shared("market/spx_surface_2023-02-15.csv")
    short, whole = js.read_quotes(file, max_days=35), js.read_quotes(file).table
    model = js.calibrate(js.initial_model(short.surface(), **CLOSE), short.surface()).model
    near = whole[np.abs(np.log(whole.strike / whole.forward)) < 0.03]
    ratios = js.implied_vol(model, near.strike, near.maturity, near.forward) / near.implied_vol.to_numpy()
    assert near.maturity.max() > 2.8 and ratios.min() > 1 / 1.5 and ratios.max() < 1.5


@pytest.mark.slow
@pytest.mark.optimised
def test_a_prior_steadies_the_roughness_at_little_cost():
    days = js.read_quotes(shared("market/spx_weeklies_2026.csv.gz")).split()[:20]

    def fit(day, **options):
        return js.calibrate(
            js.initial_model(day.surface(), **CLOSE), day.surface(), tolerance=1e-3, **options
        )

    alone = list(map(fit, days))
    pulled = list(
        itertools.accumulate(days[1:], lambda last, day: fit(day, prior=last.model), initial=alone[0])
    )
    (error, move), (pulled_error, pulled_move) = (
        (np.median([each.rmse for each in fits]), np.diff([each.model.kernel.hurst for each in fits]).std())
        for fits in (alone, pulled)
    )
    assert pulled_error < 1.3 * error and pulled_move < move / 2
