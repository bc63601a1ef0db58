"""Forwards and discount factors from put-call parity, C − P = D·(F − K), robust to stale quotes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

NEEDS = ["maturity", "strike", "is_call", "mid", "bid", "ask"]
ENOUGH_PAIRS = 4  # to overrule anything
_NEAREST = 40  # pairs that fix the line before the rest may join it
_RATE_SPREAD = 0.005  # how far one expiry's rate is expected to lie from the others'
_RATE_RANGE = 0.1  # and how far their common level is expected to lie from zero


class Pairs(NamedTuple):
    """The strikes of one expiry that have both a call and a put."""

    maturity: float
    strike: np.ndarray
    difference: np.ndarray  # C − P at the mid
    tolerance: np.ndarray  # half the sum of the spreads

    def nearest(self, count: int) -> np.ndarray:
        # One stale pair can have C ≈ P far from the money, so go by the forward that several imply.
        closest = np.argsort(np.abs(self.difference), kind="stable")[:7]
        centre = np.median((self.strike + self.difference)[closest])
        return np.argsort(np.abs(self.strike - centre), kind="stable")[:count]

    def like_the_nearest(self) -> "Pairs":
        """Those that agree with the two nearest the money, which are the likeliest to be fresh."""
        two = np.argsort(np.abs(self.difference), kind="stable")[:2]
        forwards = self.strike + self.difference
        slack = self.tolerance + _RATE_RANGE * self.maturity * np.abs(self.difference)
        agrees = np.abs(forwards - forwards[two].mean()) <= slack
        agrees[two] = True
        return Pairs(self.maturity, self.strike[agrees], self.difference[agrees], self.tolerance[agrees])


def pairs_by_expiry(options: pd.DataFrame) -> list[Pairs]:
    """Of one surface without repeats."""
    maturity, strike, is_call, mid, bid, ask = (options[name].to_numpy(float) for name in NEEDS)
    order = np.lexsort((is_call, strike, maturity))
    is_pair = (np.diff(maturity[order]) == 0) & (np.diff(strike[order]) == 0) & (np.diff(is_call[order]) == 1)
    puts, calls = order[:-1][is_pair], order[1:][is_pair]
    half_spread = np.nan_to_num(ask - bid) / 2
    starts = np.flatnonzero(np.diff(maturity[puts])) + 1
    return [
        Pairs(maturity[put[0]], strike[put], mid[call] - mid[put], half_spread[call] + half_spread[put])
        for put, call in zip(np.split(puts, starts), np.split(calls, starts), strict=True)
        if len(put)
    ]


def line(pairs: Pairs) -> tuple[float, float]:
    """The slope of C − P, and the strike at which it is zero, whatever the units."""
    near = np.argsort(np.abs(pairs.difference), kind="stable")[:_NEAREST]
    slope = _repeated_median(pairs.strike[near], pairs.difference[near])
    return slope, float(np.median(pairs.strike[near] - pairs.difference[near] / (slope or np.nan)))


def _repeated_median(x: np.ndarray, y: np.ndarray) -> float:
    """Siegel's slope, which up to half of the pairs cannot move."""
    others = ~np.eye(len(x), dtype=bool)
    slopes = ((y - y[:, None])[others] / (x - x[:, None])[others]).reshape(len(x), -1)
    return float(np.median(np.median(slopes, axis=1)))


def discounts(expiries: list[Pairs], found: list[tuple[float, float]]) -> np.ndarray:
    """One per expiry. A rate that its own quotes fix poorly leans on the other expiries'."""
    rates, errors = np.transpose(found)
    maturities = np.array([pairs.maturity for pairs in expiries])
    precision = 1 / (errors**2 + _RATE_SPREAD**2)
    common = _weighted_median(rates, precision) * precision.sum() / (precision.sum() + _RATE_RANGE**-2)
    # A rate far from the rest is more likely a set of stale quotes than a real one.
    outlying = np.abs(rates - common) > np.maximum(10 * _RATE_SPREAD, abs(common))
    share = np.where(outlying & (len(rates) > 2), 0.0, _RATE_SPREAD**2 * precision)
    return np.exp(-(common + share * (rates - common)) * maturities)


def forward(pairs: Pairs, discount: float) -> float:
    near = pairs.nearest(11)
    return float(np.median(pairs.strike[near] + pairs.difference[near] / discount))


def rate(pairs: Pairs) -> tuple[float, float]:
    """The rate that the slope of C − P implies, and its standard error."""
    unknown = (0.0, 1e3)
    if len(pairs.strike) < 2:
        return unknown
    near = pairs.nearest(_NEAREST)
    x, y = pairs.strike[near], pairs.difference[near]
    slope = _repeated_median(x, y)
    residuals = pairs.difference - slope * pairs.strike - np.median(y - slope * x)
    scatter = 1.5 * np.median(np.abs(residuals[near])) + 1e-12 * x.mean()
    weights = 1 / (pairs.tolerance + scatter) ** 2
    for _ in range(3):
        kept = np.abs(residuals) <= np.maximum(pairs.tolerance / 2, 3 * scatter)
        if kept.sum() < 2:
            return unknown
        w = weights * kept
        dx, dy = (values - np.average(values, weights=w) for values in (pairs.strike, pairs.difference))
        slope = np.sum(w * dx * dy) / np.sum(w * dx * dx)
        residuals = dy - slope * dx
    if not 0.05 < -slope < 1.5:
        return unknown
    # With two pairs the residuals vanish, and only the spreads tell the noise.
    noise = np.sum(w * residuals**2) / (kept.sum() - 2) if kept.sum() > 2 else 1.0
    return -np.log(-slope) / pairs.maturity, np.sqrt(noise / np.sum(w * dx * dx)) / -slope / pairs.maturity


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values, kind="stable")
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])
