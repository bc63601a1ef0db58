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

    def step(number: Array, results: Any) -> Any:
        index = chosen(number)
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), results, computed(index))

    shapes = jax.eval_shape(computed, chosen(0))
    blank = jax.tree.map(lambda part: jnp.zeros((len(widths), *part.shape[1:]), part.dtype), shapes)
    return lax.fori_loop(0, -(-count // block), step, blank)


def over_tiles(work: Callable[..., Any], width: Array, tile: int, *columns: Array) -> Any:
    """`work(*columns)`, which is elementwise, on the first `width` cells at least, and zeros beyond."""
    size = len(columns[0])
    if tile == size:
        return work(*columns)
    work = jax.jit(work)

    def computed(start: Array | int) -> Any:
        return work(
            *(lax.dynamic_slice_in_dim(x, start, tile, allow_negative_indices=False) for x in columns)
        )

    def step(number: Array, results: Any) -> Any:
        def stored(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice(whole, part, (number * tile,), allow_negative_indices=False)

        return jax.tree.map(stored, results, computed(number * tile))

    blank = jax.tree.map(lambda part: jnp.zeros(size, part.dtype), jax.eval_shape(computed, 0))
    return lax.fori_loop(0, -(-width // tile), step, blank)
