"""Surfaces of many shapes, in the few that programs have."""

import functools

import jax
import numpy as np
import pytest

import jaxstein as js
from jaxstein.runtime import devices
from tests.helpers import BP, CRUDE, INDEX, NO_TAILS, no_compiling, shared

pytestmark = pytest.mark.slow

TRUTH = INDEX.replace(jumps=js.Kou(0.05, 0.6, 0.1, 0.1))
START = functools.partial(js.initial_model, curve="free", jumps="kou")
OPTIONS = {"roughness": 1e-6, "fixed": ("kappa", "up_size"), "targets": NO_TAILS}


def ragged(seed, expiries, most_strikes=30, **settings):
    random = np.random.default_rng(seed)
    maturity = np.repeat(np.geomspace(0.3, 2.0, expiries), random.integers(6, most_strikes, expiries))
    strike = np.exp(0.2 * np.sqrt(maturity) * random.uniform(-2, 1.2, len(maturity)))
    vols = np.asarray(js.implied_vol(TRUTH, strike, maturity, **settings)) + 5e-4 * random.normal(
        size=len(strike)
    )
    return js.Surface(maturity, strike, 1.0, vols, random.uniform(0.5, 2.0, len(strike)))


def fits(surfaces, **options):
    return js.calibrate_batch(START, surfaces, devices=jax.devices()[:1], **OPTIONS | options)


@pytest.mark.on_cpu
def test_forty_shapes_compile_nothing_more_and_no_fit_depends_on_the_others():
    surfaces = [ragged(seed, 2 + seed % 13, 8 + 3 * seed) for seed in range(40)]
    [alone] = fits([surfaces[7]], max_iterations=20)
    with no_compiling():
        together = fits(surfaces, max_iterations=20)
        single = js.calibrate(START(surfaces[20]), surfaces[20], **OPTIONS)
    assert together[7].fit == alone.fit and np.array_equal(together[7].errors, alone.errors)
    assert single.converged and single.rmse < 6 * BP
    for surface, outcome in zip(surfaces, together, strict=True):
        assert len(outcome.fit.model.curve.times) == len(np.unique(surface.maturity))
        np.testing.assert_allclose(
            outcome.errors, js.vol_errors(outcome.fit.model, surface), rtol=0, atol=1e-12
        )
        assert outcome.fit.max_error == pytest.approx(np.abs(outcome.errors).max(), abs=1e-12)


@pytest.mark.parametrize("form", ["cpu", "accelerator"])
def test_a_surface_of_many_blocks_gets_the_pure_functions_fit(form, monkeypatch):
    if form == "accelerator":
        monkeypatch.setattr(devices.Machine, "on_cpu", False)
    surface = ragged(0, 80, 200, **CRUDE)
    options = OPTIONS | CRUDE | {"robust": 0.002, "prior": START(surface), "prior_weight": 1e-8}
    direct = js.calibrate(START(surface), surface, **options)
    assert direct.converged
    for ours, theirs in zip(*map(jax.tree.leaves, (direct, pure_fit())), strict=True):
        np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol=1e-6, atol=1e-9)


@functools.cache
def pure_fit():
    surface = ragged(0, 80, 200, **CRUDE)
    options = OPTIONS | CRUDE | {"robust": 0.002, "prior": START(surface), "prior_weight": 1e-8}
    return jax.jit(lambda start: js.calibrate(start, surface, **options))(START(surface))


def test_small_frequent_jumps_converge():
    """These dates fix a rate times its squared size far better than either."""
    quotes = js.read_quotes(shared("market/dax_surfaces_2006-2011.csv")).split()
    dates = "2006-12-21", "2007-09-24", "2009-07-21", "2010-09-08", "2010-09-22", "2010-10-06"
    surfaces = [part.surface() for part in quotes if str(part.table.quote_date.iloc[0])[:10] in dates]
    outcomes = js.calibrate_batch(
        functools.partial(js.initial_model, jumps="kou"), surfaces, devices=jax.devices()[:1]
    )
    assert [outcome.status for outcome in outcomes] == [js.Status.CONVERGED] * 6
