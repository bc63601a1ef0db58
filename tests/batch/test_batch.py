import jax
import numpy as np
import pytest

import jaxstein as js
from tests.calibration.test_calibrate import MATURITY, STRIKE
from tests.helpers import BP, CRUDE, flat, padded, varied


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
    assert js.calibrate_batch(None, []) == []


def test_prices_in_chunks():
    nus = np.linspace(0.1, 0.5, 7)
    got = js.price_batch(varied(nu=nus), STRIKE[2], 1.0, memory=2e6)
    np.testing.assert_allclose(
        got, [padded(js.price, varied(nu=nu), STRIKE[2], 1.0) for nu in nus], rtol=1e-11
    )
    with pytest.raises(ValueError, match="one length"):
        js.price_batch(varied(nu=nus, rho=[0.0, 0.1]), 1.0, 1.0)
