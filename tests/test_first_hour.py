"""The everyday steps around a price."""

import json

import jax
import matplotlib
import numpy as np
import pytest

import jaxstein as js
from tests.helpers import CRUDE, INDEX, ROOT


def test_forward_and_discount_broadcast_and_refuse_percent():
    forward, discount = js.forward_and_discount([[100.0], [50.0]], 0.05, [0.0, 2.0], 0.02)
    np.testing.assert_allclose(forward, [[100, 100 * np.exp(0.06)], [50, 50 * np.exp(0.06)]])
    np.testing.assert_allclose(discount, [[1, np.exp(-0.1)]] * 2)
    with pytest.raises(ValueError, match="rate must be"):
        js.forward_and_discount(100, 5, 1)
    assert np.isnan(jax.jit(js.forward_and_discount)(100.0, 0.05, -1.0)).all()


def test_with_a_spot_the_paths_are_the_spots():
    flat, forward = js.rough_stein_stein(0.2, 0.0, 0.0, 0.0, 0.0, 0.5), 100 * np.exp(0.05)
    of_forward, of_spot = (js.simulate(flat, 1.0, 0, 2, 2, forward, spot) for spot in (None, 100.0))
    np.testing.assert_allclose(
        of_spot.spot, np.asarray(of_forward.spot) * np.exp(-0.05 * np.array([1, 0.5, 0]))
    )
    assert of_spot.spot[0, 0] == pytest.approx(100) == js.simulate(flat, 1.0, 0, 2, 2, spot=100.0).spot[0, 0]


def test_a_loaded_fit_has_its_forwards_and_a_model_alone_has_none(tmp_path, caplog):
    path = ROOT / "tests/cli/fit_format_1.json"
    saved, rows = js.load_fit(path), json.loads(path.read_text())["maturities"]
    middle = (rows[2]["maturity"] + rows[3]["maturity"]) / 2
    assert saved.model == js.load_model(path) and saved.quote_date == "2025-01-06"
    assert (
        saved.forward(middle) == pytest.approx((rows[2]["forward"] * rows[3]["forward"]) ** 0.5)
        and not caplog.text
    )
    saved.forward(30.0)
    assert saved.discount(1.0) == 1 and "far beyond" in caplog.text and "no discount factors" in caplog.text
    js.save_model(INDEX, tmp_path / "model.json")
    with pytest.raises(ValueError, match="a model alone"):
        js.load_fit(tmp_path / "model.json").forward(1.0)


def test_plot_fit_draws_the_models_smiles_and_leaves_matplotlib_alone():
    maturity, strike, before = (
        np.array([[0.5], [1.0]]),
        np.array([0.9, 1.0, 1.1]),
        dict(matplotlib.rcParams.items()),
    )
    figure = js.plot_fit(INDEX, js.Surface(maturity, strike, 1.0, 0.2), **CRUDE)
    [line] = [line for line in figure.axes[1].lines if line.get_label() == "model"]
    np.testing.assert_allclose(line.get_ydata(), 100 * js.implied_vol(INDEX, strike, 1.0, **CRUDE))
    assert figure._repr_png_().startswith(b"\x89PNG") and dict(matplotlib.rcParams.items()) == before
