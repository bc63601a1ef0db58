"""What users wrote and stored with commit 69573ab, which made everything in `format_4`. Never regenerate it."""

import io
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.released import program_with_an_overlay as program

STORED = Path(__file__).parent / "format_4"
EXPECTED = json.loads((STORED / "program.json").read_text())
HISTORY = STORED.parent / "format_1/history.csv"


def pickled():
    return pickle.loads((STORED / "objects.pickle").read_bytes())


@pytest.mark.slow
def test_a_users_program_gives_the_same_numbers():
    for name, got in program.numbers().items():
        np.testing.assert_allclose(got, EXPECTED[name], rtol=0, atol=1e-6, err_msg=name)


def test_pickles_open():
    stored = pickled()
    assert {name: stored[name] for name in program.objects()} == program.objects()
    assert stored["surface"].ask_vol == 0.21 and stored["saved fit"].quote_date == "2025-01-15"
    assert stored["quotes"].tails() == js.read_quotes(STORED.parent / "format_1/quotes.csv").tails()
    fit = stored["outcomes"][0].fit
    assert fit.targets[0] == program.SWAPS and fit.settings.prior == program.MODEL
    np.testing.assert_allclose(fit.strip.maturity, program.MATURITY[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drift", "free"])
def test_a_model_that_was_stored_rolled_keeps_its_prices(name, tmp_path):
    js.save_model(saved := js.load_model(STORED / f"rolled_{name}.json"), tmp_path / "again.json")
    assert js.load_model(tmp_path / "again.json") == saved == pickled()["rolled"][name]
    np.testing.assert_allclose(program.smiles(saved), EXPECTED[f"rolled {name}"], rtol=0, atol=1e-6)


@pytest.mark.slow
def test_a_pickled_conditional_model_keeps_its_prices():
    found = program.smiles(pickled()["conditional"])
    np.testing.assert_allclose(found, EXPECTED["conditional"], rtol=0, atol=1e-6)


@pytest.mark.slow
def test_a_fit_with_an_overlay_gives_the_same_prices_and_still_has_its_risk(command, tmp_path):
    status, out, _ = command("price", STORED / "fit", "--strike", 90, 100, 110, "--maturity", 0.5)
    assert status == 0
    found, expected = pd.read_csv(io.StringIO(out)), pd.read_csv(STORED / "prices.csv")
    pd.testing.assert_frame_equal(found, expected, rtol=0, atol=1e-5)
    (tmp_path / "book.csv").write_text("strike,maturity,quantity\n100,0.5,1\n")
    risk = json.loads(command("risk", STORED / "fit", tmp_path / "book.csv", "--json", "--days", 0)[1])
    assert sum(row["vega"] for row in risk["vega_by_expiry"]) == pytest.approx(risk["vega"], rel=0.1)


@pytest.mark.slow
def test_a_history_of_the_preset_with_targets_grows_and_keeps_its_fits(command, tmp_path):
    out = shutil.copytree(STORED / "batch", tmp_path / "batch")
    finished = (out / "fits.jsonl").read_text().splitlines()
    flags = "--preset", "close", "--variance-swaps", STORED / "swaps.csv"
    status, _, err = command("calibrate", HISTORY, *flags, "--out", out)
    lines = (out / "fits.jsonl").read_text().splitlines()
    assert status == 0 and "2 of 5" in err and lines[:2] == finished and len(lines) == 5
    got, expected = pd.read_csv(out / "fits.csv"), pd.read_csv(STORED / "finished_batch.csv")
    assert set(expected) <= set(got) and got.quote_date.equals(expected.quote_date)
    # The preset stops once a step promises a thousandth of the loss.
    np.testing.assert_allclose(got.rmse_bp, expected.rmse_bp, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("with_prior", ["--config", "format_2/batch.toml", "--prior", "format_2/fit.json"]),
        ("shared_batch", ["--config", "format_1/batch.toml"]),
    ],
)
def test_other_histories_resume_with_nothing_refitted(command, tmp_path, monkeypatch, name, flags):
    """The first has defaults that have since changed, and two processes wrote the second."""
    monkeypatch.chdir(STORED.parent)
    out = shutil.copytree(STORED / name, tmp_path / name)
    before = [js.load_model(out, date) for date in ("2025-01-13", "2025-01-14")]
    status, _, err = command("calibrate", HISTORY, *flags, "--out", out)
    assert status == 0 and "2 of 5" in err and len(pd.read_csv(out / "fits.csv")) == 5
    assert [js.load_model(out, date) for date in ("2025-01-13", "2025-01-14")] == before


@pytest.mark.slow
def test_a_librarys_journal_gives_back_its_outcomes_and_grows(tmp_path):
    journal, fresh = shutil.copytree(STORED / "journal", tmp_path / "journal"), []
    outcomes = program.history(np.array(EXPECTED["quotes"]), journal, on_result=fresh.append)
    assert [outcome.position for outcome in fresh] == [2] and outcomes[2].fit.converged
    for got, expected in zip(outcomes[:2], pickled()["outcomes"], strict=True):
        assert got.fit.model == expected.fit.model and got.fit.loss == expected.fit.loss
        np.testing.assert_array_equal(got.errors, expected.errors)
    assert js.load_model(journal, program.DATES[0]) == outcomes[0].fit.model
