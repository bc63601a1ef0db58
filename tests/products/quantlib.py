"""American options in Black's model, by QuantLib."""

import numpy as np
import QuantLib as ql

TODAY, SPOT = ql.Date(4, 3, 2024), 100.0


def american(strike, days, rate, dividend, vol, is_call, cash=None):
    """`cash` has a day and an amount for each dividend. With it, even if empty, by finite differences."""
    ql.Settings.instance().evaluationDate = TODAY
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, ql.Actual365Fixed())) for x in (dividend, rate)
    )
    flat = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed())
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(SPOT)), *curves, flat)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + int(days)))
    if cash is None:
        option.setPricingEngine(ql.QdFpAmericanEngine(process))
    else:
        due = [(TODAY + day, amount) for day, amount in cash if day <= days]
        schedule = ql.DividendVector([date for date, _ in due], [amount for _, amount in due])
        escrowed = ql.FdBlackScholesVanillaEngine.Escrowed
        option.setPricingEngine(
            ql.FdBlackScholesVanillaEngine(
                process, schedule, 1200, 800, 0, ql.FdmSchemeDesc.Douglas(), False, -1e300, escrowed
            )
        )
    return option.NPV()


def each(*terms, cash=None):
    return np.vectorize(lambda *own: american(*own, cash))(*terms)
