"""Vectorisation that keeps memory bounded and does the expensive work once per maturity."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_WORKING_BYTES = 2**26


def mapped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap`, but a single row is passed as it is, which saves tracing everything again."""

    def over_rows(*arrays: Any) -> Any:
        if len(jax.tree.leaves(arrays)[0]) != 1:
            return jax.vmap(function)(*arrays)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(*jax.tree.map(lambda x: x[0], arrays)))

    return over_rows


def bounded_map(function: Callable[..., Any], *arrays: Array, bytes_each: int) -> Any:
    """`vmap(function)(*arrays)`, in equal pieces if all at once would take too much memory."""
    count = len(arrays[0])
    pieces = min(count, math.ceil(count * bytes_each / _WORKING_BYTES))
    if pieces <= 1:
        return mapped(function)(*arrays)
    if pieces == count:
        return lax.map(jax.checkpoint(lambda row: function(*row)), arrays)
    size = math.ceil(count / pieces)
    index = np.minimum(np.arange(pieces * size), count - 1).reshape(pieces, size)
    results = lax.map(jax.checkpoint(lambda rows: jax.vmap(function)(*rows)), [a[index] for a in arrays])
    return jax.tree.map(lambda x: x.reshape(pieces * size, *x.shape[2:])[:count], results)


def per_maturity(
    function: Callable[..., Any], maturity: Array, *arrays: Array, bytes_each: Callable[[int], int]
) -> Any:
    """Call `function(maturity, *vectors)` once per element of `maturity`, under NumPy broadcasting.

    Each vector holds the elements of its array that share that maturity. `bytes_each` gives the
    memory of one call from their number.
    """
    shape = np.broadcast_shapes(maturity.shape, *(array.shape for array in arrays))
    own = (1,) * (len(shape) - maturity.ndim) + maturity.shape
    order = sorted(range(len(shape)), key=lambda axis: own[axis] == 1)
    width = math.prod(shape) // maturity.size
    rows = [jnp.broadcast_to(array, shape).transpose(order).reshape(maturity.size, width) for array in arrays]
    results = bounded_map(function, maturity.ravel(), *rows, bytes_each=bytes_each(width))
    return jax.tree.map(
        lambda x: x.reshape([shape[axis] for axis in order]).transpose(np.argsort(order)), results
    )
