"""What identifies a surface, and the settings of a batch, from one run to the next."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.arrays import precision
from jaxstein.base.module import Module, fields
from jaxstein.calibration.problem import FitSettings
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.evenness import DEFAULT_TIME_ROUGHNESS

# Fields that count only where they are set, so that earlier digests still match.
_SINCE_FORMAT_3 = ("clock", "times")


class Item(NamedTuple):
    """One surface of the input."""

    surface: Surface | str  # or why there is none
    quote_date: str | None
    source: str


def key_of(item: Item) -> str:
    """Of a surface's own date and quotes. Its file's name does not count."""
    digest = hashlib.sha256(repr(item.quote_date).encode())
    if isinstance(item.surface, Surface):
        *quoted, weight = np.broadcast_arrays(*item.surface.arrays().values())
        # Rounded, because volatilities from prices can differ between machines in the last bits.
        digest.update(np.where(weight == 0, 0.0, [*quoted, weight]).astype("<f4").tobytes())
    else:
        digest.update(str(item.surface).encode())
    return digest.hexdigest()[:32]


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def settings_digest(
    start: Any, settings: FitSettings, starts: int, optimizer: Any, weights: str = "equal"
) -> str:
    """`start` and `optimizer` describe what cannot be compared itself: a function that makes starts, an optimiser."""
    described = settings._replace(
        optimizer=optimizer,
        fixed=sorted({*([settings.fixed] if isinstance(settings.fixed, str) else settings.fixed)}),
    )
    if isinstance(settings.fixed, Mapping) and any(value is not None for value in settings.fixed.values()):
        described = described._replace(fixed=dict(settings.fixed))
    if isinstance(start, dict) and start["curve"] == "drift":
        described = described._replace(roughness=0.0)  # That curve has none.
    *values, time_roughness = described._replace(bounds=dict(settings.bounds or {}))
    # Format 2 began without it, so only another value than the usual one is part of the digest.
    if time_roughness != DEFAULT_TIME_ROUGHNESS:
        values.append(time_roughness)
    return digest_of(_plain([start, values, starts, weights, str(precision().dtype)]))


def _plain(value: Any) -> Any:
    """As JSON, with 1 the same as 1.0, and a module by its class and fields."""
    if isinstance(value, Module):
        parts = {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
        for field in fields(value):
            if (
                field.metadata.get("added later")
                and field.name in _SINCE_FORMAT_3
                and parts[field.name] is None
            ):
                del parts[field.name]
        return [type(value).__name__, parts]
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if value is None or isinstance(value, str):
        return value
    if not jax.tree_util.all_leaves([value]):
        return _plain(jax.tree.leaves(value))
    return (
        getattr(value, "__qualname__", type(value).__name__)
        if callable(value)
        else np.asarray(value, float).tolist()
    )
