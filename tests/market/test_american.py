import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import jaxstein as js

TODAY, SPOT, RATE = ql.Date(4, 3, 2024), 100.0, 0.05


def true_vol(strike):
    return 0.3 - 0.2 * np.log(strike / SPOT)


def american_price(strike, days, side, dividend):
    rate, paid = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, ql.Actual365Fixed())) for x in (RATE, dividend)
    )
    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), true_vol(strike), ql.Actual365Fixed())
    )
    kind = ql.Option.Call if side == "call" else ql.Option.Put
    option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), ql.AmericanExercise(TODAY, TODAY + days))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(SPOT)), paid, rate, vol)
    option.setPricingEngine(ql.QdFpAmericanEngine(process))
    return option.NPV()


@pytest.mark.parametrize("spot", [{}, {"spot": SPOT}], ids=["no spot", "spot"])
@pytest.mark.parametrize(
    "dividend", [pytest.param(0.0, marks=pytest.mark.slow), 0.03, pytest.param(0.07, marks=pytest.mark.slow)]
)
def test_quantlibs_american_prices_give_back_their_volatility(dividend, spot, monkeypatch):
    monkeypatch.setattr(ql.Settings.instance(), "evaluationDate", TODAY)
    rows = [
        (days, strike, side, american_price(strike, days, side, dividend))
        for days in (30, 182, 730)
        for strike in SPOT * np.exp(0.3 * (days / 365) ** 0.5 * np.linspace(-1.5, 1.2, 10))
        for side in ("call", "put")
    ]
    chain = pd.DataFrame(rows, columns=["days", "strike", "type", "price"]).assign(style="American", **spot)
    table = js.read_quotes(chain, rate=RATE).table
    assert len(table) == 30
    np.testing.assert_allclose(table.implied_vol, true_vol(table.strike), rtol=0, atol=1e-3)
    np.testing.assert_allclose(table.forward, SPOT * np.exp((RATE - dividend) * table.maturity), rtol=1e-3)
