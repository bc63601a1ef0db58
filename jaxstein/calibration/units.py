"""Quotes that are valid numbers, but in other units than a `Surface` has, or of several surfaces."""

from collections.abc import Sequence

import numpy as np

from jaxstein.base.arrays import is_traced
from jaxstein.base.messages import Refusal, warn
from jaxstein.calibration.stack import Stack
from jaxstein.calibration.surface import Surface

# A volatility is suspect above the first. It is absurd above the second, or with the third as its total deviation.
_HIGH_VOL, _ABSURD_VOL, _ABSURD_DEVIATION = 3.0, 10.0, 4.0
# In years. Whole numbers may be days beyond the first, and are beyond the second.
_LONG, _LONGEST, _ABSURDLY_LONG = 30.0, 50.0, 100.0
# No strike is near the forward if the nearest is beyond one of these pairs: in log-strike, and in deviations.
_FAR = (2.3, 2.0), (0.5, 8.0)
# Of a surface: two maturities of three strikes.
_FEWEST_QUOTES = 6
# In volatility.
_WIDEST_SPREAD = 0.01


def check_units(surface: Surface) -> None:
    """For a valid surface. It refuses what no market has, and warns of what few have."""
    if _is_stacked(surface):
        raise Refusal(
            f"these quotes, of shape {surface.shape}, hold several surfaces, and one model cannot fit them all: "
            "give them to calibrate_batch"
        )
    if is_traced(surface):
        return
    maturity, strike, forward, vol = surface.live_quotes()
    deviation, distance = vol * np.sqrt(maturity), np.abs(np.log(strike / forward))
    if (longest := maturity.max()) > _LONG and (longest > _ABSURDLY_LONG or (maturity % 1 == 0).all()):
        _object(
            f"maturity reaches {longest:g}, but its unit is years: divide days by 365",
            longest > _LONGEST,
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


def may_object(stack: Stack, shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    """For each surface, whether `check_units` might have anything to say."""
    axes = {shape: [size for size in shape if size > 1] for shape in set(shapes)}
    rank, first, last = np.array(
        [(len(own := axes[shape]), *(own or [0])[:1], *(own or [0])[-1:]) for shape in shapes]
    ).T
    smiles, quotes = np.diff(stack.first_smiles), np.diff(stack.first_quotes[stack.first_smiles])
    repeats = np.ones(len(stack.strike), bool)
    repeats[1:] = (stack.strike[1:] <= stack.strike[:-1]) | (stack.log_strike[1:] == stack.log_strike[:-1])
    starts = stack.first_quotes[stack.first_smiles[:-1]]
    return (
        (rank > 2)
        | ((rank == 2) & (smiles > first) & (smiles != last))
        | (np.add.reduceat(repeats.view(np.uint8), starts, dtype=np.int32) - smiles > quotes / 8)
        | (stack.over_surfaces(np.maximum, stack.maturity) > _LONG)
        | (np.maximum.reduceat(stack.implied_vol, starts) > _HIGH_VOL)
        | (np.minimum.reduceat(np.abs(stack.log_strike), starts) > min(_FAR)[0])
    )


def _is_stacked(surface: Surface) -> bool:
    """Is each slice along some axis a surface of its own? Or, if they were laid end to end, do most contracts repeat?"""
    if is_traced(surface):
        return sum(size > 1 for size in surface.shape) > 2
    maturity, strike, _, vol, weight = np.broadcast_arrays(*map(np.asarray, surface.arrays().values()))
    for axis in (axis for axis, size in enumerate(vol.shape) if 1 < size <= vol.size / _FEWEST_QUOTES):
        times, vols, live = (np.moveaxis(x, axis, 0)[:2] for x in (maturity, vol, weight > 0))
        first, second = (np.unique(each[own]) for each, own in zip(times, live, strict=True))
        if (
            1 < len(first) <= live[0].sum() / 3
            and len(second) > 1
            and second[0] < first[-1]
            and first[0] < second[-1]
        ):
            return not _are_two_sides(vol.shape[axis], times, vols)
    contracts = np.sort((maturity + 1j * strike)[weight > 0])
    repeated = np.sum(contracts[2:] == contracts[:-2])
    return repeated > len(contracts) / 4 and len(np.unique(vol[weight > 0])) > len(np.unique(contracts))


def _are_two_sides(count: int, maturities: np.ndarray, vols: np.ndarray) -> bool:
    """Such as bids and asks, or calls and puts."""
    return (
        count == 2
        and np.array_equal(*maturities)
        and np.nanmedian(np.abs(vols[0] - vols[1])) < _WIDEST_SPREAD
    )


def _object(message: str, is_absurd: bool) -> None:
    if is_absurd:
        raise Refusal(message)
    warn(message)
