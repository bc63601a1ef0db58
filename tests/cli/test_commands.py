import html.parser
import io
import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from jaxstein.cli import main
from jaxstein.cli.main import EXAMPLE as DEMO
from jaxstein.store.outputs import to_csv
from jaxstein.workflows.config import load_config
from tests.helpers import ROOT, flat, no_compiling, padded, shared
from tests.market.samples import SAMPLES

EXAMPLE = ROOT / "tests/released/format_1/quotes.csv"  # from a model without jumps
SAVED_FIT = ROOT / "tests/cli/fit_format_1.json"


class Tags(html.parser.HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.found = []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.found.append((tag, dict(attributes)))


@pytest.mark.optimised
@pytest.mark.slow
def test_the_example_and_its_report(command, tmp_path):
    source = shutil.copy(EXAMPLE, tmp_path / "<script>x.csv")
    status, out, _ = command("calibrate", source, "--out", tmp_path / "out", "--json")
    record = json.loads(out)
    assert status == 0 and record == json.loads((tmp_path / "out/fit.json").read_text())
    assert (record["format"], record["quote_date"], record["converged"]) == (5, "2025-01-06", True)
    assert (
        record.keys() == {"version", "inside_bid_ask", *json.loads(SAVED_FIT.read_text())}
        and record["version"] == js.__version__
    )
    model = js.load_model(tmp_path / "out/fit.json")
    truth = js.rough_stein_stein(x0=0.14, theta=0.12, kappa=-0.9, nu=0.22, rho=-0.72, hurst=0.22)
    np.testing.assert_allclose(flat(model), flat(truth), rtol=0.15)

    errors = pd.read_csv(tmp_path / "out/errors.csv")
    assert len(errors) == record["quotes_used"]
    assert np.sqrt(np.mean(errors.error_bp**2)) == pytest.approx(record["rmse_bp"])
    smile = errors[errors.maturity == errors.maturity.max()]
    expected = padded(js.implied_vol, model, smile.strike / smile.forward, smile.maturity.iloc[0])
    np.testing.assert_allclose(smile.model_vol, expected, rtol=1e-9)

    tags = Tags((tmp_path / "out/report.html").read_text()).found
    assert "script" not in dict(tags)
    assert [attributes["src"][:5] for tag, attributes in tags if tag == "img"] == ["data:"] * 3

    (tmp_path / "clean.csv").write_text(command("quotes", EXAMPLE)[1])
    assert json.loads(command("calibrate", tmp_path / "clean.csv", "--json")[1])["model"] == record["model"]
    status, out, err = command("calibrate")
    assert status == 0 and "synthetic" in err and "hurst" in out and "2027-01-08" in out
    assert "inside bid and ask" in out and err.count("try --preset close") == 1


@pytest.mark.slow
@pytest.mark.optimised
def test_the_demo_fits_inside_the_spread_and_its_fit_prices_and_pulls(command, tmp_path):
    status, out, err = command("calibrate", "--preset", "close", "--out", tmp_path, "--json")
    record, errors = json.loads(out), pd.read_csv(tmp_path / "errors.csv")
    assert status == 0 and record["rmse_bp"] < 12 and "try" not in err
    assert record["inside_bid_ask"] == errors.model_vol.between(errors.bid_vol, errors.ask_vol).mean() > 0.95
    # The quotes were made with falls of 0.7. The tails' prior shrinks them, and without it they are recovered.
    free = json.loads(command("calibrate", "--preset", "close", "--jumps", "kou", "--tails", 0, "--json")[1])
    assert free["model"]["down_size"] == pytest.approx(0.7, abs=2 * free["standard_errors"]["down_size"])
    assert record["model"]["down_size"] < free["model"]["down_size"]
    assert all(
        text in (tmp_path / "report.html").read_text()
        for text in ("Over time", "beyond", "inside bid and ask")
    )
    prices = pd.read_csv(
        io.StringIO(command("price", tmp_path / "fit.json", "--strike", 80, "--maturity", 0.1, "--greeks")[1])
    )
    assert prices["d_down_rate[0]"][0] > 0 and prices["d_speeds[0]"][0] > 0

    flags = (
        "--prior",
        tmp_path / "fit.json",
        "--robust",
        0.005,
        "--weights",
        "spread",
        "--fix",
        "kappa=-2",
        "--fix",
        "rho",
    )
    model = json.loads(command("calibrate", DEMO, *flags, "--json")[1])["model"]
    assert (model["clock"], model["kappa"], model["rho"]) == ("free", -2, record["model"]["rho"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--fix", "kapa"], "kapa"),
        (["--fix", "rho=high"], "must be a number"),
        (["--jumps", "kou", "--fix", "up_size=1"], "up_size"),
        (["--jumps", "merton", "--fix", "jump_rate=-1"], "jump_rate"),
        (["--prior", SAVED_FIT, "--jumps", "kou"], "the prior's jumps"),
        (["--prior", "absent.json"], "absent.json"),
        (["--jump-rates", "free"], "no jumps"),
        (["--clock", "free", "--fix", "speeds=1,2"], "speeds needs clock_times"),
        (["--prior-weight", 1], "needs a prior"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_bad_flags_are_named(command, flags, message):
    status, out, err = command("calibrate", *flags)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err


@pytest.mark.slow
def test_bounds_accuracy_and_a_fit_that_stops_early_are_reported(command, tmp_path):
    config = tmp_path / "config.toml"
    config.write_text(
        "[calibration]\nmax_iterations = 2\nbounds = {kappa = [-2, -2], hurst = [0.4, 0.4], nu = [10, 10]}"
    )
    status, out, err = command("calibrate", "--config", config, "--out", tmp_path)
    assert status == 1 and "NOT CONVERGED" in out and "max_iterations" in err and "--n" in err
    assert "Warning: kappa is at a bound" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("config", "limit"), [("default", 111.7), ("free_curve", 95.0)])
def test_the_standard_surface(command, config, limit):
    quotes = shared("market/spx_surface_2023-02-15.csv")
    status, out, _ = command(
        "calibrate", quotes, "--json", "--config", ROOT / f"tests/released/format_1/{config}.toml"
    )
    record = json.loads(out)
    assert status == 0 and record["quotes_used"] == 480 and record["rmse_bp"] < limit
    turns = np.diff(np.sign(np.diff(record["model"].get("values", [0, 1]))))
    assert np.count_nonzero(turns) <= 1


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name)
def test_the_shipped_configs_give_a_start(path):
    start = load_config(path).start(js.read_quotes(EXAMPLE).surface())
    assert 0.05 < start.input_curve(0.0) < 0.25


@pytest.mark.parametrize(
    ("quotes", "config", "message"),
    [
        (None, "", "no such file"),
        ("maturity,forward,implied_vol\n1,1,0.2\n", "", "strike"),
        ("maturity,strike,forward,implied_vol\n1,1,1,x\n", "", "'x' is not a number"),
        ("maturity,strike,forward,implied_vol\n", "", "empty"),
        (SAMPLES["tidy"], "[model]\nhurts = 0.1", "hurts"),
        (SAMPLES["tidy"], "[model]\nrho = 1.5", "rho"),
        (SAMPLES["tidy"], "[model]\nnu = 'high'", "nu"),
        (SAMPLES["tidy"], "[modell]", "modell"),
        (SAMPLES["tidy"], "[model]\nkernel = [1]", "kernel must be"),
        (SAMPLES["tidy"], "[calibration]\nfixed = ['kapa']", "kapa"),
        (SAMPLES["tidy"], "[calibration]\nweights = 'vega'", "weights"),
        (SAMPLES["tidy"], "[calibration.bounds]\nhurst = [0.1, 2]", "hurst"),
        (SAMPLES["tidy"], "[method]\nn = 2", "n must be"),
        (SAMPLES["tidy"], "[quotes]\nmin_delta = 5", "min_delta"),
        (SAMPLES["tidy"], "format = 99", "upgrade"),
        (SAMPLES["tidy"], "[model", "not valid TOML"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_input_gives_one_message_and_leaves_the_output_alone(command, tmp_path, quotes, config, message):
    if quotes is not None:
        (tmp_path / "quotes.csv").write_text(quotes)
    (tmp_path / "config.toml").write_text(config)
    (tmp_path / "fit.json").write_text("earlier")
    status, out, err = command(
        "calibrate", tmp_path / "quotes.csv", "--config", tmp_path / "config.toml", "--out", tmp_path
    )
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert (tmp_path / "fit.json").read_text() == "earlier"


def test_an_input_is_never_overwritten(command, tmp_path):
    status, _, err = command("calibrate", shutil.copy(EXAMPLE, tmp_path / "errors.csv"), "--out", tmp_path)
    assert status == 2 and "overwrite" in err


def test_text_stays_text_in_a_spreadsheet():
    cells = ["=1+1", " @x", "a;=2", "-3", "plain"]
    saved = pd.read_csv(io.StringIO(to_csv(pd.DataFrame({"text": cells, "number": -1.0}))))
    assert saved.text.tolist() == ["'=1+1", "' @x", "a;'=2", "'-3", "plain"] and set(saved.number) == {-1.0}


@pytest.mark.slow
def test_price_from_a_saved_fit_a_config_and_a_file_of_contracts(command, tmp_path):
    def table(*arguments):
        status, out, _ = command("price", *arguments)
        assert status == 0
        return pd.read_csv(io.StringIO(out))

    fitted = json.loads(SAVED_FIT.read_text())["maturities"][3]
    got = table(SAVED_FIT, "--strike", 90, "100,110", "--maturity", fitted["maturity"], "--put")
    expected = padded(
        js.price,
        js.load_model(SAVED_FIT),
        [90, 100, 110],
        fitted["maturity"],
        forward=fitted["forward"],
        is_call=False,
    )
    np.testing.assert_allclose(got.price, expected, rtol=1e-9)

    (tmp_path / "contracts.csv").write_text("Strike;Days;Type\n1,1;365;call\n0,9;73;put\n1,1;365;put\n")
    got = table(ROOT / "configs/paper_model.toml", tmp_path / "contracts.csv", "--greeks")
    assert got.maturity.tolist() == [1.0, 0.2, 1.0]
    assert [got.price[2] - got.price[0], got.delta[0] - got.delta[2]] == pytest.approx([0.1, 1.0])
    assert got.d_hurst[0] == pytest.approx(got.d_hurst[2])
    status, _, err = command("price", ROOT / "configs/default.toml", "--strike", 1, "--maturity", 1)
    assert status == 2 and "lacks hurst" in err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limit"), [("spx_surface_2023-02-15", 26), ("dax_sepp_grid_2002-07-05", 42)]
)
def test_jumps_and_a_free_curve_fit_the_market(command, name, limit):
    status, out, _ = command(
        "calibrate", shared(f"market/{name}.csv"), "--curve", "free", "--jumps", "kou", "--json"
    )
    assert status == 0 and json.loads(out)["rmse_bp"] < limit


@pytest.mark.slow
def test_new_contracts_need_no_new_program(command):
    command("price", SAVED_FIT, "--strike", 100, "--maturity", 1)
    with no_compiling():
        status, out, _ = command("price", SAVED_FIT, "--strike", *range(80, 120), "--maturity", 0.3, 1, 2)
    table = pd.read_csv(io.StringIO(out)).query("maturity == 1")
    assert status == 0
    expected = padded(js.price, js.load_model(SAVED_FIT), table.strike, 1.0, forward=table.forward.iloc[0])
    np.testing.assert_allclose(table.price, expected, rtol=1e-9)


@pytest.mark.slow
def test_the_device_check_passes_on_two_cpu_devices_and_can_fail(command, monkeypatch):
    status, out, err = command("check-device", "--surfaces", 2)
    assert status == 0 and out.count("yes") == 3 and "no accelerator" in err
    monkeypatch.setattr(main, "compare", lambda *_: [("Jacobian", np.nan, 1e-8, 1.0, 1.0)])
    status, out, _ = command("check-device")
    assert status == 1 and "NO" in out


def test_crashes_get_one_line_and_the_right_status(command, tmp_path, monkeypatch):
    pd.read_csv(EXAMPLE, comment="#").to_excel(tmp_path / "whole.xlsx", index=False)
    with (
        zipfile.ZipFile(tmp_path / "whole.xlsx") as whole,
        zipfile.ZipFile(tmp_path / "cut.xlsx", "w") as cut,
    ):
        for name in whole.namelist():
            cut.writestr(name, whole.read(name)[: -500 if "sheet1" in name else None])

    def outcome(*arguments):
        status, out, err = command(*arguments)
        assert (out, err.count("\n")) == ("", 1)
        return status, err

    def raising(error):
        def read(*_):
            raise error

        monkeypatch.setattr("jaxstein.market.read.sheets", read)
        return outcome("quotes", EXAMPLE)

    for (status, err), expected, words in (
        (outcome("quotes", tmp_path / "cut.xlsx"), 2, "cut short"),
        (outcome("calibrate", "--local-devices", "first"), 2, "--local-devices"),
        (raising(MemoryError()), 2, "out of memory"),
        (raising(KeyError("oops")), 3, "KeyError"),
        (raising(ValueError("from pandas")), 3, "a fault in jaxstein"),
    ):
        assert status == expected and words in err
    monkeypatch.setenv("JAXSTEIN_DEBUG", "1")
    assert "Traceback" in command("quotes", EXAMPLE)[2]
