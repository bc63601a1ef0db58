"""A surface's quotes as flat arrays, or in one row per maturity."""

from typing import NamedTuple

import numpy as np

from jaxstein.base.arrays import is_traced, precision
from jaxstein.base.grouping import Layout, Rows
from jaxstein.calibration.surface import Surface


class LiveQuotes(NamedTuple):
    """The quotes of a concrete surface that are not padding."""

    maturity: np.ndarray
    log_strike: np.ndarray
    implied_vol: np.ndarray
    weight: np.ndarray
    is_live: np.ndarray  # in the surface's shape
    layouts: dict[int, tuple[Rows, np.ndarray]]  # by width, since each stage and start needs them

    @staticmethod
    def of(surface: Surface) -> "LiveQuotes":
        arrays = np.broadcast_arrays(*(np.asarray(x, precision().dtype) for x in surface.arrays().values()))
        is_live = arrays[-1] > 0
        maturity, strike, forward, vol, weight = (array[is_live] for array in arrays)
        return LiveQuotes(maturity, np.log(strike / forward), vol, weight, is_live, {})

    def in_rows(self, width: int) -> tuple[Rows, np.ndarray]:
        """Also each row's cells, as `row_steps.Quoted` orders them."""
        if width not in self.layouts:
            rows, share = Rows.of(self.maturity, width), self.weight / max(self.weight.sum(), 1e-30)
            cells = np.zeros((3, rows.count * width), self.maturity.dtype)
            for row, values in zip(cells, (self.log_strike, self.implied_vol, np.sqrt(share)), strict=True):
                row[rows.cells] = values[rows.order]
            self.layouts[width] = rows, cells.reshape(3, rows.count, width).swapaxes(0, 1)
        return self.layouts[width]

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """One value for each quote, in the surface's shape, with zero for padding."""
        result = np.zeros(self.is_live.shape, values.dtype)
        result[self.is_live] = values
        return result


def layout(surface: Surface) -> Layout:
    """Where each quote goes in the smallest array that has a row per maturity."""
    maturity, weight = np.broadcast_to(surface.maturity, surface.shape).ravel(), surface.arrays()["weight"]
    live = np.arange(len(maturity))
    if not is_traced(weight):
        live = live[np.broadcast_to(weight, surface.shape).ravel() > 0]
    return Layout.by_value(maturity, live)


def gather(surface: Surface, places: Layout) -> Surface:
    shape = surface.shape
    maturity, strike, forward, vol, weight = (places.gathered(x, shape) for x in surface.arrays().values())
    return Surface(maturity[:, :1], strike, forward, vol, weight * places.real)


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
