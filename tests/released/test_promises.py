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
from jaxstein.store import earlier
from tests.released import program
from tests.released.pickles import unpickled

STORED = Path(__file__).parent / "format_1"


@pytest.mark.slow
def test_a_users_program_gives_the_same_numbers():
    expected = json.loads((STORED / "program.json").read_text())
    for name, got in program.numbers()[0].items():
        # The default pricer may improve within its error, and a fit may stop elsewhere within its tolerance.
        tolerance = {"puts": 1e-5, "fit": 1e-4}.get(name, 1e-11)
        np.testing.assert_allclose(got, expected[name], rtol=0, atol=tolerance, err_msg=name)


def test_pickles_open():
    stored = unpickled(STORED / "objects.pickle")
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


@pytest.mark.parametrize(
    "stored", sorted(STORED.parent.glob("format_*/objects.pickle")), ids=lambda path: path.parent.name
)
def test_models_surfaces_and_fits_need_no_special_unpickler(stored):
    moved = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            try:
                return super().find_class(module, name)
            except (ImportError, AttributeError):
                moved.add(name)
                return getattr(js, name, None) or getattr(earlier, name)

    Noting(io.BytesIO(stored.read_bytes())).load()
    parts = js.SteinStein, js.Kernel, js.Curve, js.Jumps, js.Clock, js.Overlay, js.Surface, js.Fit, js.Status
    assert not [name for name in moved if issubclass(getattr(js, name, object), parts)]
