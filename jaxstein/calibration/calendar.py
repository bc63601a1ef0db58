"""Quotes whose total variance falls with the maturity. That is an arbitrage, so no model can fit them."""

from typing import NamedTuple

import numpy as np

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.calibration.stack import Stack

# A fall within this share may come from rounding, or from an expiry's hour.
_SLACK = 0.02
FALLING_VARIANCE = (
    "the quotes' total variance at the money falls by {0.share:.0%} from {0.days:.4g} to {0.later_days:.4g} days, "
    "which no model can fit: check those two expiries"
)


class Fall(NamedTuple):
    share: float
    surface: int
    days: float
    later_days: float


def falling_variance(
    surface: np.ndarray, maturity: np.ndarray, log_strike: np.ndarray, vol: np.ndarray, spread: np.ndarray
) -> list[Fall]:
    """Those beyond the spreads, the largest first. Each argument has an entry for each quote."""
    order = np.lexsort((log_strike, maturity, surface))
    surface, maturity, log_strike, vol, spread = (
        x[order] for x in (surface, maturity, log_strike, vol, spread)
    )
    is_same_smile = (np.diff(surface) == 0) & (np.diff(maturity) == 0)
    # The quote just below the forward, in each smile that has one on either side.
    below = np.flatnonzero(is_same_smile & (log_strike[:-1] <= 0) & (log_strike[1:] > 0))
    weight = log_strike[below] / (log_strike[below] - log_strike[below + 1])
    vol, spread = (x[below] + weight * (x[below + 1] - x[below]) for x in (vol, spread))
    return _between_smiles(surface[below], maturity[below], vol, spread)


def _between_smiles(
    surface: np.ndarray, maturity: np.ndarray, vol: np.ndarray, spread: np.ndarray | float
) -> list[Fall]:
    days = DAYS_A_YEAR * maturity
    bid, mid, ask = ((vol + side * spread / 2) ** 2 * days for side in (-1, 0, 1))
    places = np.flatnonzero((np.diff(surface) == 0) & (ask[1:] < (1 - _SLACK) * bid[:-1]))
    return sorted(
        (Fall(float(1 - mid[i + 1] / mid[i]), int(surface[i]), *days[i : i + 2].tolist()) for i in places),
        reverse=True,
    )


def largest_falls(stack: Stack, levels: np.ndarray) -> dict[int, Fall]:
    """By the surface, given each smile's volatility at the money. They are between the mids, to which a model is fitted."""
    spans = (stack.log_strike[stack.first_quotes[:-1]] <= 0) & (
        stack.log_strike[stack.first_quotes[1:] - 1] > 0
    )
    return {
        fall.surface: fall
        for fall in _between_smiles(stack.owners[spans], stack.maturity[spans], levels[spans], 0.0)[::-1]
    }
