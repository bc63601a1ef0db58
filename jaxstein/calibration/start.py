"""Starting points, read off the quotes."""

import jax
import numpy as np

from jaxstein.base.parametrised import leaves
from jaxstein.calibration.parameters import Mask
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.model.stein_stein import SteinStein, rough_stein_stein

# The skew is read this many standard deviations either side, which spans a few listed strikes.
_SKEW_REACH = 0.25
# The shortest and longest levels stay within this factor of the median, so one absurd quote cannot set them.
_LEVEL_SPREAD = 3
# The first start aims at the usual minimum of index surfaces: strong mean reversion, nearly classical.
_KAPPA, _HURST = -3.0, 0.45
# X starts a little below the short volatility, because noise adds variance.
_X0_PER_SHORT = 0.9
# X reverts to θ/|κ|, 0.7 of the long volatility, and noise of this size makes up the rest.
_THETA_PER_LONG, _NU_PER_LEVEL = 2.1, 2.2
# Falling smiles are steep, as on an index. Rising ones are usually mild.
_RHO_FALLING, _RHO_RISING = -0.7, 0.3
# The second start aims at the other usual minimum. These are its |κ|, its θ over the first's, and its H.
_SECOND_START = 1.0, -0.2, 0.3
# Later starts draw log |κ| from each minimum's side in turn.
_LOG_REVERSIONS = (1.0, 2.5), (-2.5, 0.0)
# They draw θ over the first's, per unit of |κ| + 1, and H, from the ranges that fits end in.
_SLOPES, _HURSTS = (-0.2, 0.4), (0.05, 0.8)
# ν over the first's is a + b·|κ|^c, which keeps the spread of X about the same.
_NU_FLOOR, _NU_PER_REVERSION, _NU_POWER = 0.35, 0.25, 0.8
# Far enough from ±1 that a further start does not begin on a bound.
_RHO_SIZE = 0.65
# Any other parameter is scattered by this much in its logarithm.
_SCATTER = 0.3


def at_the_money(surface: Surface) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The maturities, and at each the at-the-money volatility and its slope in log-strike."""
    check_surface(surface)
    arrays = np.broadcast_arrays(*map(np.asarray, surface.arrays().values()))
    maturity, strike, forward, vol = (array[arrays[-1] > 0] for array in arrays[:-1])
    maturities, levels, skews = np.unique(maturity), [], []
    for time in maturities:
        log_strike, vols = np.log(strike / forward)[maturity == time], vol[maturity == time]
        order = np.argsort(log_strike)
        levels.append(np.interp(0.0, log_strike[order], vols[order]))
        reach = _SKEW_REACH * levels[-1] * np.sqrt(time)
        skews.append(np.diff(np.interp([-reach, reach], log_strike[order], vols[order]))[0] / (2 * reach))
    return maturities, np.array(levels), np.array(skews)


def initial_model(surface: Surface) -> SteinStein:
    """A start for `calibrate`, near the surface's level, term structure and direction of skew.

    Args:
        surface: concrete quotes.

    Returns:
        A rough Stein-Stein model.

    Raises:
        ValueError: if the surface is empty or holds an invalid value.
    """
    _, levels, skews = at_the_money(surface)
    typical = np.median(levels)
    short, long = np.clip(levels[[0, -1]], typical / _LEVEL_SPREAD, typical * _LEVEL_SPREAD)
    rho = _RHO_FALLING if np.median(skews) <= 0 else _RHO_RISING
    return rough_stein_stein(
        _X0_PER_SHORT * short, _THETA_PER_LONG * long, _KAPPA, _NU_PER_LEVEL * typical, rho, _HURST
    )


def scattered(model: SteinStein, free: Mask, number: int) -> SteinStein:
    """The start with this number: `model` itself for 0, then seeded variations of its free parameters.

    Index surfaces tend to have two minima: strong mean reversion to a level, which `initial_model` aims
    at, and weak mean reversion with a falling curve, which start 1 aims at.
    """
    if number == 0:
        return model
    random = np.random.default_rng(number)
    if number == 1:
        reversion, slope, hurst = _SECOND_START
    else:
        reversion = np.exp(random.uniform(*_LOG_REVERSIONS[number % 2]))
        slope, hurst = random.uniform(*_SLOPES) * (reversion + 1), random.uniform(*_HURSTS)
    values = []
    for leaf, is_free in zip(leaves(model), free, strict=True):
        value = np.asarray(leaf.value)
        varied = {
            "kappa": -reversion,
            "nu": value * (_NU_FLOOR + _NU_PER_REVERSION * reversion**_NU_POWER),
            "theta": value * slope,
            "hurst": hurst,
            "rho": np.copysign(_RHO_SIZE, value),
        }.get(leaf.name, value * np.exp(_SCATTER * (number > 1) * random.normal(size=value.shape)))
        usable = is_free and np.shape(varied) == value.shape
        values.append(np.clip(varied, *leaf.spec.search) if usable else value)
    return jax.tree.unflatten(jax.tree.structure(model), values)
