"""QuantLib's side of each comparison. Forwards are 1 and rates are 0."""

from collections.abc import Callable

import numpy as np
import QuantLib as ql

import jaxstein as js

TODAY = ql.Date(15, 2, 2023)
ql.Settings.instance().evaluationDate = TODAY


def flat(rate: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


_FLAT = flat(0.0)


def _process(v0: float, kappa: float, theta: float, sigma: float, rho: float) -> ql.HestonProcess:
    return ql.HestonProcess(_FLAT, _FLAT, ql.QuoteHandle(ql.SimpleQuote(1.0)), v0, kappa, theta, sigma, rho)


def rough_heston(*settings: int) -> ql.PricingEngine:
    return ql.AnalyticRoughHestonEngine(
        ql.RoughHestonModel(_process(0.025, 0.3, 0.06, 0.3, -0.7), 0.1), *settings
    )


def heston(
    engine: type = ql.ExponentialFittingHestonEngine, *settings: float, kappa: float = 2.0
) -> ql.PricingEngine:
    return engine(ql.HestonModel(_process(0.025, kappa, 0.05, 0.8, -0.7)), *settings)


def converged_heston() -> ql.PricingEngine:
    return heston(ql.AnalyticHestonEngine, 1e-13, 100_000)


def pricer(
    engine: Callable[[], ql.PricingEngine], strike: np.ndarray, maturity: np.ndarray
) -> Callable[[], np.ndarray]:
    """Calls, priced by a new engine each time, as after a change of parameters: engines cache their work."""
    options = [
        ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, k), ql.EuropeanExercise(TODAY + round(365 * t))
        )
        for k, t in np.broadcast(strike, maturity)
    ]

    def prices() -> np.ndarray:
        fresh = engine()
        for option in options:
            option.setPricingEngine(fresh)
        return np.reshape([option.NPV() for option in options], strike.shape)

    return prices


def heston_calibration(surface: js.Surface, jumps: bool = False) -> Callable[[], float]:
    """Levenberg-Marquardt on implied-volatility errors, for Heston or Bates. What it returns gives the RMSE."""
    quotes = list(np.broadcast(surface.maturity, surface.strike / surface.forward, surface.implied_vol))
    helpers = [
        ql.HestonModelHelper(
            ql.Period(round(365 * t), ql.Days),
            ql.NullCalendar(),
            1.0,
            k,
            ql.QuoteHandle(ql.SimpleQuote(vol)),
            _FLAT,
            _FLAT,
            ql.BlackCalibrationHelper.ImpliedVolError,
        )
        for t, k, vol in quotes
    ]
    variance = float(np.median(surface.implied_vol)) ** 2

    def calibrate() -> float:
        start = variance, 1.5, variance, 0.6, -0.7
        if jumps:
            spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
            model = ql.BatesModel(ql.BatesProcess(_FLAT, _FLAT, spot, *start, 0.1, -0.1, 0.15))
        else:
            model = ql.HestonModel(_process(*start))
        engine = ql.BatesEngine(model) if jumps else ql.AnalyticHestonEngine(model)
        for helper in helpers:
            helper.setPricingEngine(engine)
        model.calibrate(
            helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
        )
        return float(np.sqrt(np.mean(np.square(model.problemValues()))))

    return calibrate
