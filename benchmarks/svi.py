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
    """Strikes and variances are scaled to be near one."""
    level = np.median(vol)
    x, scale = log_strike / (level * np.sqrt(maturity)), 1e4 * np.sqrt(weight)

    def gaps(point: np.ndarray) -> np.ndarray:
        a, b, rho, m, sigma = point
        variance = a + b * (rho * (x - m) + np.hypot(x - m, sigma))
        return level * np.sqrt(np.maximum(variance, 1e-10)) - vol

    def jacobian(point: np.ndarray) -> np.ndarray:
        _, b, rho, m, sigma = point
        root = np.hypot(x - m, sigma)
        slopes = [
            np.ones_like(x),
            rho * (x - m) + root,
            b * (x - m),
            -b * (rho + (x - m) / root),
            b * sigma / root,
        ]
        return (np.array(slopes) * scale * level**2 / (2 * (gaps(point) + vol))).T

    def start(m: float, sigma: float) -> np.ndarray:
        """With these two given, the variance is linear in the rest."""
        columns = np.array([np.ones_like(x), x - m, np.hypot(x - m, sigma)]) * scale / vol
        a, tilt, b = np.linalg.lstsq(columns.T, (vol / level) ** 2 * scale / vol)[0]
        return np.array([a, max(b, 1e-6), np.clip(tilt / max(b, 1e-6), -0.999, 0.999), m, sigma])

    starts = itertools.starmap(start, itertools.product(np.linspace(-3, 3, 19), np.geomspace(0.05, 8, 12)))
    bounds = [-np.inf, 0, -1, -np.inf, 1e-4], [np.inf, np.inf, 1, np.inf, np.inf]
    fits = (
        least_squares(lambda point: scale * gaps(point), first, jacobian, bounds, max_nfev=150)
        for first in sorted(starts, key=lambda point: np.sum((scale * gaps(point)) ** 2))[:2]
    )
    return gaps(min(fits, key=lambda fit: fit.cost).x)
