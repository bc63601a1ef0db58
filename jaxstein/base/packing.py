"""A pytree as one row of floats, so that a job crosses to a device, and back, as a single array."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstein.base.arrays import is_traced, precision


@dataclasses.dataclass(frozen=True)
class Packing:
    """All that a row leaves out. Trees with equal packings can share a program."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @staticmethod
    def of(tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        dtypes = [jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays]
        return Packing(structure, tuple([array.shape for array in arrays]), tuple(dtypes))

    @staticmethod
    def of_floats(tree: Any) -> "Packing":
        """For a model, whose dicts and lists may hold whole numbers."""
        leaves, structure = jax.tree.flatten(tree)
        return Packing(structure, tuple(map(np.shape, leaves)), (precision().dtype,) * len(leaves))

    @functools.cached_property
    def ends(self) -> list[int]:
        return list(itertools.accumulate(map(math.prod, self.shapes), initial=0))

    @property
    def width(self) -> int:
        return self.ends[-1]

    def unpack(self, rows: Any) -> Any:
        """From the last axis. Any others come first in every leaf."""
        pieces = zip(itertools.pairwise(self.ends), self.shapes, self.dtypes, strict=True)
        leaves = [
            (rows[..., start:end].reshape(rows.shape[:-1] + shape) if shape else rows[..., start][()]).astype(
                dtype
            )
            for (start, end), shape, dtype in pieces
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def unpack_each(self, rows: np.ndarray) -> list[Any]:
        """A tree for each row."""
        columns = jax.tree.leaves(self.unpack(rows)) if len(rows) else ()
        return list(map(self.structure.unflatten, zip(*columns, strict=True)))


def packed(tree: Any) -> Any:
    leaves = jax.tree.leaves(tree)
    if any(map(is_traced, leaves)):
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])
    return np.concatenate(leaves, axis=None, dtype=precision().dtype)
