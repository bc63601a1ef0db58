"""Starting points, read off the quotes."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxstein.base.arrays import is_traced
from jaxstein.base.messages import Refusal
from jaxstein.base.parametrised import leaves
from jaxstein.base.ranges import check_size
from jaxstein.calibration.stack import Stack
from jaxstein.calibration.surface import Surface
from jaxstein.model.catalogue import model_from_dict, parameter_names, saved_names
from jaxstein.model.stacking import taken
from jaxstein.model.stein_stein import SteinStein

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
# With jumps to make the short skew, or a free curve to make the term structure, a milder diffusion is
# nearer. These are its κ, its H and its ν over the level.
_WITH_JUMPS, _FREE_ALONE = (-0.8, 0.4, 1.1), (-0.5, _HURST, 1.1)
# Its mean is this share of the at-the-money volatility. Noise and jumps make up the rest.
_MEAN_PER_LEVEL = 0.8
# A free curve starts with this share of the rise that would undo mean reversion; fits end near it.
_REVERSION_UNDONE = 0.6
# Index surfaces want rare large falls; from frequent small jumps a fit ends far worse. So each rate starts
# at the level's square, and these are the mean fall and the mean rise.
_FALL, _RISE = 0.7, 0.15
# A second law of falls starts this many times as frequent, and with this mean.
_DIPS_PER_FALL, _DIP = 10.0, 0.08
# Spikes start with these, and with these laws' rate, excitation, size and fall: common, rare and frequent.
_SPIKES = {"decay": 4.5, "noise": 0.9, "leverage": -0.8}
_SPIKE_LAWS = (0.2, 6.0, 0.08, 0.05), (0.02, 0.7, 0.7, 0.2), (2.0, 40.0, 0.012, 0.012)
# V starts at this share of the short variance, and its inflow at this share of the long one. X is smaller by this factor.
_LEVEL_SHARE, _INFLOW_SHARE, _X_BESIDE_SPIKES = 0.2, 0.5, 0.75
# Spikes take over the crashes. Plain jumps then start smaller, and with so many rises a year.
_BESIDE_SPIKES, _RISES = {"down_size": 0.25, "up_size": 0.03, "hurst": 0.3}, 0.2
# Each kernel starts near the fractional one; the exponentials with a slow and a fast factor.
_KERNELS: dict[str, dict[str, Any]] = {
    "gamma": {"rate": 0.5},
    "shifted": {"shift": 0.02},
    "exponentials": {"weights": [1.0, 1.0], "rates": [0.5, 20.0]},
}
# More knots than this barely lower the error of a chain with 50 expiries, and each slows the fit.
_FREE_KNOTS = 20
# The curve "piecewise_linear" has a knot at time zero and at this many maturities.
_MATURITY_KNOTS = 16
# The expiries that end an interval, at most: of a clock, and of jump rates. One more interval lies beyond the last.
_CLOCK_EXPIRIES, _RATE_EXPIRIES = 80, 8
# Between expiries further apart than this ratio a clock has up to so many intervals, so that it changes gradually.
_WIDEST_RATIO, _MOST_PIECES = 1.6, 3


def initial_model(
    surface: Surface,
    kernel: str = "fractional",
    curve: str = "drift",
    jumps: str | None = None,
    clock: str | None = None,
    jump_rates: str = "constant",
    spikes: int = 0,
) -> SteinStein:
    """A start for `calibrate`, near the surface's level, term structure and direction of skew.

    Args:
        surface: concrete quotes.
        kernel: "fractional", "gamma", "shifted" or "exponentials".
        curve: "drift", or "free" for a `PiecewiseLinear` with a knot per maturity, up to 20. "piecewise_linear" puts
            the knots on the maturities themselves.
        jumps: "kou", "merton", "hyperexponential", or None or "none".
        clock: "free" for a `Clock` with a speed per maturity, or more where those are far apart; or None or "none".
        jump_rates: "constant", or "free" for rates on up to 8 intervals. A free clock or rate has one more
            interval beyond the last maturity.
        spikes: the number of laws of `Spikes`, up to 3.

    Returns:
        A `SteinStein` with those parts.

    Raises:
        ValueError: for an unknown name, or a surface that is empty or holds an invalid value.
    """
    if is_traced(surface):
        raise Refusal("initial_model needs concrete quotes: call it outside jit, vmap and grad")
    parts = {
        "kernel": kernel,
        "curve": curve,
        "jumps": jumps,
        "clock": clock,
        "jump_rates": jump_rates,
        "spikes": spikes,
    }
    return completed(surface, with_usual_parts(parts))


def with_usual_parts(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """From those of `initial_model`."""
    return {"kernel": "fractional", "curve": "drift"} | {
        key: "none" if name is None else name for key, name in keywords.items()
    }


def completed(surface: Surface, given: Mapping[str, Any]) -> SteinStein:
    """The model with the parts and parameters that are `given`, and the rest from the quotes."""
    stack = Stack.of_one(surface)
    [(_, models)] = completed_each(stack, *stack.at_the_money(), np.zeros(1, int), given)
    return jax.tree.map(lambda leaf: np.array(leaf)[()], taken(models, 0))


def completed_each(
    stack: Stack, levels: np.ndarray, skews: np.ndarray, wanted: np.ndarray, given: Mapping[str, Any]
) -> Iterator[tuple[np.ndarray, SteinStein]]:
    """`completed` for the wanted surfaces, in groups that have the same knots: their indices, and a stacked model."""
    names, firsts = parameter_names(given), stack.first_smiles
    typical = stack.medians(levels)
    short, long = np.clip(
        levels[np.stack([firsts[:-1], firsts[1:] - 1])], typical / _LEVEL_SPREAD, typical * _LEVEL_SPREAD
    )
    check_size("spikes", laws := given.get("spikes", 0), 0, len(_SPIKE_LAWS))
    has_jumps = given.get("jumps", "none") != "none" or laws > 0
    kappa, hurst, noise = (
        _WITH_JUMPS if has_jumps else (_KAPPA, _HURST, _NU_PER_LEVEL) if "x0" in names else _FREE_ALONE
    )
    reversion = given["kappa"] if isinstance(given.get("kappa"), int | float) else kappa
    shared = {
        **{"hurst": hurst, "kappa": kappa, "dip_size": _DIP},
        **{"down_size": _FALL, "up_size": _RISE, "jump_mean": -_FALL, "jump_std": _FALL},
        **_KERNELS.get(given["kernel"], {}),
    }
    of_each = {
        "nu": noise * typical,
        "rho": np.where(stack.medians(skews) <= 0, _RHO_FALLING, _RHO_RISING),
        "x0": (_MEAN_PER_LEVEL if has_jumps else _X0_PER_SHORT) * short,
        "theta": (-kappa * _MEAN_PER_LEVEL if has_jumps else _THETA_PER_LONG) * long * (reversion / kappa),
        **dict.fromkeys(("down_rate", "up_rate", "jump_rate"), typical**2),
        "dip_rate": _DIPS_PER_FALL * typical**2,
    }
    if laws:
        shared |= _SPIKES | dict(
            zip(
                ("spike_rate", "excitation", "size", "fall"),
                np.transpose(_SPIKE_LAWS[:laws]).tolist(),
                strict=True,
            )
        )
        shared |= _BESIDE_SPIKES
        of_each |= {name: _X_BESIDE_SPIKES * of_each[name] for name in ("x0", "theta", "nu")}
        of_each |= {
            "level": _LEVEL_SHARE * short**2,
            "inflow": _INFLOW_SHARE * long**2,
            "up_rate": 0 * long + _RISES,
        }
    has_knots = any(name.endswith("times") for name in names)
    for group in _by_maturities(stack, wanted) if has_knots else [wanted]:
        maturities = stack.maturity[firsts[group[0]] : firsts[group[0] + 1]]
        own, times = (
            {name: values[group] for name, values in of_each.items()},
            _times(maturities, names, given),
        )
        if "times" in names:
            at = np.array(given.get("times", times["times"]), float)
            place = np.interp(at, maturities, np.arange(len(maturities)))
            before, after = (
                levels[firsts[group, None] + whole(place).astype(int)] for whole in (np.floor, np.ceil)
            )
            # Under mean reversion g₀ must rise for X to stay level.
            rise = -_REVERSION_UNDONE * min(reversion, 0.0) * at ** (hurst + 0.5) * (given["curve"] == "free")
            own["values"] = _MEAN_PER_LEVEL * (before + place % 1 * (after - before)) * (1 + rise)
        guess = shared | times | {name: values[0].tolist() for name, values in own.items()}
        example = model_from_dict({name: guess[name] for name in names if name not in given} | dict(given))
        yield (
            group,
            _spread(example, {name: values for name, values in own.items() if name not in given}, len(group)),
        )


def _by_maturities(stack: Stack, wanted: np.ndarray) -> list[np.ndarray]:
    groups: dict[bytes, list[int]] = {}
    for index, first, last in zip(
        wanted, stack.first_smiles[wanted], stack.first_smiles[wanted + 1], strict=True
    ):
        groups.setdefault(stack.maturity[first:last].tobytes(), []).append(index)
    return list(map(np.array, groups.values()))


def _times(maturities: np.ndarray, names: list[str], given: Mapping[str, Any]) -> dict[str, list[float]]:
    found, beyond = {}, 2 * float(maturities[-1])
    if "times" in names:
        found["times"] = knots(maturities, given["curve"])
    if "jump_times" in names:
        found["jump_times"] = [*_spread_out(maturities, _RATE_EXPIRIES).tolist(), beyond]
    if "clock_times" in names:
        found["clock_times"] = [*_subdivided(_spread_out(maturities, _CLOCK_EXPIRIES)), beyond]
        found["speeds"] = [1.0] * len(given.get("clock_times", found["clock_times"]))
    return found


def _spread(example: SteinStein, own: Mapping[str, np.ndarray], count: int) -> SteinStein:
    """So many sets, which differ in these parameters. One rate serves all of its intervals."""
    renamed, found = saved_names(example), []
    for leaf in leaves(example):
        shape, values = np.shape(leaf.value), own.get(renamed.get(leaf.path, leaf.name))
        found.append(
            np.broadcast_to(
                leaf.value if values is None else values.reshape(count, *[-1] * len(shape)), (count, *shape)
            )
        )
    return jax.tree.unflatten(jax.tree.structure(example), found)


def knots(maturities: np.ndarray, curve: str) -> list[float]:
    """For "free" they lie between maturities, with the first at zero and the last on the longest.

    A maturity sets the curve's mean since the one before. Knots on the maturities could zigzag without
    changing any such mean, and between them they cannot.
    """
    if curve != "free":
        chosen = np.unique(np.linspace(0, len(maturities) - 1, _MATURITY_KNOTS).round().astype(int))
        return [0.0, *maturities[chosen].tolist()]
    roots = np.sqrt(_spread_out(maturities, _FREE_KNOTS))
    between = ((roots[:-2] + roots[1:-1]) / 2) ** 2
    return [0.0, *between.tolist(), float(maturities[-1])][: len(roots)]


def _subdivided(maturities: np.ndarray) -> list[float]:
    ends = [float(maturities[0])]
    for start, end in itertools.pairwise(maturities.tolist()):
        pieces = min(_MOST_PIECES, math.ceil(math.log(end / start, _WIDEST_RATIO)))
        ends += [start * (end / start) ** (piece / pieces) for piece in range(1, pieces)] + [end]
    return ends


def _spread_out(maturities: np.ndarray, most: int) -> np.ndarray:
    """With the first and the last. Half go by the count of expiries, which crowd at the short end, and half by time."""
    if len(maturities) <= most:
        return maturities
    roots, ranks, wanted = np.sqrt(maturities), np.arange(len(maturities)), np.arange(most)
    spread = ranks / ranks[-1] + (roots - roots[0]) / (roots[-1] - roots[0])
    skipped = np.interp(2 * wanted / wanted[-1], spread, ranks).round().astype(int) - wanted
    return maturities[wanted + np.maximum.accumulate(skipped.clip(0, len(maturities) - most))]
