"""The variance that an expiry's listed options replicate."""

import numpy as np

from jaxstein.calibration.overlay.spreads import black
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.tails import Tails

# The points between an expiry's lowest and highest strike at which its strip is summed.
_STRIP_POINTS = 256
_SHARES = np.linspace(0.0, 1.0, _STRIP_POINTS)


def listed_strip(surface: Surface, tails: Tails) -> tuple[np.ndarray, np.ndarray]:
    """The maturities, and the annual variance that each one's options replicate. As in Cboe's recipe, a wing needs a bid."""
    maturity, strike, forward, vol = surface.live_quotes()
    maturities, has_bid = np.unique(maturity), np.asarray(tails.bid_vol) > 0
    wings = tails.maturity, np.log(tails.strike / tails.forward), (tails.bid_vol + tails.ask_vol) / 2
    maturity, log_strike, vol = (
        np.append(x, y[has_bid])
        for x, y in zip((maturity, np.log(strike / forward), vol), wings, strict=True)
    )
    grid, deviation = np.zeros((2, len(maturities), _STRIP_POINTS))
    for row, time in enumerate(maturities):
        order = np.flatnonzero(maturity == time)[np.argsort(log_strike[maturity == time])]
        grid[row] = log_strike[order[0]] + (log_strike[order[-1]] - log_strike[order[0]]) * _SHARES
        deviation[row] = np.interp(grid[row], log_strike[order], vol[order]) * np.sqrt(time)
    return maturities, 2 * np.trapezoid(black(np.exp(grid), deviation) * np.exp(-grid), grid) / maturities
