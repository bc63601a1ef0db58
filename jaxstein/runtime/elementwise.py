"""Elementwise functions on arrays of any size, by one program of a fixed size."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxstein.runtime.devices import Machine
from jaxstein.runtime.programs import Task, compile_task

_CPU_PIECE, _ACCELERATOR_PIECE = 512, 2**16


def elementwise(function: Callable[..., Any], machine: Machine, *arguments: Any) -> Any:
    """`function(*arguments)` as NumPy arrays. The arguments' leaves broadcast, to a shape that is not empty."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = list(np.broadcast_arrays(*leaves))
    shape, size = leaves[0].shape, leaves[0].size
    piece = (_CPU_PIECE if machine.on_cpu else _ACCELERATOR_PIECE) * len(machine.devices)
    columns = [_in_pieces(leaf, piece) for leaf in leaves]
    pieces = [jax.tree.unflatten(structure, parts) for parts in zip(*columns, strict=True)]
    program = compile_task(Task(_apply, (function,), None, pieces[0]), machine)
    results = [program.call(None, each) for each in pieces]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size].reshape(shape), *results)


def _in_pieces(array: np.ndarray, piece: int) -> np.ndarray:
    padded = np.full(
        -(-array.size // piece) * piece, array.flat[0], jax.dtypes.canonicalize_dtype(array.dtype)
    )
    padded[: array.size] = array.ravel()
    return padded.reshape(-1, piece)


def _apply(function: Callable[..., Any], _: None, *arguments: Any) -> Any:
    return function(*arguments)
