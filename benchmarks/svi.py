"""Gatheral's raw SVI, fitted to each expiry alone: five parameters each, and no guard against arbitrage."""

import itertools

import numpy as np
from scipy.optimize import least_squares

import jaxstein as js


def errors(surface: js.Surface) -> np.ndarray:
    """Its volatility less the market's, for flat quotes, by the same weighted least squares as ours."""
    found = np.zeros(surface.shape)
    for maturity in np.unique(surface.maturity):
        own = surface.maturity == maturity
        log_strike = np.log(surface.strike / surface.forward)[own]
        found[own] = _smile_errors(log_strike, surface.implied_vol[own], surface.weight[own], maturity)
    return found


def _smile_errors(log_strike: np.ndarray, vol: np.ndarray, weight: np.ndarray, maturity: float) -> np.ndarray:
    """The best of twelve starts. Strikes and variances are scaled to be near one."""
    level = np.median(vol)
    x = log_strike / (level * np.sqrt(maturity))

    def gaps(point: np.ndarray) -> np.ndarray:
        a, b, rho, m, sigma = point
        variance = a + b * (rho * (x - m) + np.hypot(x - m, sigma))
        return level * np.sqrt(np.maximum(variance, 1e-10)) - vol

    bounds = [-np.inf, 0, -1, -np.inf, 1e-4], [np.inf, np.inf, 1, np.inf, np.inf]
    fits = (
        least_squares(
            lambda point: 1e4 * np.sqrt(weight) * gaps(point), [0.3, 0.4, *start], bounds=bounds, max_nfev=200
        )
        for start in itertools.product((-0.7, 0.0), (-0.5, 0.2, 1.0), (0.3, 1.5))
    )
    return gaps(min(fits, key=lambda fit: fit.cost).x)
