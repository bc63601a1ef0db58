"""Arrays of one fixed shape that hold ragged rows, and loops that skip what is empty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.mapping import mapped


class Geometry(NamedTuple):
    """A sheet has `rows` × `width` cells, and is worked through `block` rows and `tile` columns at a time."""

    rows: int
    width: int
    block: int
    tile: int


def over_rows(work: Callable[..., Any], widths: Array, block: int, *arrays: Any) -> Any:
    """`work(width, *row)` for each row whose width is not zero. The other results mean nothing.

    The rows of a block share one `width`, the largest of theirs. With one block there is no loop, so
    that an accelerator need not wait for the host.
    """

    @jax.jit
    def on_block(width: Array, *rows: Any) -> Any:
        return mapped(lambda *row: work(width, *row))(*rows)

    if block == len(widths):
        return on_block(jnp.max(widths), *arrays)
    order, count = jnp.argsort(-widths), jnp.sum(widths > 0)

    def chosen(number: Array | int) -> Array:
        return order[jnp.minimum(number * block + jnp.arange(block), count - 1)]

    def computed(index: Array) -> Any:
        return on_block(widths[index[0]], *jax.tree.map(lambda array: array[index], arrays))

    # A scatter would compile to a loop for each result.
    in_order = _in_pieces(
        lambda number: computed(chosen(number)), -(-count // block), -(-len(widths) // block)
    )
    return jax.tree.map(lambda whole: whole[jnp.argsort(order)], in_order)


def over_tiles(work: Callable[..., Any], width: Array, tile: int, *columns: Array) -> Any:
    """`work(*columns)`, which is elementwise, on the first `width` cells at least, and zeros beyond."""
    size = len(columns[0])
    if tile == size:
        return work(*columns)
    work = jax.jit(work)

    def computed(number: Array) -> Any:
        return work(
            *(lax.dynamic_slice_in_dim(x, number * tile, tile, allow_negative_indices=False) for x in columns)
        )

    return _in_pieces(computed, -(-width // tile), size // tile)


def _in_pieces(piece: Callable[[Array], Any], count: Array, most: int) -> Any:
    """The first `count` pieces one after the other, and zeros in place of the rest."""

    def step(number: Array, results: Any) -> Any:
        def stored(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                whole, part, number * len(part), 0, allow_negative_indices=False
            )

        return jax.tree.map(stored, results, piece(number))

    shapes = jax.eval_shape(piece, count)
    blank = jax.tree.map(lambda part: jnp.zeros((most * part.shape[0], *part.shape[1:]), part.dtype), shapes)
    return lax.fori_loop(0, count, step, blank)
