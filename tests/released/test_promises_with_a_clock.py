"""What users wrote and stored with commit e20ee3c, which made everything in `format_3`. Never regenerate it."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.released import program_with_a_clock as program
from tests.released.pickles import unpickled

STORED = Path(__file__).parent / "format_3"
EXPECTED = json.loads((STORED / "program.json").read_text())
# The default pricer may improve within its error.
BY_THE_DEFAULT_PRICER = ("default", "second derivative", "forward start", "variance swap", "vix")


def pickled():
    return unpickled(STORED / "objects.pickle")


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_a_users_program_gives_the_same_numbers():
    for name, got in program.numbers().items():
        tolerance = 1e-6 if name in BY_THE_DEFAULT_PRICER else 1e-10
        np.testing.assert_allclose(got, EXPECTED[name], rtol=0, atol=tolerance, err_msg=name)


def test_pickles_open():
    stored = pickled()
    assert {name: stored[name] for name in program.objects()} == program.objects()
    assert [outcome.errors.shape for outcome in stored["outcomes"]] == [(4, 8), (4, 8)]


@pytest.mark.usefixtures("usual_promotion")
def test_pickled_operators_give_the_transform_that_new_ones_do():
    u, w = 0.5 + 1j * jnp.array([0.5, 4.0, 15.0]), jnp.zeros(3, complex)
    old, new = pickled()["operators"], js.Legendre(12).operators(program.PLAIN, 1.0)
    got, expected = (js.Pivots().log_transform(operators, 1.0, u, w) for operators in (old, new))
    np.testing.assert_allclose(got, expected, rtol=1e-10)


def test_a_saved_fit_and_a_saved_model_open_whole():
    stored = json.loads((STORED / "fit.json").read_text())["model"]
    got = {key: value.tolist() for key, value in js.parameters(js.load_model(STORED / "fit.json")).items()}
    got["jump_times"], got["clock_times"] = got.pop("jumps.times"), got.pop("clock.times")
    assert got == {key: value for key, value in stored.items() if not isinstance(value, str)}
    assert js.load_model(STORED / "model.json") == program.MODEL


@pytest.mark.slow
def test_a_history_of_the_preset_grows_and_keeps_its_fits(command, tmp_path):
    out = shutil.copytree(STORED / "batch", tmp_path / "batch")
    finished = (out / "fits.jsonl").read_text().splitlines()
    quotes = STORED.parent / "format_1/history.csv"
    status, _, err = command("calibrate", quotes, "--preset", "close", "--out", out)
    lines = (out / "fits.jsonl").read_text().splitlines()
    assert status == 0 and "2 of 5" in err and lines[:2] == finished and len(lines) == 5
    got, expected = pd.read_csv(out / "fits.csv"), pd.read_csv(STORED / "finished_batch.csv")
    assert set(expected) <= set(got) and got.quote_date.equals(expected.quote_date)
    # The stored fits are the same. A new one stops within the preset's tolerance, and is no further off than it was.
    np.testing.assert_allclose(got.rmse_bp[:2], expected.rmse_bp[:2], rtol=1e-12)
    assert (got.rmse_bp / expected.rmse_bp).between(1 - 1e-3, 1 + 1e-4).all()


@pytest.mark.slow
def test_a_librarys_journal_gives_back_its_outcomes_and_grows(tmp_path):
    journal, fresh = shutil.copytree(STORED / "journal", tmp_path / "journal"), []
    outcomes = program.history(np.array(EXPECTED["quotes"]), journal, on_result=fresh.append)
    assert [outcome.position for outcome in fresh] == [2] and outcomes[2].fit.converged
    for got, expected in zip(outcomes[:2], pickled()["outcomes"], strict=True):
        assert got.fit == expected.fit and got.status == expected.status
        np.testing.assert_array_equal(got.errors, expected.errors)
    assert js.load_model(journal, program.DATES[0]) == outcomes[0].fit.model
