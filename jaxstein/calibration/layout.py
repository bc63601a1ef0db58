"""Quotes in one row per maturity, so that each transform is computed once."""

import numpy as np

from jaxstein.base.arrays import is_traced
from jaxstein.base.grouping import Layout
from jaxstein.calibration.surface import Surface


def layout(surface: Surface) -> Layout:
    """Where each quote goes in the smallest array that has a row per maturity."""
    maturity, weight = np.broadcast_to(surface.maturity, surface.shape).ravel(), surface.arrays()["weight"]
    live = np.arange(len(maturity))
    if not is_traced(weight):
        live = live[np.broadcast_to(weight, surface.shape).ravel() > 0]
    return Layout.by_value(maturity, live)


def usual_layout(surface: Surface) -> Layout:
    places = layout(surface)
    return places.padded(places.usual_shape)


def gather(surface: Surface, places: Layout) -> Surface:
    shape = surface.shape
    maturity, strike, forward, vol, weight = (places.gathered(x, shape) for x in surface.arrays().values())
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
