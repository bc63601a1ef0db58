"""What users wrote and stored with commit 17e1e01, which made everything in `format_1`. Never regenerate it."""

import io
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.released import program

STORED = Path(__file__).parent / "format_1"


@pytest.mark.slow
def test_a_users_program_gives_the_same_numbers():
    expected = json.loads((STORED / "program.json").read_text())
    for name, got in program.numbers()[0].items():
        # The default pricer may improve within its error, and a fit may stop elsewhere within its tolerance.
        tolerance = {"puts": 1e-5, "fit": 1e-4}.get(name, 1e-11)
        np.testing.assert_allclose(got, expected[name], rtol=0, atol=tolerance, err_msg=name)


def test_pickles_open():
    stored = pickle.loads((STORED / "objects.pickle").read_bytes())
    assert {name: stored[name] for name in program.objects()} == program.objects()
    assert isinstance(stored["outcome"], js.Outcome) and stored["outcome"].fit == stored["fit"]
    assert stored["fit"].converged and stored["fit"].model.replace(nu=0.1).kappa == -1.2


@pytest.mark.parametrize("name", ["fit.json", "free_curve_fit.json"])
def test_a_saved_fit_opens_whole(name):
    stored = json.loads((STORED / name).read_text())["model"]
    got = {key: value.tolist() for key, value in js.parameters(js.load_model(STORED / name)).items()}
    assert got == {key: value for key, value in stored.items() if key not in ("kernel", "curve")}


def test_a_saved_fit_prices_as_it_did(command):
    status, out, _ = command("price", STORED / "fit.json", "--strike", 90, 100, 110, "--maturity", 0.5)
    expected = pd.read_csv(STORED / "prices.csv")
    assert status == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("config", sorted(STORED.glob("*.toml")), ids=lambda path: path.name)
def test_a_config_is_accepted(command, config):
    status, out, _ = command("quotes", STORED / "quotes.csv", "--config", config)
    assert status == 0 and len(out.splitlines()) > 60


def test_a_half_finished_batch_resumes_and_keeps_its_fits(command, tmp_path):
    out = shutil.copytree(STORED / "batch", tmp_path / "batch")
    finished = (out / "fits.jsonl").read_text().splitlines()[:2]
    status, _, err = command(
        "calibrate", STORED / "history.csv", "--config", STORED / "batch.toml", "--out", out, "--memory", 1
    )
    lines = (out / "fits.jsonl").read_text().splitlines()
    assert status == 0 and "2 of 5" in err and lines[:2] == finished and len(lines) == 5
    got, expected = pd.read_csv(out / "fits.csv"), pd.read_csv(STORED / "finished_batch.csv")
    assert set(expected) <= set(got) and got.quote_date.equals(expected.quote_date)
    np.testing.assert_allclose(got.rmse_bp, expected.rmse_bp, rtol=1e-6)


def test_a_subclass_of_the_model_takes_its_own_field_after_rho():
    class Labelled(js.SteinStein):
        label: float

    model = Labelled(js.Fractional(0.3), js.Drift(0.1, 0.1), -1.0, 0.2, -0.7, 5.0)
    assert model.label == 5 and model.jumps is None and model.replace(jumps=js.Merton(1, 0, 0.1)).label == 5


def test_every_exported_name_unpickles_from_the_module_that_a_release_had_it_in():
    releases = json.loads((Path(__file__).parent / "exported_paths.json").read_text())
    for module, name in {tuple(path.rsplit(".", 1)) for paths in releases.values() for path in paths}:
        assert pickle.loads(f"c{module}\n{name}\n.".encode()) is getattr(
            js if name in js.__all__ else js.crossings, name
        )
