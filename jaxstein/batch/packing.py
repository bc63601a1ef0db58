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
        dtypes = (jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves)
        return Packing(structure, tuple(leaf.shape for leaf in leaves), tuple(dtypes))

    @functools.cached_property
    def ends(self) -> list[int]:
        return list(itertools.accumulate(map(math.prod, self.shapes), initial=0))

    @property
    def width(self) -> int:
        return self.ends[-1]

    def unpack(self, row: Any) -> Any:
        pieces = zip(itertools.pairwise(self.ends), self.shapes, self.dtypes, strict=True)
        leaves = [
            (row[start:end].reshape(shape) if shape else row[start]).astype(dtype)
            for (start, end), shape, dtype in pieces
        ]
        return jax.tree.unflatten(self.structure, leaves)


def packed(tree: Any) -> Any:
    leaves = jax.tree.leaves(tree)
    if is_traced(leaves):
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])
    return np.concatenate(leaves, axis=None, dtype=precision().dtype)
