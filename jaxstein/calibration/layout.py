"""Quotes in one row per maturity, so that each transform is computed once."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxstein.base.arrays import is_traced
from jaxstein.calibration.surface import Surface


class Layout(NamedTuple):
    source: np.ndarray  # into the flattened surface; padding repeats a neighbour
    real: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape


def layout(surface: Surface, shape: tuple[int, ...] | None = None) -> Layout:
    """Where each quote goes in an array of `shape`, the smallest possible by default."""
    maturity, weight = np.broadcast_to(surface.maturity, surface.shape).ravel(), surface.arrays()["weight"]
    live = np.arange(len(maturity))
    if not is_traced(weight):
        live = live[np.broadcast_to(weight, surface.shape).ravel() > 0]
    live = live[np.argsort(maturity[live], kind="stable")]
    _, starts, counts = np.unique(maturity[live], return_index=True, return_counts=True)
    rows, columns = map(np.arange, shape or (len(counts), counts.max()))
    row = np.minimum(rows, len(counts) - 1)[:, None]
    index = live[starts[row] + np.minimum(columns, counts[row] - 1)]
    return Layout(index, (rows[:, None] == row) & (columns < counts[row]))


def usual_layout(surface: Surface) -> Layout:
    """The layout with its shape rounded up, so that similar surfaces share a compilation."""
    return layout(surface, tuple(map(_bucket, layout(surface).shape)))


def gather(surface: Surface, places: Layout) -> Surface:
    def moved(value: Any) -> Any:
        return (jnp if is_traced(value) else np).broadcast_to(value, surface.shape).ravel()[places.source]

    maturity, strike, forward, vol, weight = map(moved, surface.arrays().values())
    return Surface(maturity[:, :1], strike, forward, vol, weight * places.real)


def scatter(surface: Surface, places: Layout, values: np.ndarray) -> np.ndarray:
    """`values`, laid out as `places`, back in the surface's own shape."""
    result = np.zeros(surface.shape, values.dtype)
    result.flat[places.source[places.real]] = values[places.real]
    return result


def by_maturity(surface: Surface) -> Surface:
    """The surface grouped, if that saves work. Traced maturities cannot be grouped."""
    if is_traced(surface.maturity) or len(np.unique(surface.maturity)) == np.size(surface.maturity):
        return surface
    return gather(surface, layout(surface))


def _bucket(size: int) -> int:
    """The next of 4, 8, 12, 16, 24, 32, 48, …"""
    power = max(4, 1 << (int(size) - 1).bit_length())
    return 3 * power // 4 if power > 8 and size <= 3 * power // 4 else power
