"""`jaxstein price` with a constant volatility of 20%, where Black's formula gives every answer."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from tests.helpers import black

FLAT = {
    "kernel": "fractional",
    "curve": "drift",
    "hurst": 0.5,
    "x0": 0.2,
    "theta": 0,
    "kappa": 0,
    "nu": 0,
    "rho": 0,
}


def call(maturity, spot=100.0, rate=0.05, dividend=0.02):
    forward = spot * np.exp((rate - dividend) * maturity)
    return np.exp(-rate * maturity) * forward * black(0.2, 100 / forward, maturity)


@pytest.fixture
def priced(command, tmp_path):
    def run(*flags, contracts=None, days=(73, 365, 730), **more):
        rows = [
            {
                "maturity": t,
                "expiry": str(np.datetime64("2025-01-01") + np.timedelta64(n, "D")),
                "forward": 100 * np.exp(0.03 * t),
                "discount": np.exp(-0.05 * t),
            }
            | more
            for n in days
            for t in [n / 365]
        ]
        fit = {"format": 1, "quote_date": "2025-01-01", "model": FLAT, "maturities": rows}
        (tmp_path / "fit.json").write_text(json.dumps(fit))
        if contracts:
            (tmp_path / "contracts.csv").write_text(contracts)
        status, out, err = command(
            "price",
            tmp_path / "fit.json",
            *([tmp_path / "contracts.csv"] if contracts else ["--strike", 100]),
            *flags,
        )
        return (None if status else pd.read_csv(io.StringIO(out)).price[0]), err

    return run


@pytest.mark.parametrize(
    ("flags", "contracts", "expected"),
    [
        (["--maturity", 2, "--forward", 100 * np.exp(0.06)], None, call(2)),
        ([], f"strike,maturity,forward\n100,2,{100 * np.exp(0.06)}", call(2)),
        ([], "strike,maturity,spot,rate,dividend\n100,0.5,95,0.05,0.02", call(0.5, 95)),
        ([], "strike,days,spot,rate (%),style\n100,73,95,3,European", call(0.2, 95, 0.03)),
        (["--maturity", 0.5, "--spot", 95], None, call(0.5, 95)),
        (
            ["--maturity", 0.5, "--spot", 95, "--rate", 0.01, "--dividend", 0.04],
            None,
            call(0.5, 95, 0.01, 0.04),
        ),
        (["--maturity", 146, "--maturity-unit", "days"], None, call(0.4)),
        (["--maturity", 1, "--spot", 95, "--rate", 0.5, "--rate-unit", "percent"], None, call(1, 95, 0.005)),
        (["--rate", 0.5, "--rate-unit", "percent"], "strike,maturity,spot\n100,1,95", call(1, 95, 0.005)),
        (["--expiry", "2025-05-27"], None, call(0.4)),
        ([], "strike,expiry\n100,2025-05-27", call(0.4)),
        (["--date-order", "mdy"], "strike,expiry\n100,02/06/2025", call(36 / 365)),
        (["--decimal", "comma"], "strike;maturity\n100;0,400", call(0.4)),
        (["--maturity-unit", "days"], "strike,maturity\n100,146", call(0.4)),
    ],
)
def test_what_is_given_is_honoured(priced, flags, contracts, expected):
    price, notes = priced(*flags, contracts=contracts)
    assert price == pytest.approx(expected, rel=1e-8) and "warning" not in notes


@pytest.mark.parametrize(
    ("flags", "contracts", "words"),
    [
        (
            [],
            "strike,maturity,barrier,implied_vol\n100,1,90,0.3",
            "columns not used: 'barrier', 'implied_vol'",
        ),
        (["--put"], "strike,maturity,type\n100,1,call", "--put is not used"),
        (["--spot", 95], f"strike,maturity,forward\n100,1,{100 * np.exp(0.03)}", "the spot is not used"),
        (["--maturity", 1, "--dividend", 0.1], None, "the dividend is not used"),
        (["--maturity", 1, "--decimal", "comma"], None, "--decimal is not used"),
        (["--rate-unit", "percent"], "strike,maturity\n100,1", "--rate-unit is not used"),
        (["--maturity-unit", "days"], "strike,expiry\n100,2026-01-01", "--maturity-unit is not used"),
        (["--maturity-unit", "years"], "strike,days\n100,365", "--maturity-unit is not used"),
        (["--maturity-unit", "days"], "strike,maturity\n100,1Y", "--maturity-unit is not used"),
        (["--date-order", "mdy"], "strike,maturity\n100,1", "--date-order is not used"),
        (["--maturity", 1, "--column", "strike=K"], None, "--column is not used"),
        (["--maturity", 1, "--ignore-column", "K"], None, "--ignore-column is not used"),
    ],
)
def test_what_is_not_used_is_named(priced, flags, contracts, words):
    price, notes = priced(*flags, contracts=contracts)
    assert price == pytest.approx(call(1), rel=1e-8) and words in notes


@pytest.mark.parametrize(
    ("flags", "contracts", "words"),
    [
        ([], "strike,maturity,style\n100,1,European\n100,1,Asian", "line 3, column 'style'"),
        ([], "strike,maturity,type\n100,1,\n100,2,", "line 2: type is missing"),
        ([], "strike,maturity\n-,-", "no row holds a contract"),
        ([], "strike,maturity\n-,-\n100,-", "line 3: maturity is missing"),
        (["--maturity", 1, "--rate", 5], None, "rate must be"),
        (["--expiry", "2024-12-01"], None, "before the quote date"),
    ],
)
def test_what_cannot_be_honoured_is_refused(priced, flags, contracts, words):
    price, notes = priced(*flags, contracts=contracts)
    assert price is None and words in notes


def test_a_row_of_dashes_is_no_contract(priced):
    assert priced(contracts="strike,maturity,type\n-,-,\n100,1,call")[0] == pytest.approx(call(1), rel=1e-8)


def test_a_fit_of_one_expiry_is_extrapolated_from_its_spot_or_refused(priced):
    price, notes = priced("--maturity", 2, days=[182], spot=100.0)
    assert (
        price == pytest.approx(call(2), rel=1e-8)
        and "forwards are extrapolated" in notes
        and "far beyond" in notes
    )
    price, notes = priced("--maturity", 0.6, days=[182])
    assert price is None and "--spot" in notes


@pytest.mark.slow
def test_a_forward_start_grows_and_is_discounted_as_the_fit_says(priced):
    expected = np.exp(-0.05 * 0.4) * call(0.6) / 100
    for contracts in (
        "strike,start,maturity\n1,0.4,1",
        "strike,start,expiry\n1,2025-05-27,2026-01-01",
        "strike,start,days\n1,146,365",
        "strike,start,maturity (days)\n1,146,365",
        "strike,start,maturity (months)\n1,4.8,12",
        "strike,start (months),maturity\n1,4.8,1",
        "strike,start (years),days\n1,0.4,365",
    ):
        assert priced(contracts=contracts)[0] == pytest.approx(expected, rel=1e-8)
    assert priced("--start", 0.4, contracts="strike,maturity\n1,1")[0] == pytest.approx(expected, rel=1e-8)
    in_days = priced("--start", 146, "--maturity-unit", "days", contracts="strike,maturity\n1,365")
    assert in_days[0] == pytest.approx(expected, rel=1e-8)
    assert "a share of the spot" in priced("--start", 0.4, "--maturity", 1)[1]
