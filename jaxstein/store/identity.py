"""What identifies a surface, and the settings of a batch, from one run to the next."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.module import Module, fields
from jaxstein.calibration.surface import Surface


class Item(NamedTuple):
    """One surface of the input."""

    surface: Surface | str  # or why there is none
    quote_date: str | None
    source: str
    targets: Sequence[Any] = ()
    underlying: str = ""


def key_of(item: Item, *more: np.ndarray) -> str:
    """Of a surface's own date, quotes and targets. Its file's name does not count."""
    digest = hashlib.sha256(repr(item.quote_date).encode())
    if isinstance(item.surface, Surface):
        *quoted, weight = np.broadcast_arrays(*item.surface.arrays().values())
        # Rounded, because volatilities from prices can differ between machines in the last bits.
        digest.update(np.where(weight == 0, 0.0, [*quoted, weight]).astype("<f4").tobytes())
    else:
        digest.update(str(item.surface).encode())
    for array in more:
        digest.update(np.nan_to_num(array, nan=-1.0).astype("<f4").tobytes())
    for target in item.targets:
        digest.update(
            type(target).__name__.encode()
            + np.concatenate(jax.tree.leaves(target), axis=None).astype("<f4").tobytes()
        )
    return digest.hexdigest()[:32]


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def as_json(value: Any) -> Any:
    """With infinity as text, and a module by its class and fields."""
    if isinstance(value, Module):
        own = {field.name: getattr(value, field.name) for field in fields(value)}
        return [type(value).__name__, {name: as_json(part) for name, part in own.items() if part is not None}]
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    if value is None or isinstance(value, str | bool | int):
        return value
    if not jax.tree_util.all_leaves([value]):
        return as_json(jax.tree.leaves(value))
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    if np.ndim(value):
        return as_json(np.asarray(value).tolist())
    return float(value) if math.isfinite(value) else str(float(value))
