"""Vectorisation that keeps memory bounded."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxstein.base.arrays import lenient

_WORKING_BYTES = 2**26


def _length(arrays: Any) -> int:
    return len(jax.tree.leaves(arrays)[0])


def mapped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap`, but a single row is passed as it is, which saves tracing everything again."""

    def over_rows(*arrays: Any) -> Any:
        if _length(arrays) != 1:
            return jax.vmap(function)(*arrays)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(*jax.tree.map(lambda x: x[0], arrays)))

    return over_rows


def bounded_map(
    function: Callable[..., Any], *arrays: Any, bytes_each: int, limit: int = _WORKING_BYTES
) -> Any:
    """`vmap(function)(*arrays)`, in equal pieces if all at once would take too much memory."""
    count = _length(arrays)
    pieces = min(count, math.ceil(count * bytes_each / limit))
    if pieces <= 1:
        return mapped(function)(*arrays)
    # A piece takes rows from all over, so that it spans the devices if they do.
    index = np.minimum(np.arange(pieces * math.ceil(count / pieces)), count - 1).reshape(-1, pieces).T
    results = lax.map(
        jax.checkpoint(lambda rows: mapped(function)(*rows)), jax.tree.map(lambda x: x[index], arrays)
    )
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(index.size, *x.shape[2:])[:count], results)


def bounded_under_vmap(function: Callable[..., Any], bytes_each: int, limit: int) -> Callable[..., Any]:
    """A function of arrays that a caller's `vmap` takes in pieces. Its derivatives are mapped at once.

    It must close over nothing that is traced.
    """
    mappable = jax.custom_batching.custom_vmap(function)

    @mappable.def_vmap
    @lenient
    def batch(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        if size * bytes_each <= limit or any(any(jax.typeof(x).sharding.spec) for x in arrays):
            whole = jax.vmap(function, [0 if flag else None for flag in is_batched])
            results = bounded_under_vmap(whole, size * bytes_each, limit)(*arrays)
        else:
            varying = {place: x for place, x in enumerate(arrays) if is_batched[place]}
            results = bounded_map(_of_some(function, arrays), varying, bytes_each=bytes_each, limit=limit)
        return results, jax.tree.map(lambda _: True, results)

    @lenient
    def jvp(arrays: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = {place: x for place, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}
        return jax.jvp(_of_some(function, arrays), [{place: arrays[place] for place in moving}], [moving])

    differentiable = jax.custom_jvp(lambda *arrays: mappable(*arrays))
    differentiable.defjvp(jvp, symbolic_zeros=True)
    return differentiable


def _of_some(function: Callable[..., Any], arrays: tuple[Array, ...]) -> Callable[[dict[int, Array]], Any]:
    return lambda changed: function(*(changed.get(place, x) for place, x in enumerate(arrays)))


def in_blocks(
    work: Callable[..., tuple[Any, Any]], count: Array, block: int, *arrays: Any
) -> tuple[Any, Any]:
    """`work` on the blocks that hold the first `count` rows. It returns terms to add up, and results for each row.

    Later rows get zeros. With one block there is no loop, so that an accelerator need not wait for the host.
    """
    if block >= (height := _length(arrays)):
        return work(*arrays)
    work = jax.jit(work)

    def on_block(start: Any) -> tuple[Any, Any]:
        return work(
            *jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, start, block, allow_negative_indices=False), arrays
            )
        )

    def step(number: Array, found: tuple[Any, Any]) -> tuple[Any, Any]:
        def stored(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                whole, part, number * block, 0, allow_negative_indices=False
            )

        terms, rows = on_block(number * block)
        return jax.tree.map(jnp.add, found[0], terms), jax.tree.map(stored, found[1], rows)

    terms, rows = jax.eval_shape(on_block, count)
    blank = (
        jax.tree.map(jnp.zeros_like, terms),
        jax.tree.map(lambda x: jnp.zeros((height, *x.shape[1:]), x.dtype), rows),
    )
    return lax.fori_loop(0, -(-count // block), step, blank)
