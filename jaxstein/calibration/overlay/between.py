"""Made-up quotes between expiries that are far apart, and before the first.

A straight line between two distant laws has too fat a tail: it makes the whole move with a small chance. So the overlay
gets more laws, fitted to the model's own smile plus the errors that it has at the expiries on either side.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxstein.calibration.overlay.spreads import Spreads
from jaxstein.calibration.surface import Surface

# No two laws are further apart than this ratio of times. So many come before the first expiry.
_WIDEST_RATIO, _EARLY = 1.5, 4
_STRIKES = 12
# In volatility.
_HALF_SPREAD = 5e-4


def quotes_between(quotes: Spreads, errors_on: Callable[[Surface], np.ndarray]) -> Spreads:
    """`errors_on` gives the model's less a surface's volatilities."""
    errors = errors_on(Surface(quotes.maturity, quotes.strike, 1.0, quotes.vol))
    moneyness, expiries = np.log(quotes.strike) / np.sqrt(quotes.maturity), np.unique(quotes.maturity)

    def error_at(expiry: float, points: np.ndarray) -> np.ndarray:
        own = quotes.maturity == expiry
        return np.interp(points, moneyness[own], errors[own]) if expiry else 0 * points

    rows = []
    for start, end in itertools.pairwise([0.0, *expiries]):
        pieces = math.ceil(math.log(end / start, _WIDEST_RATIO)) if start else _EARLY + 1
        reach = moneyness[quotes.maturity == end]
        points = np.linspace(reach[0], reach[-1], _STRIKES)
        for time in np.geomspace(start or end / _WIDEST_RATIO**pieces, end, pieces + 1)[1:-1]:
            share = (time - start) / (end - start)
            error = (1 - share) * error_at(start, points) + share * error_at(end, points)
            rows.append([np.full(_STRIKES, time), np.exp(points * np.sqrt(time)), error])
    maturity, strike, error = np.concatenate(rows, axis=1)
    # Against a tiny volatility, the errors are the model's own volatilities; where it has none they are zero.
    own = errors_on(Surface(maturity, strike, 1.0, 1e-9))
    vol = (own - error).clip(own / 2, 2 * own)
    return Spreads.of(Surface(maturity, strike, 1.0, vol, own > 0), _HALF_SPREAD)
