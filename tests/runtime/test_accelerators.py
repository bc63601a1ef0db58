"""What an accelerator is sent, and how much it computes. Without one, a CPU takes its path."""

from unittest import mock

import jax
import numpy as np
import pytest

import jaxstein as js
from jaxstein.runtime.devices import Machine
from tests.helpers import INDEX, assert_close, ravelled

MATURITY = np.array([[0.1], [0.5], [2.0]])
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-1.5, 1, 40))


@pytest.fixture
def uploads(monkeypatch):
    """The arrays that go up. The guard refuses any other way there."""
    sent, put = [], jax.device_put

    def counted(tree, *arguments, **keywords):
        sent.extend(np.copy(leaf) for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array))
        return put(tree, *arguments, **keywords)

    monkeypatch.setattr(Machine, "on_cpu", False)
    monkeypatch.setattr(jax, "device_put", counted)
    with jax.transfer_guard_host_to_device("disallow"):
        yield sent


@pytest.fixture
def as_accelerator(monkeypatch):
    monkeypatch.setattr(Machine, "on_cpu", False)


def test_one_option_takes_a_small_block_and_its_result_never_comes_down(uploads):
    with (
        jax.transfer_guard_device_to_host("disallow"),
        # The guard lets a CPU's arrays pass.
        mock.patch("jaxstein.engine.blocks._gather", side_effect=AssertionError),
    ):
        price, vol = js.price(INDEX, 1.1, 0.5), js.implied_vol(INDEX, 1.1, 0.5)
    assert max(array.size for array in uploads) <= 32 * 5 * 48 and len(uploads) <= 2 * 10
    assert isinstance(price, jax.Array) and price.shape == () and not price.committed
    with jax.transfer_guard("allow"):
        assert_close(price, js.black_price(vol, 1.1, 0.5), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("function", [js.price, js.implied_vol_error, js.greeks, js.density])
def test_a_direct_call_gives_what_a_traced_one_does(as_accelerator, function):
    """The strikes of a maturity take two rows, and the forward has an axis of its own."""
    model = INDEX.replace(curve=js.PiecewiseLinear([0.0, 0.3, 1.0], [0.15, 0.2, 0.25]))
    arguments = np.tile(STRIKE, 2), MATURITY, np.array([1.0, 1.01])[:, None, None]
    found, expected = function(model, *arguments), jax.jit(function)(model, *arguments)
    assert jax.tree.map(np.shape, found) == jax.tree.map(np.shape, expected)
    assert_close(ravelled(found), ravelled(expected), rtol=1e-7, atol=1e-9)


def test_a_batch_of_prices_sends_its_strikes_once(uploads):
    models = jax.tree.map(lambda leaf: leaf * np.linspace(0.9, 1.1, 1000), INDEX)
    with mock.patch("jaxstein.runtime.devices._ACCELERATOR_BLOCKS", (32,)):
        prices = js.price_batch(models, STRIKE, MATURITY, devices=jax.devices()[:1])
        last = js.price(jax.tree.map(lambda leaf: leaf[-1], models), STRIKE, MATURITY)
    assert_close(prices[-1], last, rtol=0, atol=1e-13)
    # One layout serves all whole chunks.
    assert sum(np.sum(array == STRIKE[0, 0]) for array in uploads) < 1000 / 5


@pytest.mark.slow
def test_a_batch_of_fits_sends_each_quote_once(uploads):
    vols = [js.implied_vol(INDEX.replace(x0=x0), STRIKE, MATURITY) for x0 in np.linspace(0.12, 0.2, 30)]
    surfaces = [js.Surface(MATURITY, STRIKE, 1.0, np.asarray(each)) for each in vols]
    outcomes = js.calibrate_batch(None, surfaces, starts=1, devices=jax.devices()[:1])
    assert all(outcome.fit.converged and outcome.fit.rmse < 1e-5 for outcome in outcomes)
    assert min(outcome.fit.iterations for outcome in outcomes) > 4
    for surface in surfaces:
        assert sum(np.any(array == surface.implied_vol[1, 7]) for array in uploads) == 1
