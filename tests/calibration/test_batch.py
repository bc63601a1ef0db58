import importlib.util
import io
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.calibration.test_calibrate import MATURITY, STRIKE, surface, vols
from tests.helpers import BP, CRUDE, ROOT, flat, padded, varied


@pytest.mark.slow
def test_ragged_surfaces_on_one_device_or_two_and_a_bad_one():
    truths = [varied(x0=x0) for x0 in (0.12, 0.15, 0.18, 0.21, 0.24)]
    surfaces = [
        js.Surface(
            MATURITY[: 4 - i % 2],
            STRIKE[: 4 - i % 2, i % 3 :],
            1.0,
            js.implied_vol(truth, STRIKE, MATURITY, **CRUDE)[: 4 - i % 2, i % 3 :],
        )
        for i, truth in enumerate(truths)
    ]
    bad = surfaces[0].replace(strike=-surfaces[0].strike)
    seen = []
    one = js.calibrate_batch(
        None, [bad, *surfaces], memory=5e6, devices=jax.devices()[:1], on_result=seen.append, **CRUDE
    )
    assert one[0].status == js.Status.INVALID and "strike" in one[0].reason and one[0].fit is None
    assert sorted(outcome.position for outcome in seen) == list(range(6))
    two = js.calibrate_batch(None, surfaces, memory=5e6, starts=3, **CRUDE)
    for truth, quoted, first, second in zip(truths, surfaces, one[1:], two, strict=True):
        assert first.status == second.status == js.Status.CONVERGED
        assert first.errors.shape == quoted.shape and np.abs(first.errors).max() < 0.01 * BP
        np.testing.assert_allclose(flat(first.fit.model), flat(truth), atol=1e-3)
        np.testing.assert_allclose(flat(second.fit.model), flat(first.fit.model), atol=1e-3)


@pytest.mark.slow
def test_a_further_start_rescues_a_hopeless_first_one():
    surface = js.Surface(MATURITY, STRIKE, 1.0, js.implied_vol(varied(), STRIKE, MATURITY, **CRUDE))
    start, options = varied(kappa=-50.0, theta=-1.0), {"max_iterations": 4, **CRUDE}
    one, two = (
        js.calibrate_batch(
            start, [surface] * 2, starts=starts, memory=5e6, devices=jax.devices()[:1], **options
        )[0]
        for starts in (1, 2)
    )
    assert two.fit.rmse < 1 * BP < one.fit.rmse / 10


def test_bad_settings_raise_instead_of_failing_each_surface():
    with pytest.raises(ValueError, match="kapa"):
        js.calibrate_batch(None, [js.Surface(1.0, 1.0, 1.0, 0.2)], fixed=["kapa"])
    assert list(js.calibrate_batch(None, [])) == []


@pytest.mark.slow
def test_prices_in_chunks():
    nus = np.linspace(0.1, 0.5, 7)
    got = js.price_batch(varied(nu=nus), STRIKE[2], 1.0, memory=2e6)
    np.testing.assert_allclose(
        got, [padded(js.price, varied(nu=nu), STRIKE[2], 1.0) for nu in nus], rtol=1e-11
    )
    with pytest.raises(ValueError, match="one length"):
        js.price_batch(varied(nu=nus, rho=[0.0, 0.1]), 1.0, 1.0)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fit_from_the_coarse_level_is_the_single_fit_whatever_else_is_in_the_batch():
    noise = 0.002 * np.random.default_rng(0).normal(size=(40, *STRIKE.shape))
    surfaces = [surface(vols(varied()) + each) for each in noise]
    forward, backward = (
        js.calibrate_batch(None, surfaces[::step], devices=jax.devices()[:1]) for step in (1, -1)
    )
    for first, second in zip(forward, backward[::-1], strict=True):
        assert first.status == js.Status.CONVERGED
        np.testing.assert_allclose(flat(first.fit.model), flat(second.fit.model), rtol=1e-9)
    for quotes, outcome in zip(surfaces[:5], forward, strict=False):
        assert outcome.fit.loss <= js.calibrate(js.initial_model(quotes), quotes).loss * (1 + 1e-7)


@pytest.mark.slow
def test_free_curves_of_different_lengths_with_jumps():
    quotes = js.implied_vol(varied().replace(jumps=js.Merton(0.3, -0.2, 0.2)), STRIKE, MATURITY, **CRUDE)
    surfaces = [surface(quotes, np.arange(4)[:, None] >= dead) for dead in (0, 1, 0)]
    outcomes = js.calibrate_batch(
        lambda s: js.initial_model(s, curve="free", jumps="merton"), surfaces, **CRUDE
    )
    assert [len(outcome.fit.model.curve.times) for outcome in outcomes] == [4, 3, 4]
    assert all(outcome.fit.rmse < 3 * BP for outcome in outcomes)


@pytest.mark.slow
@pytest.mark.skipif(
    not importlib.util.find_spec("jax_plugins"), reason="needs JAX's CUDA plugin: make gpu-model"
)
def test_the_pricer_compiles_for_an_h100_within_its_traffic():
    printed = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.gpu", "volatilities", "Jacobian", "--bits=64", "--jumps=none"],
        cwd=ROOT,
        text=True,
        env=os.environ | {"XLA_FLAGS": "", "JAXSTEIN_NATIVE": "1"},
    )
    table = pd.read_csv(io.StringIO(printed), skiprows=1, nrows=2)
    assert (table["MB moved a surface"] < [0.5, 2]).all() and (table["waits for the host"] == 0).all()
