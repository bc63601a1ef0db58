"""Starting points, read off the quotes."""

import jax
import numpy as np

from jaxstein.base.parametrised import leaves
from jaxstein.calibration.parameters import Mask
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.model.stein_stein import SteinStein, rough_stein_stein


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
        reach = 0.25 * levels[-1] * np.sqrt(time)
        skews.append(np.diff(np.interp([-reach, reach], log_strike[order], vols[order]))[0] / (2 * reach))
    return maturities, np.array(levels), np.array(skews)


def initial_model(surface: Surface) -> SteinStein:
    """A rough Stein-Stein model near the surface's level, term structure and direction of skew."""
    _, levels, skews = at_the_money(surface)
    typical = np.median(levels)
    # One absurd quote must not set the level.
    short, long = np.clip(levels[[0, -1]], typical / 3, typical * 3)
    rho = -0.7 if np.median(skews) <= 0 else 0.3
    return rough_stein_stein(
        x0=0.9 * short, theta=2.1 * long, kappa=-3.0, nu=2.2 * typical, rho=rho, hurst=0.45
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
        reversion, slope, hurst = 1.0, -0.2, 0.3
    else:
        reversion = np.exp(random.uniform(1.0, 2.5) if number % 2 == 0 else random.uniform(-2.5, 0.0))
        slope, hurst = random.uniform(-0.2, 0.4) * (reversion + 1), random.uniform(0.05, 0.8)
    values = []
    for leaf, is_free in zip(leaves(model), free, strict=True):
        value = np.asarray(leaf.value)
        varied = {
            "kappa": -reversion,
            "nu": value * (0.35 + 0.25 * reversion**0.8),
            "theta": value * slope,
            "hurst": hurst,
            "rho": np.copysign(0.65, value),
        }.get(leaf.name, value * np.exp(0.3 * (number > 1) * random.normal(size=value.shape)))
        usable = is_free and np.shape(varied) == value.shape
        values.append(np.clip(varied, *leaf.spec.search) if usable else value)
    return jax.tree.unflatten(jax.tree.structure(model), values)
