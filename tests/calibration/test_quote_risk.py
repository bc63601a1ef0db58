"""The risk to each quote, against bumping it and fitting again."""

import jax
import numpy as np
import pytest

import jaxstein as js
from examples.quote_risk import MATURITY, QUOTES, START, STRIKE

pytestmark = pytest.mark.slow
SURFACE = js.Surface(MATURITY, STRIKE, 1.0, QUOTES)
OPTIONS = {
    "fixed": ("kappa",),
    "bounds": {"hurst": (0.05, 0.2)},
    "prior": START,
    "prior_weight": 1e-4,
    "targets": [js.VarianceSwaps([0.7], [0.05])],
    "tolerance": 1e-13,
}


def value(model):
    return js.price(model, np.array([0.9, 1.1]), 0.75)


def test_it_takes_in_the_targets_the_prior_and_the_bounds():
    risk = js.quote_risk(value, js.calibrate(START, SURFACE, **OPTIONS), SURFACE)
    for index in (0, 0), (2, 3), (3, 1):
        bump = np.zeros(QUOTES.shape)
        bump[index] = 5e-4
        up, down = (
            value(js.calibrate(START, SURFACE.replace(implied_vol=QUOTES + each), **OPTIONS).model)
            for each in (bump, -bump)
        )
        np.testing.assert_allclose(risk[:, *index], (up - down) / 1e-3, atol=2e-3 * np.abs(risk).max())


def test_other_quotes_than_the_fits_are_refused():
    with pytest.raises(ValueError, match="give the quotes"):
        js.quote_risk(
            value, js.calibrate(START, SURFACE, **OPTIONS), SURFACE.replace(implied_vol=QUOTES + 0.01)
        )


def test_the_tails_add_the_same_loss_however_a_long_smile_is_split_into_rows():
    model = START.replace(jumps=js.Kou(down_rate=0.2, down_size=0.5, up_rate=0.1, up_size=0.05))
    strike = np.linspace(0.6, 1.2, 150)
    surface = js.Surface(0.5, strike, 1.0, js.implied_vol(model, strike, 0.5))
    options = {"fixed": ("kernel", "kappa", "theta", "jumps"), "targets": [js.Tails()]}
    traced = jax.jit(lambda start: js.calibrate(start, surface, **options).loss)(model)
    assert js.calibrate(model, surface, **options).loss == pytest.approx(float(traced), rel=1e-6)
