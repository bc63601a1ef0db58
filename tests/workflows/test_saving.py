import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from examples.custom_kernel import FadingVolOfVol
from jaxstein.store.formats import FORMAT
from jaxstein.workflows.config_keys import method_table, pricer
from tests.helpers import CRUDE, INDEX, varied
from tests.released.test_promises import STORED

MODELS = [
    varied(nu=1 / 3),
    INDEX.replace(jumps=js.Merton(0.1, -0.2, 0.3)),
    INDEX.replace(
        kernel=js.Exponentials([1.0, 0.1], [0.5, 9.0]), curve=js.PiecewiseLinear([0, 1], [0.1, 0.2])
    ),
]


@pytest.mark.parametrize("model", MODELS, ids=["drift", "jumps", "free"])
def test_a_saved_model_loads_equal(model, tmp_path):
    js.save_model(model, tmp_path / "new/model.json")
    assert js.load_model(str(tmp_path / "new/model.json")) == model
    assert json.loads((tmp_path / "new/model.json").read_text())["format"] == FORMAT


def test_the_command_prices_a_saved_model(command, tmp_path):
    js.save_model(js.load_model(STORED / "fit.json"), tmp_path / "model")
    flags = "--strike", 90, 100, 110, "--maturity", 0.5, "--forward", 100
    assert command("price", tmp_path / "model", *flags) == command("price", STORED / "fit.json", *flags)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (INDEX.replace(kernel=FadingVolOfVol(0.2, 1.0)), "FadingVolOfVol"),
        (varied(nu=[0.1, 0.2]), "nu has shape"),
        (jax.tree.map(lambda x: 2 * x, INDEX), "rho"),
    ],
    ids=["custom", "stacked", "invalid"],
)
def test_a_model_that_would_not_load_is_not_saved(model, message, tmp_path):
    (tmp_path / "model.json").write_text("earlier")
    with pytest.raises(ValueError, match=message):
        js.save_model(model, tmp_path / "model.json")
    assert (tmp_path / "model.json").read_text() == "earlier"


def test_method_tables_invert():
    for settings in (tuple(CRUDE.values()), (js.Trace(9), js.Midpoint()), (js.Determinant(), js.Midpoint())):
        assert pricer(method_table(*settings)) == settings
    assert method_table(js.Determinant(), js.Midpoint(3)) is None


@pytest.mark.slow
def test_the_library_writes_what_the_command_does(command, tmp_path):
    quotes, config = js.read_quotes(STORED / "history.csv"), STORED / "batch.toml"
    records = js.calibrate_quotes(quotes, config, tmp_path / "batch", memory=2**20)
    expected = pd.read_csv(STORED / "finished_batch.csv")
    for name in ("rmse_bp", "pricing_error_bp"):
        np.testing.assert_allclose([record[name] for record in records], expected[name], rtol=1e-3)
    status, out, err = command(
        "calibrate", STORED / "history.csv", "--config", config, "--out", tmp_path / "batch", "--json"
    )
    assert status == 0 and "5 of 5" in err and list(map(json.loads, out.splitlines())) == records

    first, second, *_ = quotes.split()
    settings = pricer(records[0]["method"])
    [outcome] = js.calibrate_batch(
        None, [first.surface()], memory=2**20, method=settings[0], quadrature=settings[1]
    )
    saved = js.save_fit(outcome.fit, first, tmp_path / "one", *settings)
    assert js.load_model(tmp_path / "one/fit.json") == outcome.fit.model and saved.keys() == records[0].keys()
    assert saved["pricing_error_bp"] == pytest.approx(records[0]["pricing_error_bp"], rel=1e-3)
    assert js.pricing_error(outcome.fit.model, first.surface(), *settings) == pytest.approx(
        saved["pricing_error_bp"] / 1e4
    )
    assert "Smiles" in (tmp_path / "one/report.html").read_text()
    with pytest.raises(ValueError, match="on these quotes"):
        js.save_fit(outcome.fit, second, tmp_path / "one", *settings)
