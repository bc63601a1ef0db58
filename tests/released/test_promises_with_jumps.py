"""What users wrote and stored with commit 342d0a2, which made everything in `format_2`. Never regenerate it."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.released import program_with_jumps as program
from tests.released.pickles import unpickled

STORED = Path(__file__).parent / "format_2"
EXPECTED = json.loads((STORED / "program.json").read_text())


def pickled():
    return unpickled(STORED / "objects.pickle")


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_a_users_program_gives_the_same_numbers():
    for name, got in program.numbers()[0].items():
        # The default pricer may improve within its error, and a fit may stop elsewhere within its tolerance.
        tolerance = {"default": 1e-6, "fit": 1e-4, "own fit": 1e-4}.get(name, 1e-10)
        # Two options' vega and decay follow the released fields.
        got = got[:-4] if name == "greeks" else got
        np.testing.assert_allclose(got, EXPECTED[name], rtol=0, atol=tolerance, err_msg=name)


def test_pickles_open():
    stored = pickled()
    assert {name: stored[name] for name in program.objects()} == program.objects()
    assert stored["fit"].converged and stored["fit"].rmse == EXPECTED["fit"][-2]
    assert isinstance(stored["own fit"].model.jumps, program.OneSize)
    assert stored["greeks"].price.tolist() == EXPECTED["greeks"][:2]
    assert [outcome.errors.shape for outcome in stored["outcomes"]] == [(4, 8), (3, 7)]
    assert stored["quotes"].surface() == js.read_quotes(STORED.parent / "format_1/quotes.csv").surface()


def test_a_pickled_subclass_opens_but_is_never_priced_as_its_parent():
    model = pickled()["subclass"]
    assert model.shift == 0.05
    for use in (
        lambda: js.price(model, 1.0, 1.0),
        lambda: js.simulate(model, 1.0, 0, 2),
        lambda: model.replace(nu=0.1),
    ):
        with pytest.raises(ValueError, match="Shifted is a subclass of SteinStein"):
            use()


def test_a_saved_fit_and_a_saved_model_open_whole():
    stored = json.loads((STORED / "fit.json").read_text())["model"]
    got = {key: value.tolist() for key, value in js.parameters(js.load_model(STORED / "fit.json")).items()}
    assert got == {key: value for key, value in stored.items() if key not in ("kernel", "curve", "jumps")}
    assert js.load_model(STORED / "model.json") == program.MODEL


@pytest.mark.slow
@pytest.mark.parametrize("release", ["format_2", "format_3"])
def test_a_saved_fit_gives_the_same_prices_and_greeks(command, release):
    stored = STORED.parent / release
    contracts = "--strike", 90, 100, 110, "--maturity", 0.5
    status, out, _ = command("price", stored / "fit.json", *contracts, "--greeks")
    expected = pd.read_csv(stored / "prices.csv")
    assert status == 0
    found = pd.read_csv(io.StringIO(out))
    assert list(found.columns[-2:]) == ["vega", "decay"]
    pd.testing.assert_frame_equal(found.iloc[:, :-2], expected, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_a_history_grows_and_keeps_its_fits_and_its_quotes(command, tmp_path):
    out = shutil.copytree(STORED / "batch", tmp_path / "batch")
    finished = (out / "fits.jsonl").read_text().splitlines()
    assert command("report", out, "--quote-date", "2025-01-14")[0] == 0
    errors = pd.read_csv(out / "2025-01-14/errors.csv").error_bp
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(pd.read_csv(out / "fits.csv").rmse_bp[1], rel=1e-9)

    quotes = STORED.parent / "format_1/history.csv"
    status, _, err = command("calibrate", quotes, "--config", STORED / "batch.toml", "--out", out)
    lines = (out / "fits.jsonl").read_text().splitlines()
    assert status == 0 and "2 of 5" in err and lines[:2] == finished and len(lines) == 5
    got, expected = pd.read_csv(out / "fits.csv"), pd.read_csv(STORED / "finished_batch.csv")
    assert set(expected) <= set(got) and got.quote_date.equals(expected.quote_date)
    np.testing.assert_allclose(got.rmse_bp, expected.rmse_bp, rtol=1e-4)


@pytest.mark.slow
def test_a_librarys_journal_gives_back_its_outcomes_and_grows(tmp_path):
    journal, fresh = shutil.copytree(STORED / "journal", tmp_path / "journal"), []
    outcomes = program.history(np.array(EXPECTED["quotes"]), journal, on_result=fresh.append)
    assert [outcome.position for outcome in fresh] == [2] and outcomes[2].fit.converged
    for got, expected in zip(outcomes[:2], pickled()["outcomes"], strict=True):
        assert got.fit == expected.fit and got.status == expected.status
        np.testing.assert_array_equal(got.errors, expected.errors)
    assert js.load_model(journal, program.DATES[0]) == outcomes[0].fit.model
