import errno
import io
import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from jaxstein.store import journal
from tests.workflows.histories import FLAGS, STORED, day, errors, lines, write

SETTINGS = {"method": js.Determinant(js.Uniform(6)), "quadrature": js.GaussLaguerre(80), "memory": 2**20}


@pytest.fixture
def batch(command, tmp_path):
    """Fits these days into a folder."""

    def run(*days, folder="out", flags=()):
        return command(
            "calibrate", write(tmp_path / "quotes.csv", *days), "--out", tmp_path / folder, *FLAGS, *flags
        )

    return run


def test_a_history_grows_is_corrected_and_keeps_what_leaves_the_input(batch, command, tmp_path):
    out = tmp_path / "out"
    batch(2, 4, 5)
    first = lines(out)
    status, printed, err = batch(1, 2, 3, 4, 5)
    assert status == 0 and "3 of 5" in err and lines(out)[:3] == first and len(lines(out)) == 5
    assert [json.loads(line)["surface"] for line in printed.splitlines()] == list(range(5))

    before, corrected = set(lines(out)), day(4, 1.25)
    assert batch(3, corrected)[0] == 0 and [
        json.loads(line)["quote_date"] for line in before - set(lines(out))
    ] == ["2025-01-04"]
    assert batch(6)[0] == 0 and js.load_model(out / "fit.json") == js.load_model(out, "2025-01-06")
    clean = batch(1, 2, 3, corrected, 5, 6, folder="clean")[1]
    assert errors("\n".join(lines(out))) == pytest.approx(errors(clean), rel=1e-6)
    assert pd.read_csv(out / "fits.csv").quote_date.tolist() == list(errors(clean))

    kept = lines(out)
    for flags in (("--n", 8), ("--starts", 1), ("--fix", "kappa"), ("--robust", 0.01)):
        status, _, err = batch(1, 2, flags=flags)
        assert status == 2 and "other settings" in err and lines(out) == kept

    # Day 1 left the input long ago.
    assert command("report", out, "--quote-date", "2025-01-01")[0] == 0 and lines(out) == kept
    table = pd.read_csv(out / "2025-01-01/errors.csv")
    np.testing.assert_allclose(table.market_vol, day(1).implied_vol)
    assert np.sqrt(np.mean(table.error_bp**2)) == pytest.approx(errors(clean)["2025-01-01"], rel=1e-6)
    assert "Smiles" in (out / "2025-01-01/report.html").read_text()


def test_no_converged_fit_is_lost(batch, command, tmp_path):
    out, second = tmp_path / "out", day(2)
    batch(day(1).assign(ticker="SPX"), second)
    kept = {path: path.read_bytes() for path in (out / "fits.jsonl", out / "report.html", out / "run.json")}
    for quotes, flags, expected, words in (
        (second.assign(strike=3 * second.strike, forward=3 * second.forward), (), 2, "another underlying"),
        (day(3), ("--fix", "kappa"), 2, "fixed is [] there, and ['kappa'] here"),
        (second[:50], (), 1, "cut short"),
        (pd.concat([day(1), second.assign(implied_vol=0.0)]), (), 1, "keeps its earlier fit"),
    ):
        status, _, err = batch(quotes, flags=flags)
        assert status == expected and words in err, err
        assert all(path.read_bytes() == content for path, content in kept.items())
    assert batch(day(1).assign(ticker="XSP"))[0] == 0
    assert (out / "fits.jsonl").read_bytes().startswith(kept[out / "fits.jsonl"]) and len(lines(out)) == 3
    assert batch(day(2, 1.3))[0] == 0
    assert (out / "replaced.jsonl").read_bytes().splitlines() == kept[out / "fits.jsonl"].splitlines()[1:]
    with pytest.raises(ValueError, match="would overwrite the report"):
        js.save_fit(
            js.calibrate_batch(None, [js.read_quotes(second).surface()], **SETTINGS)[0].fit,
            js.read_quotes(second),
            out,
        )


def test_a_history_goes_on_with_the_settings_that_a_run_leaves_out(batch, command, tmp_path):
    expected = errors(batch(1, 2, 3, folder="whole", flags=("--fix", "kappa=-0.5"))[1])
    batch(1, 2, flags=("--fix", "kappa=-0.5"))
    status, printed, _ = command(
        "calibrate", write(tmp_path / "new.csv", 3), "--out", tmp_path / "out", "--json"
    )
    assert status == 0 and errors(printed)["2025-01-03"] == pytest.approx(expected["2025-01-03"], rel=1e-6)


@pytest.mark.slow
def test_a_single_fit_that_fails_leaves_a_converged_one(batch, command, tmp_path):
    batch(1)
    before, config = (tmp_path / "out/fit.json").read_text(), tmp_path / "brief.toml"
    config.write_text((STORED / "batch.toml").read_text() + "[calibration]\nmax_iterations = 1\n")
    status, _, err = batch(2, flags=("--config", config))
    assert (
        status == 1 and "keeps its converged fit" in err and (tmp_path / "out/fit.json").read_text() == before
    )


@pytest.mark.slow
@pytest.mark.parametrize(("date", "prior"), [("2025-01-02", "2025-01-02"), ("2025-01-04", "2025-01-02")])
def test_a_prior_is_the_batchs_latest_fit_up_to_the_quote_date(batch, tmp_path, date, prior):
    batch(1, day(2, 1.3), 5)
    flags = "--prior", tmp_path / "out", "--quote-date", date, "--prior-weight", 1e3
    status, printed, err = batch(day(9).drop(columns="quote_date"), folder="next", flags=flags)
    assert status == 0, err
    assert json.loads(printed)["model"]["x0"] == pytest.approx(
        js.load_model(tmp_path / "out", prior).curve.x0, rel=1e-3
    )


@pytest.mark.slow
def test_a_batch_is_priced_by_date_and_reports_what_failed(batch, command, tmp_path):
    out = tmp_path / "out"
    status, printed, _ = batch(1, day(2, np.nan), 4)
    records = list(map(json.loads, printed.splitlines()))
    assert status == 1 and [record["status"] for record in records] == ["converged", "invalid", "converged"]
    assert records[0].keys() == {"version", "inside_bid_ask", *json.loads((STORED / "fit.json").read_text())}
    page = (out / "report.html").read_text()
    assert (
        "2025-01-02" in page.partition("What failed")[2] and "2025-01-04" in page.partition("worst fits")[2]
    )

    assert js.load_model(out / "fits.jsonl", pd.Timestamp("2025-01-04")).nu == records[2]["model"]["nu"]
    (tmp_path / "one.json").write_text(json.dumps(records[2]))
    contract = "--strike", 100, "--maturity", 1
    expected = command("price", tmp_path / "one.json", *contract)
    assert command("price", out, "--quote-date", "2025-01-04", *contract) == expected
    assert pd.read_csv(io.StringIO(expected[1])).price[0] > 5
    for date, words in (
        (None, "--quote-date"),
        ("2025-01-03", "before it is 2025-01-02"),
        ("2025-01-02", "no usable"),
    ):
        status, _, err = command("price", out, *contract, *["--quote-date", date] * bool(date))
        assert status == 2 and words in err


@pytest.mark.slow
def test_a_batch_resumes_after_a_full_disk(batch, tmp_path, monkeypatch):
    whole = batch(1, 2, 3, 4, 5, folder="whole")[1]
    append, calls = journal.Journal.append, []

    def fill_the_disk(self, record):
        calls.append(record["surface"])
        if len(calls) == 3:
            with open(self.path, "ab") as file:
                file.write(b'{"format": 1, "surf')
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        append(self, record)

    monkeypatch.setattr(journal.Journal, "append", fill_the_disk)
    status, _, err = batch(1, 2, 3, 4, 5)
    assert status == 2 and "No space" in err
    assert batch(1, 2, 3, 4, 5)[1] == whole and sorted(calls[:2] + calls[3:]) == list(range(5))
    assert (tmp_path / "out/fits.csv").read_text() == (tmp_path / "whole/fits.csv").read_text()


@pytest.mark.parametrize("key", ["surface", "converged", "rmse_bp"])
@pytest.mark.slow
def test_a_damaged_line_is_named(batch, tmp_path, key):
    batch(1, 2)
    first, second = lines(tmp_path / "out")
    (tmp_path / "out/fits.jsonl").write_text(first + "\n" + second.replace(f'"{key}"', '"other"') + "\n")
    status, _, err = batch(1, 2)
    assert status == 2 and "line 2" in err and key in err


@pytest.mark.slow
def test_a_folder_of_the_first_release_grows_at_both_ends_and_refuses_other_settings(batch, tmp_path):
    out, old = shutil.copytree(STORED / "batch", tmp_path / "out"), pd.read_csv(STORED / "history.csv")
    finished = lines(out)[:2]
    assert js.load_model(out, "2025-01-14").nu == json.loads(finished[1])["model"]["nu"]
    assert "n is 6 there, and 8 here" in batch(old, flags=("--n", 8))[2]
    status, _, err = batch(1, old, 20)
    assert status == 0 and "2 of 7" in err and lines(out)[:2] == finished
    assert batch(day(13, 1.3), old[old.quote_date > "2025-01-13"])[0] == 0
    assert finished[0] not in lines(out) and finished[1] in lines(out) and len(lines(out)) == 7


@pytest.mark.slow
def test_a_bad_file_can_be_skipped(command, tmp_path):
    files = [write(tmp_path / "1.csv", 1), tmp_path / "bad.csv", write(tmp_path / "2.csv", 2)]
    files[1].write_text("Service unavailable")
    status, out, err = command("calibrate", *files, *FLAGS)
    assert (status, out) == (2, "") and "--skip-bad-files" in err
    status, out, _ = command("calibrate", *files, *FLAGS, "--skip-bad-files")
    assert status == 1 and len(errors(out)) == 2
    assert "bad.csv" in js.read_quotes(files, skip_bad_files=True).skipped[0]


@pytest.mark.slow
def test_the_library_and_the_command_share_a_journal(batch, tmp_path):
    printed, seen = batch(1, 2)[1], []
    surfaces = [js.read_quotes(day(number)).surface() for number in (1, 2, 3)]
    dates = ["2025-01-01", "2025-01-02", "2025-01-03"]

    def fit(**options):
        return js.calibrate_batch(
            None,
            surfaces,
            journal=tmp_path / "out",
            quote_dates=dates,
            on_result=seen.append,
            **SETTINGS | options,
        )

    outcomes, again = fit(), fit()
    assert [outcome.position for outcome in seen] == [2] and again[2].fit == outcomes[2].fit == seen[0].fit
    np.testing.assert_array_equal(again[2].errors, seen[0].errors)
    assert outcomes[0].fit.rmse * 1e4 == errors(printed)[dates[0]]
    assert js.load_model(tmp_path / "out", dates[2]) == outcomes[2].fit.model
    assert "3 of 3" in batch(1, 2, 3)[2]
    with pytest.raises(ValueError, match="other settings"):
        fit(fixed=["nu"])
