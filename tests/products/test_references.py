import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from tests.helpers import BP, FINE, INDEX, SMILES, padded, reference_model, shared

DEFAULT = js.Determinant()


def smile_error(case, method):
    vols = padded(
        js.implied_vol,
        reference_model(case["model"]),
        np.exp(case["log_strike"]),
        case["maturity"],
        method=method,
    )
    return np.abs(vols - case["implied_vol"]).max() / BP


@pytest.mark.parametrize(
    ("method", "worst", "median"),
    [(DEFAULT, 0.5, 0.02), pytest.param(FINE, 0.05, 0.02, marks=pytest.mark.slow)],
    ids=["16", "64"],
)
def test_fractional_smiles(method, worst, median):
    errors = [smile_error(case, method) for case in SMILES if case["model"]["kernel"][0] == "fractional"]
    assert np.max(errors) < worst
    assert np.median(errors) < median


@pytest.mark.parametrize(
    "case", [c for c in SMILES if c["model"]["kernel"][0] != "fractional"], ids=lambda c: c["name"]
)
@pytest.mark.slow
def test_other_kernels(case):
    assert smile_error(case, DEFAULT) < 0.5


@pytest.mark.parametrize(
    ("method", "slack"), [(DEFAULT, 2e-4), pytest.param(FINE, 0.0, marks=pytest.mark.slow)], ids=["16", "64"]
)
def test_published_schobel_zhu_prices(method, slack):
    table = pd.read_csv(shared("reference/schobel_zhu.csv"))
    for key, rows in table.groupby(["sigma0", "kappa", "theta", "nu", "rho", "spot", "rate", "maturity"]):
        sigma0, kappa, theta, nu, rho, spot, rate, maturity = key
        model = js.rough_stein_stein(sigma0, kappa * theta, -kappa, nu, rho, 0.5)
        discount = np.exp(-rate * maturity)
        got = padded(
            js.price, model, rows.strike, maturity, forward=spot / discount, discount=discount, method=method
        )
        assert np.all(np.abs(got - rows.call) <= np.maximum(rows.tolerance, slack))


@pytest.mark.parametrize(
    ("n", "expected"),
    [
        (125, 0.3646416),
        pytest.param(250, 0.3645622, marks=pytest.mark.slow),
        pytest.param(1000, 0.3645021, marks=pytest.mark.slow),
    ],
)
def test_the_papers_own_scheme(n, expected):
    model = js.rough_stein_stein(x0=1.0, theta=0.0, kappa=0.0, nu=0.3, rho=-0.8, hurst=0.3)
    got = js.price(model, 1.0, 1.0, method=js.Determinant(js.Uniform(n)), quadrature=js.Midpoint(1))
    assert got == pytest.approx(expected, abs=2e-7)


@pytest.mark.parametrize(
    ("sign", "quadrature", "rho"),
    [(js.Pivots(), js.GaussLaguerre(200), -0.7), (js.Principal(), js.Midpoint(), 0.0)],
    ids=["laguerre", "a sign that is not interpolated"],
)
@pytest.mark.slow
def test_other_signs_and_quadratures_give_the_same_prices(sign, quadrature, rho):
    model, strike = INDEX.replace(rho=rho), [0.8, 1.0, 1.2]
    got = js.price(model, strike, 1.0, method=js.Determinant(sign=sign), quadrature=quadrature)
    np.testing.assert_allclose(got, padded(js.price, model, strike, 1.0), rtol=0, atol=1e-8)
