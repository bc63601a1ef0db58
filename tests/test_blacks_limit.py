"""Every public number, where the volatility is certain: against Black's formula, or a bump and a refit.

The model has κ ≠ 0, and H = ½ so that its mean solves a plain differential equation. Each part turns the price into a
mixture of Black's, which is summed here by hand.
"""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxstein as js
from tests.helpers import black

RANDOM = np.random.default_rng(45)
START, LEVEL, KAPPA, ELAPSED = RANDOM.uniform([0.1, 0.2, -5.0, 0.05], [0.15, 0.3, -2.0, 0.1])
RATE, MEAN, DEVIATION = RANDOM.uniform([0.3, -0.2, 0.1], [0.8, -0.1, 0.15])
STRIKE, MATURITY, LATER = np.sort(RANDOM.uniform(0.85, 1.15, 3)), RANDOM.uniform(0.5, 0.8), 0.2
PLAIN = js.rough_stein_stein(START, -KAPPA * LEVEL, KAPPA, 0.0, 0.0, 0.5)
CLOCK, KEEP, LEVELS, CHANCE = js.Clock([0.15, 1.0], [0.6, 1.3]), 0.8, np.array([0.9, 1.0, 1.1]), 0.3
MODELS = {
    "plain": PLAIN,
    "jumps": PLAIN.replace(jumps=js.Merton(RATE, MEAN, DEVIATION)),
    "clock": PLAIN.replace(clock=CLOCK),
    "overlay": PLAIN.replace(overlay=js.Overlay(KEEP, [1.0], LEVELS, [[CHANCE, 1 - 2 * CHANCE, CHANCE]])),
    "roll": js.roll(PLAIN, ELAPSED),
}


class Exact(NamedTuple):
    part: str
    kappa: float = KAPPA

    def variance(self, start, end):
        """Of the diffusion."""

        def rate(t):
            speed, time = {
                "clock": (0.6, 0.6 * t) if t < 0.15 else (1.3, 0.09 + 1.3 * (t - 0.15)),
                "overlay": (KEEP, KEEP * t),
                "roll": (1.0, ELAPSED + t),
            }.get(self.part, (1.0, t))
            level = KAPPA * LEVEL / self.kappa
            return speed * (level + (START - level) * np.exp(self.kappa * time)) ** 2

        return integrate.quad(rate, start, end, points=[0.15], epsabs=1e-14, epsrel=1e-13)[0]

    def mixture(self, start, end):
        """The chance, the forward and the total variance of each of Black's models."""
        variance, length = self.variance(start, end), end - start
        if self.part == "jumps":
            count, growth = np.arange(12), MEAN + DEVIATION**2 / 2
            forward = np.exp(count * growth - RATE * length * np.expm1(growth))
            return stats.poisson.pmf(count, RATE * length), forward, variance + count * DEVIATION**2
        if self.part == "overlay":
            return np.array([0, 1, 0]) + CHANCE * length * np.array([1, -2, 1]), LEVELS, np.full(3, variance)
        return np.ones(1), np.ones(1), np.full(1, variance)

    def call(self, strike=STRIKE, end=MATURITY, start=0.0):
        chance, forward, variance = self.mixture(start, end)
        return forward * black(np.sqrt(variance), np.asarray(strike)[..., None] / forward, 1.0) @ chance

    def vol(self, strike, end=MATURITY, start=0.0):
        price = self.call(strike, end, start)
        return optimize.brentq(lambda vol: black(vol, strike, end - start) - price, 0.01, 2.0, xtol=1e-14)

    def squared_jumps(self):
        return {
            "jumps": RATE * (MEAN**2 + DEVIATION**2),
            "overlay": CHANCE * np.sum(np.log(LEVELS) ** 2),
        }.get(self.part, 0.0)


def slope(function, at, step=1e-4):
    return (function(at + step) - function(at - step)) / (2 * step)


def close(found, expected, tolerance=2e-5):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 100, equal_nan=False)


pytestmark = [pytest.mark.slow, pytest.mark.parametrize("part", MODELS)]


def test_prices_and_greeks(part):
    model, exact, terms = MODELS[part], Exact(part), (STRIKE, MATURITY)
    vols, digital = np.array(list(map(exact.vol, STRIKE))), -slope(exact.call, STRIKE)
    density = slope(lambda strike: slope(exact.call, strike), STRIKE)
    close(js.price(model, *terms), exact.call())
    close(js.implied_vol(model, *terms), vols)
    close(js.digital(model, *terms), digital)
    close(js.density(model, *terms), density)
    close(js.atm_skew(model, MATURITY), slope(exact.vol, 1.0), 2e-4)
    chance, forward, variance = exact.mixture(0.0, MATURITY)
    close(
        js.transform(model, u := 0.5 + 2j, 0.0, MATURITY),
        chance @ (forward**u * np.exp((u * u - u) / 2 * variance)),
    )

    found = js.greeks(model, *terms)
    close(found.delta, exact.call() + STRIKE * digital)
    close(found.gamma, STRIKE**2 * density)
    close(found.rho, MATURITY * STRIKE * digital)
    close(found.vega, slope(lambda vol: black(vol, *terms), vols))
    close(found.theta, -slope(lambda end: exact.call(end=end), MATURITY))
    close(found.decay, slope(lambda start: exact.call(start=start), 0.0), 2e-4)
    in_kappa = found.model.kappa + (found.model.curve.past_kappa if part == "roll" else 0.0)
    close(in_kappa, slope(lambda kappa: Exact(part, kappa).call(), KAPPA))


def test_variance_and_what_starts_later(part):
    model, exact = MODELS[part], Exact(part)
    swap = exact.variance(0.0, MATURITY) / MATURITY + exact.squared_jumps()
    close(js.variance_swap(model, MATURITY), swap)
    close(
        js.forward_variance(model, LATER),
        slope(lambda end: exact.variance(0.0, end), LATER) + exact.squared_jumps(),
    )
    close(js.forward_start_price(model, STRIKE, LATER, MATURITY), exact.call(start=LATER))
    if part == "overlay":  # The others refuse it.
        return
    window, of_jumps = 30 / 365, 2 * RATE * (np.expm1(MEAN + DEVIATION**2 / 2) - MEAN) * (part == "jumps")
    vix = np.sqrt(exact.variance(LATER, LATER + window) / window + of_jumps)
    close(js.vix_future(model, LATER), vix)
    close(js.vix_option(model, 0.1, LATER), vix - 0.1)

    random = np.random.default_rng(0)
    counts = random.poisson(RATE * MATURITY * (part == "jumps"), 400_000)
    squares = np.sum(
        random.normal(MEAN, DEVIATION, (len(counts), 8)) ** 2 * (np.arange(8) < counts[:, None]), axis=1
    )
    realised, tolerance = (
        (exact.variance(0.0, MATURITY) + squares) / MATURITY,
        4e-3 if part == "jumps" else 2e-4,
    )
    close(js.volatility_swap(model, MATURITY), np.mean(np.sqrt(realised)), tolerance)
    close(js.variance_option(model, 0.02, MATURITY), np.mean((realised - 0.02).clip(0)), 2 * tolerance)


def test_paths(part):
    found = js.monte_carlo(
        MODELS[part], lambda paths: (paths.spot[:, -1:] - STRIKE).clip(0), MATURITY, 0, 50_000, 32
    )
    assert np.all(np.abs(found.mean - Exact(part).call()) < 4 * found.standard_error)


def test_the_risk_to_quotes_is_that_of_a_refit(part):
    model, maturity = MODELS[part].replace(nu=0.2, rho=-0.6), np.array([[0.25], [0.6], [1.0]])
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-1.5, 1.0, 8))
    vols, start = np.asarray(js.implied_vol(model, strike, maturity)), model.replace(overlay=None)

    def fit(bump):
        surface = js.Surface(maturity, strike, 1.0, vols + bump)
        found = js.calibrate(start, surface, ["hurst"], tolerance=1e-13)
        return js.fit_overlay(found, surface, KEEP) if part == "overlay" else found, surface

    def value(model):
        return js.price(model, 0.95, 0.5)

    is_first, step = maturity < 0.7, 2e-3 if part == "overlay" else 1e-4
    expected = slope(lambda size: value(fit(size * is_first)[0].model), 0.0, step)
    found = np.sum(js.quote_risk(value, *fit(0.0)) * is_first)
    close(found, expected, 0.05 if part == "overlay" else 5e-3)
