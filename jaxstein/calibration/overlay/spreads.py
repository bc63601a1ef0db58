"""Quotes as bounds on undiscounted prices, in units of the forward."""

from typing import NamedTuple

import numpy as np

from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.tails import Tails


class Spreads(NamedTuple):
    """Of the option that is out of the money, by maturity and then strike."""

    maturity: np.ndarray
    strike: np.ndarray
    vol: np.ndarray
    bid: np.ndarray
    mid: np.ndarray
    ask: np.ndarray
    weight: np.ndarray
    forward: np.ndarray

    @staticmethod
    def of(surface: Surface, tolerance: float) -> "Spreads":
        """A side that is not quoted is `tolerance` away in volatility, and so are both if they are equal or crossed."""
        maturity, strike, forward, vol = surface.live_quotes()
        weight = np.broadcast_to(surface.weight, surface.shape)
        bid, ask = (
            np.broadcast_to(np.nan if x is None else x, surface.shape)[weight > 0]
            for x in (surface.bid_vol, surface.ask_vol)
        )
        bid, ask = (
            np.where((bid > 0) & ~(bid >= ask), bid, vol - tolerance),
            np.where((ask > 0) & ~(bid >= ask), ask, vol + tolerance),
        )
        weight = weight[weight > 0]
        return Spreads._priced(
            maturity, strike, forward, bid, vol.clip(bid, ask), ask, weight / weight.mean()
        )

    @staticmethod
    def of_wings(tails: Tails, weight: float) -> "Spreads":
        maturity, strike, forward, bid, ask = map(
            np.asarray, (tails.maturity, tails.strike, tails.forward, tails.bid_vol, tails.ask_vol)
        )
        return Spreads._priced(maturity, strike, forward, 0 * bid, ask / 2, ask, np.full(len(ask), weight))

    @staticmethod
    def _priced(*columns: np.ndarray) -> "Spreads":
        maturity, strike, forward, bid, vol, ask, weight = (np.asarray(x, float) for x in columns)
        low, mid, high = (black(strike / forward, x.clip(1e-9) * np.sqrt(maturity)) for x in (bid, vol, ask))
        spreads = Spreads(maturity, strike / forward, vol, low, mid, high, weight, forward)
        return spreads.take(np.lexsort((spreads.strike, maturity)))

    def take(self, chosen: np.ndarray) -> "Spreads":
        return Spreads(*(column[chosen] for column in self))

    def contradicted(self) -> np.ndarray:
        """Which bids are above what the asks allow, by a spread or a butterfly at their own expiry or a later one."""
        found, intrinsic = np.zeros(len(self.bid), bool), np.maximum(1 - self.strike, 0.0)
        strikes, asks = np.zeros(1), np.ones(1)
        for maturity in np.unique(self.maturity)[::-1]:
            own = self.maturity == maturity
            strikes, asks = lower_hull(
                np.append(strikes, self.strike[own]), np.append(asks, (self.ask + intrinsic)[own])
            )
            ceiling = np.interp(self.strike[own], strikes, np.minimum.accumulate(asks))
            found[own] = (self.bid + intrinsic)[own] > ceiling + 1e-12
        return found


def black(strike: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Out of the money, for a forward of one. In NumPy, since each surface has another shape."""
    from scipy.special import ndtr  # It would slow every start.

    side, d1 = np.where(strike < 1, -1.0, 1.0), deviation / 2 - np.log(strike) / deviation
    return side * (ndtr(side * d1) - strike * ndtr(side * (d1 - deviation)))


def thinned(maturity: np.ndarray, most: int) -> np.ndarray:
    """Up to so many of each maturity, evenly spread and with both ends."""
    chosen = np.zeros(len(maturity), bool)
    for start, count in zip(*np.unique(maturity, return_index=True, return_counts=True)[1:], strict=True):
        chosen[np.linspace(start, start + count - 1, most).round().astype(int)] = True
    return chosen


def lower_hull(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the greatest convex function below some points."""
    corners: list[tuple[float, float]] = []
    for right, height in sorted(zip(x.tolist(), y.tolist(), strict=True)):
        if corners and right == corners[-1][0]:
            continue
        while len(corners) > 1:
            (left, first), (middle, second) = corners[-2:]
            if (second - first) * (right - left) < (height - first) * (middle - left):
                break
            corners.pop()
        corners.append((right, height))
    return tuple(np.transpose(corners))  # type: ignore[return-value]
