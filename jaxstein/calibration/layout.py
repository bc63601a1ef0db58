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

    @property
    def usual_shape(self) -> tuple[int, ...]:
        """The shape rounded up, so that similar surfaces share a compilation."""
        return tuple(map(_bucket, self.shape))

    def padded(self, shape: tuple[int, ...]) -> "Layout":
        real = np.zeros(shape, bool)
        real[: self.shape[0], : self.shape[1]] = self.real
        rows, columns = (
            np.minimum(np.arange(new), old - 1) for new, old in zip(shape, self.shape, strict=True)
        )
        return Layout(self.source[rows[:, None], columns], real)

    def wrapped(self, width: int) -> "Layout":
        """With each row cut into as many rows of that width as it fills."""
        whole = self.padded((self.shape[0], -(-self.shape[1] // width) * width))
        source, real = (part.reshape(-1, width) for part in whole)
        return Layout(source[real[:, 0]], real[real[:, 0]])


def layout(surface: Surface) -> Layout:
    """Where each quote goes in the smallest array that has a row per maturity."""
    maturity, weight = np.broadcast_to(surface.maturity, surface.shape).ravel(), surface.arrays()["weight"]
    live = np.arange(len(maturity))
    if not is_traced(weight):
        live = live[np.broadcast_to(weight, surface.shape).ravel() > 0]
    live = live[np.argsort(maturity[live], kind="stable")]
    _, starts, counts = np.unique(maturity[live], return_index=True, return_counts=True)
    columns, counts = np.arange(counts.max()), counts[:, None]
    return Layout(live[starts[:, None] + np.minimum(columns, counts - 1)], columns < counts)


def usual_layout(surface: Surface) -> Layout:
    places = layout(surface)
    return places.padded(places.usual_shape)


def gather(surface: Surface, places: Layout) -> Surface:
    shape = surface.shape

    def moved(value: Any) -> Any:
        if np.shape(value) != shape:
            value = (jnp if is_traced(value) else np).broadcast_to(value, shape)
        return (value if is_traced(value) else np.asarray(value)).ravel()[places.source]

    maturity, strike, forward, vol, weight = map(moved, surface.arrays().values())
    return Surface(maturity[:, :1], strike, forward, vol, weight * places.real)


def scatter(surface: Surface, places: Layout, values: np.ndarray) -> np.ndarray:
    """`values`, laid out as `places`, back in the surface's own shape."""
    result = np.zeros(surface.shape, values.dtype)
    result.flat[places.source[places.real]] = values[places.real]
    return result


def by_maturity(surface: Surface) -> Surface:
    """The surface grouped, if that saves work, in a shape that does not depend on which quotes are padding.

    Traced maturities cannot be grouped.
    """
    if is_traced(surface.maturity):
        return surface
    maturity = np.broadcast_to(surface.maturity, surface.shape)
    # Passed once per row of strikes, they are grouped already.
    if np.size(surface.maturity) < maturity.size or len(np.unique(maturity)) == maturity.size:
        return surface
    places = layout(surface)
    if maturity.ndim == 2 and all(np.less_equal(places.shape, maturity.shape)):
        return gather(surface, places.padded(maturity.shape))
    _, counts = np.unique(maturity[maturity > 0], return_counts=True)
    return gather(surface, places.padded(tuple(np.maximum(places.shape, (len(counts), int(counts.max()))))))


def _bucket(size: int) -> int:
    """The next of 4, 8, 12, 16, 24, 32, 48, …"""
    power = max(4, 1 << (int(size) - 1).bit_length())
    return 3 * power // 4 if power > 8 and size <= 3 * power // 4 else power
