"""Arrays in rows that each share one maturity, so that the work for a maturity is done once.

The arrays are the fields of a named tuple, and broadcast. Its property `shared` names those that a row has one of.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxstein.base.arrays import Result, broadcast_shape, is_traced, namespace
from jaxstein.base.mapping import bounded_map

Terms = TypeVar("Terms", bound=Any)

# Regrouping compiles a new shape, so it must divide the work by at least this.
_LEAST_GAIN = 1.4
_NARROWEST = 16


def shape_of(terms: Any) -> tuple[int, ...]:
    return broadcast_shape(
        **{name: value for name, value in zip(terms._fields, terms, strict=True) if value is not None}
    )


def _shared(terms: Any) -> list[Any]:
    return [value for name in terms.shared if (value := getattr(terms, name)) is not None]


def map_fields(terms: Terms, on_shared: Callable[[Any], Any], on_others: Callable[[Any], Any]) -> Terms:
    fields = zip(terms._fields, terms, strict=True)
    return terms._make(
        x if x is None else (on_shared if name in terms.shared else on_others)(x) for name, x in fields
    )


def row_keys(terms: Any) -> np.ndarray:
    """Equal for the elements that can share a row. Traced values are told apart by their places."""
    first, *others = shared = _shared(terms)
    if is_traced(shared):
        shape = np.broadcast_shapes(*map(np.shape, shared))
        return np.arange(math.prod(shape)).reshape(shape)
    return np.asarray(first) + 1j * np.asarray(*others) if others else np.asarray(first)


class Rows(NamedTuple):
    """Where each cell of some rows comes from, in a flattened array. An empty cell repeats a neighbour."""

    source: np.ndarray
    is_filled: np.ndarray

    @staticmethod
    def of(keys: np.ndarray, width: int) -> "Rows":
        """Each key of a vector takes as many rows as it fills."""
        order, places = keys.argsort(kind="stable"), np.arange(len(keys))
        keys, opens = keys[order], places.copy()
        opens[1:] *= keys[1:] != keys[:-1]
        [starts] = ((places - np.maximum.accumulate(opens)) % width == 0).nonzero()
        index, ends = starts[:, None] + np.arange(width), np.concatenate([starts[1:], [len(keys)]])[:, None]
        return Rows(order[np.minimum(index, ends - 1)], index < ends)

    @staticmethod
    def cheapest(keys: np.ndarray, row_cost: int) -> "Rows":
        """In a usual shape, if a row costs as much as so many cells. One crowded key does not widen all rows."""
        counts = np.unique(keys, return_counts=True)[1]
        crowded = int(counts.max())
        widths = {
            rounded_up(max(-(-crowded // parts), min(crowded, _NARROWEST)))
            for parts in (1, 2, 3, 4, 8, 32, crowded)
        }
        rows = Rows.of(keys, min(widths, key=lambda width: np.sum(-(-counts // width)) * (row_cost + width)))
        return rows.padded(rounded_up(len(rows.source)))

    def padded(self, height: int) -> "Rows":
        rows, count = np.arange(height), len(self.source)
        kept = np.minimum(rows, count - 1)
        return Rows(self.source[kept], self.is_filled[kept] & (rows < count)[:, None])

    def gathered(self, terms: Terms) -> Terms:
        """In the shape of the rows, with one column for what a row shares."""
        shape = shape_of(terms)

        def cells(value: Any, source: np.ndarray = self.source) -> Any:
            return namespace(value).broadcast_to(value, shape).ravel()[source]

        return map_fields(terms, lambda value: cells(value, self.source[:, :1]), cells)

    def places(self, shape: tuple[int, ...]) -> np.ndarray:
        """Each element's cell in the flattened rows."""
        places = np.zeros(shape, np.int32)
        places.reshape(-1)[self.source[self.is_filled]] = self.is_filled.ravel().nonzero()[0]
        return places


def rounded_up(size: int, steps: int = 4) -> int:
    """To one of so many sizes per doubling, so that similar jobs share a compilation."""
    unit = max(1, (1 << (size - 1).bit_length()) // (2 * steps))
    return -(-size // unit) * unit


def picked(cells: Any, places: Any) -> Any:
    """From an array in rows, the cells at `places`."""
    return cells.reshape(cells.shape[0] * cells.shape[1], *cells.shape[2:])[places]


def grouped(function: Callable[[Terms], Result], terms: Terms, row_cost: int) -> Result:
    """`function(terms)`, which is elementwise, with equal concrete maturities brought together if that pays."""
    keys, shape = row_keys(terms), shape_of(terms)
    if 0 not in shape and len(np.unique(keys)) * _LEAST_GAIN <= keys.size:
        rows = Rows.cheapest(np.broadcast_to(keys, shape).ravel(), row_cost)
        if (len(rows.source) * row_cost + rows.source.size) * _LEAST_GAIN <= keys.size * row_cost + math.prod(
            shape
        ):
            return jax.tree.map(
                lambda x: jax.jit(picked)(x, rows.places(shape)), function(rows.gathered(terms))
            )
    return function(terms)


def per_row(function: Callable[[Terms], Result], terms: Terms, bytes_each: Callable[[int], int]) -> Result:
    """`function` of each element of what rows share, with vectors of the other terms that go with it.

    Its results have the vectors' axis first. `bytes_each` gives the memory of one call from their length.
    """
    if 0 in (shape := shape_of(terms)):
        row = map_fields(terms, lambda x: jnp.ones((), x.dtype), lambda x: jnp.ones(1, x.dtype))
        return jax.tree.map(lambda x: jnp.zeros(shape + x.shape[1:], x.dtype), jax.eval_shape(function, row))
    own = np.broadcast_shapes((1,) * len(shape), *map(np.shape, _shared(terms)))
    order, count = sorted(range(len(shape)), key=lambda axis: own[axis] == 1), math.prod(own)
    rows = map_fields(
        terms,
        lambda x: jnp.broadcast_to(x, own).ravel(),
        lambda x: jnp.broadcast_to(x, shape).transpose(order).reshape(count, -1),
    )

    def restored(x: jax.Array) -> jax.Array:
        x = x.reshape((*(shape[axis] for axis in order), *x.shape[2:]))
        return jnp.moveaxis(x, range(len(shape)), order)

    return jax.tree.map(
        restored, bounded_map(function, rows, bytes_each=bytes_each(math.prod(shape) // count))
    )
