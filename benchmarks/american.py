"""American options: their prices beside QuantLib's, and reading them."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
import QuantLib as ql

import jaxstein as js
from benchmarks.common import market, race, show
from benchmarks.quantlib import TODAY, flat
from jaxstein.products.american.premium import Exercisable, black_at, with_premium

RATE = 0.045


def _put(strike: float, days: int) -> ql.VanillaOption:
    return ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.AmericanExercise(TODAY, TODAY + int(days))
    )


def _in_bp(gap: np.ndarray, vol: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    return 1e4 * gap / jax.jvp(lambda vol: js.black_price(vol, *terms), (vol,), (np.ones_like(vol),))[1]


def american_prices(out: Path) -> None:
    """10,000 puts of 20 expiries in Black's model, within two standard deviations. Errors are from QuantLib's finest."""
    days = np.geomspace(7, 1095, 20).round()[:, None]
    maturity, vol = days / 365, np.full((20, 500), 0.3)
    strike = 100 * np.exp(vol * np.sqrt(maturity) * np.linspace(-2, 2, 500))
    forward, discount = js.forward_and_discount(100.0, RATE, maturity, 0.015)
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.3, ql.Actual365Fixed())
    )
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)), flat(0.015), flat(RATE), surface
    )
    options = [_put(*terms) for terms in np.broadcast(strike, days)]

    def theirs(scheme: str) -> np.ndarray:
        engine = ql.QdFpAmericanEngine(process, getattr(ql.QdFpAmericanEngine, scheme)())
        for option in options:
            option.setPricingEngine(engine)
        return np.reshape([option.NPV() for option in options], strike.shape)

    @jax.jit
    def with_black(deviation: jax.Array, strike: jax.Array) -> jax.Array:
        puts = Exercisable(strike, maturity, forward, *map(np.asarray, (RATE, 0.015, False, 0.0, [], [])))
        return with_premium(black_at(puts.european, deviation), deviation, puts)

    model = js.rough_stein_stein(0.3, 0.0, 0.0, 0.0, 0.0, 0.5)
    pricers = {
        "american_price": partial(
            js.american_price, model, strike, maturity, 100.0, RATE, 0.015, is_call=False
        ),
        "its premium, on Black's formula": partial(with_black, vol * np.sqrt(maturity), strike),
        "QdFpAmericanEngine, fast": partial(theirs, "fastScheme"),
        "QdFpAmericanEngine, accurate": partial(theirs, "accurateScheme"),
    }
    exact, times = theirs("highPrecisionScheme"), race(*pricers.values())
    errors = [
        np.abs(_in_bp(pricer() - exact, vol, strike, maturity, forward, discount)).max()
        for pricer in pricers.values()
    ]
    show(
        [
            {"pricer": name, "ms": 1e3 * time, "worst bp": float(error)}
            for name, time, error in zip(pricers, times, errors, strict=True)
        ]
    )


def american_gap(out: Path) -> None:
    """The premium of a put in Heston's model, in bp of volatility: by finite differences, and by the convention."""
    rows = []
    for name, parameters in {
        "index": (0.025, 2.0, 0.04, 0.6, -0.7),
        "stock": (0.09, 2.0, 0.09, 0.6, -0.4),
    }.items():
        model = ql.HestonModel(
            ql.HestonProcess(flat(RATE), flat(0.0), ql.QuoteHandle(ql.SimpleQuote(100.0)), *parameters)
        )
        for days, strike in ((91, 100.0), (365, 100.0), (730, 100.0), (730, 85.0)):
            american = _put(strike, days)
            european = ql.VanillaOption(
                ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.EuropeanExercise(TODAY + days)
            )
            for option in (american, european):
                option.setPricingEngine(ql.FdHestonVanillaEngine(model, 200, 300, 80))
            terms = strike, days / 365, *js.forward_and_discount(100.0, RATE, days / 365)
            vol = js.black_implied_vol(european.NPV(), *terms, False)
            ours = js.american_price(
                js.rough_stein_stein(vol, 0.0, 0.0, 0.0, 0.0, 0.5), *terms[:2], 100.0, RATE, is_call=False
            )
            true, usual = (
                float(_in_bp(price - european.NPV(), vol, *terms)) for price in (american.NPV(), ours)
            )
            rows.append(
                {
                    "model": name,
                    "days": days,
                    "strike": strike,
                    "true": true,
                    "convention": usual,
                    "gap": usual - true,
                }
            )
    show(rows)


def american_chain(out: Path) -> None:
    """SPY against SPX on one day, beyond three months: the forward over the spot, and the volatilities at 0.9, 1 and 1.05."""

    def by_maturity(quotes: js.Quotes, spot: float) -> np.ndarray:
        levels = np.array([0.9, 1.0, 1.05]) * spot
        smiles = quotes.table.groupby("maturity")
        return np.array(
            [
                (time, own.forward.iloc[0] / spot, *np.interp(levels, own.strike, own.implied_vol))
                for time, own in smiles
            ]
        )

    spx, rows = by_maturity(js.read_quotes(market("american/spx_2026-08-03.csv.gz")), 7600.5), []
    for name, settings in {"no flag": {}, "--rate 0.046": {"rate": 0.046}}.items():
        read = partial(js.read_quotes, market("american/spy_2026-08-03.csv.gz"), **settings)
        spy = by_maturity(read(), 757.67)
        spy = spy[spy[:, 0] > 0.25]
        gaps = spy.T - [np.interp(spy[:, 0], spx[:, 0], column) for column in spx.T]
        rms = 1e4 * np.sqrt(np.mean(gaps[2:] ** 2))
        rows.append(
            {
                "flags": name,
                "worst forward, %": 100 * np.abs(gaps[1]).max(),
                "RMS bp": rms,
                "s to read": race(read)[0],
            }
        )
    show(rows)
