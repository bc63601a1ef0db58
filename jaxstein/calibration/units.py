"""Quotes that are valid numbers, but in other units than a `Surface` has."""

import numpy as np

from jaxstein.base.arrays import is_traced
from jaxstein.base.messages import Refusal, warn
from jaxstein.calibration.surface import Surface

# A volatility is suspect above the first. It is absurd above the second, or with the third as its total deviation.
_HIGH_VOL, _ABSURD_VOL, _ABSURD_DEVIATION = 3.0, 10.0, 4.0
# In years.
_LONG, _ABSURDLY_LONG = 30.0, 100.0
# No strike is near the forward if the nearest is beyond one of these pairs: in log-strike, and in deviations.
_FAR = (2.3, 2.0), (0.5, 8.0)


def check_units(surface: Surface) -> None:
    """For a valid surface. It refuses what no market has, and warns of what few have."""
    if is_traced(surface):
        return
    maturity, strike, forward, vol = surface.live_quotes()
    deviation, distance = vol * np.sqrt(maturity), np.abs(np.log(strike / forward))
    if (longest := maturity.max()) > _LONG and (longest > _ABSURDLY_LONG or (maturity % 1 == 0).all()):
        _object(
            f"maturity reaches {longest:g}, but its unit is years: divide days by 365",
            longest > _ABSURDLY_LONG,
        )
    if vol.max() > _HIGH_VOL and (typical := np.median(vol)) > _HIGH_VOL:
        _object(
            f"implied_vol is about {typical:.3g}, or {typical:.0%}, but its unit is decimals: divide percent by 100",
            typical > _ABSURD_VOL or np.median(deviation) > _ABSURD_DEVIATION,
        )
    if any(distance.min() > far and (distance / deviation).min() > deviations for far, deviations in _FAR):
        raise Refusal(
            f"no strike is near its forward: the strikes are about {np.median(strike):.3g} and the forwards about "
            f"{np.median(forward):.3g}, but they must be in the same units"
        )


def _object(message: str, is_absurd: bool) -> None:
    if is_absurd:
        raise Refusal(message)
    warn(message)
