"""The robust loss, the prior, and the automatic starts of every kind of model."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxstein as js
from tests.calibration.test_calibrate import MATURITY, STRIKE, surface, vols
from tests.helpers import BP, CRUDE, INDEX, NO_TAILS, flat, varied

KOU = js.Kou(0.05, 0.6, 0.1, 0.1)


def crude_vols(model):
    return np.array(js.implied_vol(model, STRIKE, MATURITY, **CRUDE))


@pytest.mark.slow
def test_a_robust_fit_with_a_prior_minimises_its_stated_loss():
    quotes, prior = crude_vols(INDEX), varied(kappa=-1.5, hurst=0.25, theta=0.05)
    quotes[2, 1] += 0.05

    def fitted(weight):
        return js.calibrate(prior, surface(quotes), robust=0.002, prior=prior, prior_weight=weight, **CRUDE)

    def residuals(x):
        errors = (crude_vols(jax.tree.structure(INDEX).unflatten(x)) - quotes).ravel()
        cauchy = np.sign(errors) * 0.002 * np.sqrt(np.log1p((errors / 0.002) ** 2) / 32)
        return np.append(cauchy, 1e-3 * (x - flat(prior)) / np.maximum(abs(flat(prior)), 0.1))

    fit = fitted(1e-6)
    other = least_squares(residuals, flat(fit.model), xtol=1e-12)
    assert fit.converged and fit.loss == pytest.approx(2 * other.cost, rel=1e-6)
    np.testing.assert_allclose(flat(fitted(1e3).model), flat(prior), rtol=1e-5)
    # The stale quote is 500 bp off, and moves no other by a basis point.
    assert np.abs(crude_vols(fitted(0.0).model) - crude_vols(INDEX)).max() < 1 * BP


def test_a_prior_with_other_knots_is_read_at_the_models():
    from jaxstein.calibration.targets.prior import aligned

    model, prior = (INDEX.replace(curve=js.PiecewiseLinear(t, [0.1, 0.3])) for t in ([0.5, 3.0], [0.0, 1.0]))
    np.testing.assert_allclose(aligned(prior, model).curve.values, [0.2, 0.3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"robust": 50}, "decimal volatility"),
        ({"prior": INDEX.replace(jumps=KOU)}, "jumps is Kou, but the model's is None"),
        ({"prior": INDEX, "prior_weight": -1}, "prior_weight"),
    ],
)
def test_invalid_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        js.calibrate(INDEX, surface(np.full(STRIKE.shape, 0.2)), **options)


@pytest.mark.parametrize("expiries", [1, 2, 3, 20, 21, 50])
def test_every_kind_of_model_has_a_start(expiries):
    maturity = np.geomspace(0.01, 5.0, expiries)[:, None]
    quotes = js.Surface(maturity, [0.9, 1.0, 1.1], 1.0, [0.25, 0.2, 0.18])
    kinds = ("fractional", "gamma", "shifted", "exponentials"), ("drift", "free"), (None, "kou", "merton")
    for kernel, curve, jumps in itertools.product(*kinds):
        start = js.initial_model(quotes, kernel, curve, jumps)
        assert type(start.jumps).__name__.lower() == (jumps or "nonetype")
        assert 0.1 < js.parameters(start).get("x0", 0.15) < 0.25
    assert len(start.curve.times) == min(expiries, 20) and start.curve.times[-1] == 5.0 * (expiries > 1)
    with pytest.raises(ValueError, match="jumps must be one of"):
        js.initial_model(quotes, jumps="bates")


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["fractional", "gamma", "shifted", "exponentials"])
def test_a_surface_with_jumps_is_fitted_from_the_automatic_start(kernel):
    law = "merton" if kernel == "gamma" else "kou"
    quotes = surface(vols(INDEX.replace(jumps=js.Merton(0.05, -0.5, 0.4) if law == "merton" else KOU)))
    fit = js.calibrate(js.initial_model(quotes, kernel, jumps=law), quotes, targets=NO_TAILS)
    assert fit.rmse < (0.05 if kernel in ("fractional", "gamma") else 3) * BP


@pytest.mark.slow
def test_a_fit_with_jumps_is_differentiable_in_the_quotes():
    quotes = crude_vols(INDEX.replace(jumps=KOU)) + 5e-4 * np.cos(np.arange(32)).reshape(4, 8)

    @jax.jit
    @jax.value_and_grad
    def rate(quotes):
        fixed = ("kernel", "kappa", "up_size", "up_rate")
        fit = js.calibrate(
            INDEX.replace(jumps=KOU), surface(quotes), fixed, robust=0.002, tolerance=1e-12, **CRUDE
        )
        return fit.model.jumps.down_rate

    bump = 2e-5 * np.random.default_rng(0).normal(size=quotes.shape)
    expected = float(rate(quotes + bump)[0] - rate(quotes - bump)[0]) / 2
    assert np.sum(rate(quotes)[1] * bump) == pytest.approx(expected, rel=0.01)
