"""Flat arrays in rows that each share one maturity, so that the work per maturity is done once."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.arrays import Result, is_traced, namespace

# Regrouping compiles a new shape, so it must divide the work by at least this.
_LEAST_GAIN = 1.4
_NARROWEST = 16


class Layout(NamedTuple):
    """`Rows` as one padded array, for a program that is compiled for its shape."""

    source: np.ndarray  # into the flattened arrays; padding repeats a neighbour
    real: np.ndarray

    @staticmethod
    def by_value(values: np.ndarray, chosen: np.ndarray, width: int | None = None) -> "Layout":
        """The chosen places of a vector, in a row for each value, or in as many rows of `width` as it fills."""
        width = width or int(np.unique(values[chosen], return_counts=True)[1].max())
        rows = Rows.of(values[chosen], width)
        index, ends = rows.starts[:-1, None] + np.arange(width), rows.starts[1:, None]
        return Layout(chosen[rows.order][np.minimum(index, ends - 1)], index < ends)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def usual_shape(self) -> tuple[int, ...]:
        """Each size up to the next of 4, 8, 12, 16, 24, 32, 48, …, so that similar surfaces share a compilation."""
        return tuple(_rounded_up(max(size, 8) if size > 4 else 4, steps=2) for size in self.shape)

    def padded(self, shape: tuple[int, ...]) -> "Layout":
        real = np.zeros(shape, bool)
        real[: self.shape[0], : self.shape[1]] = self.real
        rows, columns = (
            np.minimum(np.arange(new), old - 1) for new, old in zip(shape, self.shape, strict=True)
        )
        return Layout(self.source[rows[:, None], columns], real)

    def gathered(self, value: Any, shape: tuple[int, ...]) -> Any:
        """An array that broadcasts to `shape`, in these rows."""
        xp = namespace(value)
        return (xp.asarray(value) if np.shape(value) == shape else xp.broadcast_to(value, shape)).ravel()[
            self.source
        ]


class Sheet(NamedTuple):
    """Some of `Rows`, for one call of a program. Rows past the last have no width, and repeat it."""

    widths: np.ndarray
    owners: np.ndarray
    values: np.ndarray
    elements: np.ndarray
    cells: np.ndarray  # of those elements, in the flattened sheet


class Rows(NamedTuple):
    """A vector's elements in rows of at most `width`, each with one owner and one value. Nothing is padded."""

    width: int
    order: np.ndarray  # the elements, row by row
    cells: np.ndarray  # of those: row × width + column
    starts: np.ndarray  # of each row in `order`, and then its length
    # Of each row.
    owners: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(values: np.ndarray, width: int, owners: np.ndarray | None = None) -> "Rows":
        owners = np.zeros(len(values), int) if owners is None else owners
        order, places = np.lexsort((values, owners)), np.arange(len(values))
        values, owners = values[order], owners[order]
        opens = np.concatenate([[True], (values[1:] != values[:-1]) | (owners[1:] != owners[:-1])])
        columns = (places - np.maximum.accumulate(places * opens)) % width
        starts = np.flatnonzero(columns == 0)
        cells = (np.cumsum(columns == 0) - 1) * width + columns
        return Rows(width, order, cells, np.append(starts, len(values)), owners[starts], values[starts])

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.owners)

    @property
    def rank(self) -> np.ndarray:
        """Each element's place in `order`."""
        rank = np.empty_like(self.order)
        rank[self.order] = np.arange(len(rank))
        return rank

    def sheets(self, height: int) -> Iterator[Sheet]:
        for top in range(0, self.count, height):
            wanted = np.arange(top, top + height)
            rows = np.minimum(wanted, self.count - 1)
            starts, ends = self.starts[rows], self.starts[rows + 1]
            widths, span = ((ends - starts) * (wanted == rows)).astype(np.int32), slice(starts[0], ends[-1])
            cells = self.cells[span] - top * self.width
            yield Sheet(widths, self.owners[rows], self.values[rows], self.order[span], cells)


def grouped(function: Callable[..., Result], maturity: Any, *arrays: Any, row_cost: int) -> Result:
    """`function(maturity, *arrays)`, which is elementwise, with equal concrete maturities brought together.

    A row costs as much as `row_cost` elements. Each result may have axes of its own after the elements'.
    """
    if (
        maturity.size < 2
        or is_traced(maturity)
        or len(set(np.asarray(maturity).ravel().tolist())) * _LEAST_GAIN > maturity.size
    ):
        return function(maturity, *arrays)
    shape = np.broadcast_shapes(maturity.shape, *map(np.shape, arrays))
    if (rows := _cheaper_rows(np.asarray(maturity), shape, row_cost)) is None:
        return function(maturity, *arrays)
    places = np.empty(shape, np.int32)
    places.ravel()[rows.source[rows.real]] = np.flatnonzero(rows.real)
    first, *others = arrays
    results = function(
        np.broadcast_to(maturity, shape).flat[rows.source[:, :1]],
        rows.gathered(first, shape),
        *(rows.gathered(array, shape) if np.ndim(array) else array for array in others),
    )
    return _picked(results, places) if isinstance(results, np.ndarray) else _compiled_picked(results, places)


def _cheaper_rows(maturity: np.ndarray, shape: tuple[int, ...], row_cost: int) -> Layout | None:
    if (size := math.prod(shape)) == 0:
        return None
    values = np.broadcast_to(maturity, shape).ravel()
    _, counts = np.unique(values, return_counts=True)
    # One crowded maturity takes several rows, so that the others are not padded to its length.
    widths = {
        _rounded_up(max(-(-int(counts.max()) // parts), _NARROWEST), steps=4)
        for parts in (1, 2, 3, 4, 8, 32, size)
    }
    cost, width = min(
        (_rounded_up(int(np.sum(-(-counts // w))), steps=4) * (row_cost + w), w) for w in widths
    )
    if cost * _LEAST_GAIN > maturity.size * row_cost + size:
        return None
    rows = Layout.by_value(values, np.arange(size), width)
    return rows.padded((_rounded_up(len(rows.source), steps=4), width))


def _picked(results: Any, places: np.ndarray) -> Any:
    return jax.tree.map(
        lambda rows: rows.reshape(math.prod(rows.shape[:2]), *rows.shape[2:])[places], results
    )


_compiled_picked = jax.jit(_picked)


def _rounded_up(size: int, steps: int) -> int:
    """To one of so many sizes per doubling."""
    unit = max(1, (1 << (int(size) - 1).bit_length()) // (2 * steps))
    return -(-int(size) // unit) * unit
