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

_TYPES = {"f": float, "i": int, "u": int, "b": bool, "c": complex}


@dataclasses.dataclass(frozen=True)
class Packing:
    """All that a row leaves out. Trees with equal packings can share a program."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: str  # NumPy's letter for each leaf, whose precision is that of whatever unpacks it

    @staticmethod
    def of(tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        return Packing(
            structure, tuple([array.shape for array in arrays]), "".join(array.dtype.kind for array in arrays)
        )

    @staticmethod
    def of_floats(tree: Any) -> "Packing":
        """For a model, whose dicts and lists may hold whole numbers."""
        leaves, structure = jax.tree.flatten(tree)
        return Packing(structure, tuple(map(np.shape, leaves)), "f" * len(leaves))

    @functools.cached_property
    def ends(self) -> list[int]:
        return list(itertools.accumulate(map(math.prod, self.shapes), initial=0))

    @property
    def width(self) -> int:
        return self.ends[-1]

    def unpack(self, rows: Any) -> Any:
        """From the last axis. Any others come first in every leaf."""
        dtypes = {kind: jax.dtypes.canonicalize_dtype(_TYPES[kind]) for kind in set(self.kinds)}
        pieces = zip(itertools.pairwise(self.ends), self.shapes, map(dtypes.get, self.kinds), strict=True)
        leaves = [
            (rows[..., start:end].reshape(rows.shape[:-1] + shape) if shape else rows[..., start][()]).astype(
                dtype
            )
            for (start, end), shape, dtype in pieces
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def pack_each(self, tree: Any, count: int) -> np.ndarray:
        """A row for each of so many trees, which are stacked. A leaf without that axis serves them all."""
        rows = np.empty((count, self.width), precision().dtype)
        for (start, end), shape, leaf in zip(
            itertools.pairwise(self.ends), self.shapes, jax.tree.leaves(tree), strict=True
        ):
            rows[:, start:end] = np.reshape(leaf, (count if np.ndim(leaf) > len(shape) else 1, end - start))
        return rows


def packed(tree: Any) -> Any:
    leaves = jax.tree.leaves(tree)
    if any(map(is_traced, leaves)):
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])
    return np.concatenate(leaves, axis=None, dtype=precision().dtype)
