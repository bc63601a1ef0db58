"""A short check of an accelerator against the CPU."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.arrays import precision
from jaxstein.calibration.batch.chunks import DEFAULT_STARTS, Resources, fit_surfaces
from jaxstein.calibration.batch.fits import gathered
from jaxstein.calibration.batch.request import Request
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.surface import Surface, Surfaces
from jaxstein.model.jumps import Kou
from jaxstein.model.stein_stein import SteinStein, rough_stein_stein
from jaxstein.products.european import implied_vol

_MODEL = rough_stein_stein(x0=0.15, theta=0.2, kappa=-1.2, nu=0.3, rho=-0.7, hurst=0.3)
_MATURITY = np.geomspace(0.05, 2.0, 8)[:, None]
_STRIKE = np.exp(0.2 * np.sqrt(_MATURITY) * np.linspace(-1.5, 1.0, 8))
# The CPU takes only this many of the surfaces.
_COMPARED = 16


class Comparison(NamedTuple):
    work: str
    gap: float  # the largest, in volatility
    tolerance: float
    seconds: float  # per surface, after compiling
    reference_seconds: float


def compare(device: Any, reference: Any, surfaces: int) -> list[Comparison]:
    """Volatilities with jumps, their Jacobian and batch fits, for that many synthetic surfaces."""
    scales = np.random.default_rng(0).uniform(0.8, 1.2, (6, surfaces))
    leaves, structure = jax.tree.flatten(_MODEL)
    models = jax.tree.unflatten(structure, list(np.array(leaves)[:, None] * scales))

    def vols(model: SteinStein) -> jax.Array:
        return implied_vol(model.replace(jumps=Kou(0.02, 0.3, 0.05, 0.05)), _STRIKE, _MATURITY)

    def mapped(program: Callable[..., Any], device: Any, count: int) -> np.ndarray:
        chunk = jax.device_put(jax.tree.map(lambda leaf: leaf[:count], models), device)
        return np.stack(jax.tree.leaves(program(chunk)), axis=-1)

    volatilities = functools.partial(mapped, jax.jit(jax.vmap(vols)))
    quotes = volatilities(device, surfaces)[..., 0]

    def fits(device: Any, count: int) -> np.ndarray:
        surface = Surface(_MATURITY, _STRIKE, 1.0, quotes[:count])
        chunks = fit_surfaces(
            Request(Surfaces(surface), FitSettings()),
            range(count),
            Resources(DEFAULT_STARTS, devices=[device]),
        )
        return gathered(
            count, [part for ended in chunks for part in ended.parts], {}, lambda _, fit: fit
        ).rmse

    single = precision().bits == 32
    works: dict[str, Any] = {
        "volatilities": (volatilities, 1e-6 if single else 1e-9),
        "Jacobian": (
            functools.partial(mapped, jax.jit(jax.vmap(jax.jacfwd(vols)))),
            1e-5 if single else 1e-8,
        ),
        "RMSE of fits": (fits, 1e-5),
    }
    found = []
    for name, (work, tolerance) in works.items():
        (ours, seconds), (theirs, reference_seconds) = (
            _timed(work, device, surfaces),
            _timed(work, reference, min(surfaces, _COMPARED)),
        )
        gap = float(np.max(np.abs(ours[: len(theirs)] - theirs)))
        found.append(Comparison(name, gap, tolerance, seconds, reference_seconds))
    return found


def _timed(work: Callable[[Any, int], np.ndarray], device: Any, count: int) -> tuple[np.ndarray, float]:
    work(device, count)
    start = time.perf_counter()
    return work(device, count), (time.perf_counter() - start) / count
