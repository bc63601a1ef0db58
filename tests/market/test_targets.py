"""Files of variance swaps and VIX futures, as users have them."""

import numpy as np
import pandas as pd
import pytest

import jaxstein as js
from jaxstein.market.settings import ReadSettings
from jaxstein.market.targets import read_targets

CHAIN = pd.DataFrame(
    {"date": "2025-01-06", "days": 73, "K": [95, 100, 105], "Fwd": 100.4, "IV": [22.1, 20.0, 18.6]}
)


@pytest.fixture
def read(tmp_path):
    def target(text, kind=js.VarianceSwaps, chain=CHAIN):
        (path := tmp_path / "targets.csv").write_text(text)
        return read_targets(path, kind, js.read_quotes(chain).parts(), ReadSettings(), lambda note: None)[0]

    return target


@pytest.mark.parametrize(
    "text",
    [
        "maturity,variance\n0.2,0.04\n1,0.0625",
        "days,variance\n73,400\n365,625",
        "days,Variance (%)\n73,4\n365,6.25",
        "days,vol\n73,0.2\n365,0.25",
        "expiry,Var swap vol\n2025-03-20,20\n2026-01-06,25",
        "Variance swaps\n\nExpiry;Strike;Volume\n20.03.2025;20,0;7\n06.01.2026;25,0;9\n",
        "days,vol\n(calendar),(points)\n73,20\n365,25\nTotal,45",
        "days,strike\n73,20%\n365,25%",
        "days,bid,ask\n73,19.5,20.5\n365,24,26",
        "date,days,vol\n2025-01-03,73,30\n2025-01-06,73,20\n2025-01-06,365,25",
    ],
)
def test_swaps_are_read_in_any_unit(read, text):
    swaps = read(text)
    np.testing.assert_allclose([swaps.maturity, swaps.variance], [[0.2, 1.0], [0.04, 0.0625]])


@pytest.mark.parametrize("text", ["days,price\n73,20.5", "Expiration Date,Open,Settle\n2025-03-20,0.3,0.205"])
def test_futures_are_read_in_points_or_decimals(read, text):
    assert read(text, js.VixFutures).price == pytest.approx([0.205])


def test_cboes_settlement_prices_give_the_vix_futures_that_trade(read):
    futures = read(
        "Product,Symbol,Expiration Date,Price\n"
        "VX,VX02/F5,2025-01-15,17.85\nVX,VX/F5,2025-01-22,17.85\nVX,VX04/F5,2025-01-29,18.1\nVX,VX/G5,2025-02-19,18.6\n"
        "VXM,VXM/F5,2025-01-22,17.85\nIBHY,IBHY/H5,2025-03-03,173.2\nVA,VA/F5,2025-01-17,0\n",
        js.VixFutures,
    )
    np.testing.assert_allclose(
        [365 * futures.maturity, 100 * futures.price], [[16, 23, 44], [17.85, 18.1, 18.6]]
    )


@pytest.mark.parametrize("labels", [("VXF5", "VXG5"), ("UX1", "UX2"), ("Jan 25", "Feb 25"), ("1M", "2M")])
def test_a_contracts_name_is_no_second_underlying(read, labels):
    text = "contract,days,price\n{},16,18\n{},44,19".format(*labels)
    assert read(text, js.VixFutures).price == pytest.approx([0.18, 0.19])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("days,strike\n73,0.04", "unit of 'strike' is ambiguous"),
        ("days,variance_swap\n73,0.2", "unit of 'variance_swap' is ambiguous"),
        ("days,variance\n73,20", "unit of 'variance' is ambiguous"),
        ("days,variance\n73,0.22", "unit of 'variance' is ambiguous"),
        ("maturity,vol\n30,20\n91,21", "name the column days"),
        ("days,vol\n73,20\n365,", "line 3: the quote is missing"),
        ("days,vol\n73,20,5", "line 2 has more cells"),
        ("expiry,vol\n2024-12-20,20", "has expired"),
        ("date,days,vol\n2025-01-03,73,30", "no row for the date"),
        ("days,a,b\n73,20,21", "no column holds the quotes"),
        ("vol\n20", "needs a header"),
        ("days,vol\n30,18.2\n60,0.195\n91,19.9", "line 3: .* one unit"),
        ("days,vol (decimal)\n30,0.182\n60,19.5", "line 3: .* one unit"),
        ("days,vol (points)\n30,0.182", "line 2: .* one unit"),
        ("days,bid,ask\n30,18,19\n60,0,20", "line 3: the bid or the ask"),
        ("underlying,days,vol\nSPX,30,18\nNDX,60,24", "mixes underlyings"),
        ("desk,days,vol\na,30,18\nb,30,24", "line 3 quotes an earlier"),
    ],
)
def test_what_is_unclear_is_refused_by_name(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
