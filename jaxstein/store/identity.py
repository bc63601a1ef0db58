"""What identifies a surface, and the settings of a batch, from one run to the next."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.arrays import precision
from jaxstein.base.module import Module, fields
from jaxstein.base.settings import declared
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.surface import Surface

# Fields that count only where they are set, so that earlier digests still match.
_SINCE_FORMAT_3 = ("clock", "times", "overlay")
# Format 2 listed these settings in this order.
_LISTED = (
    "fixed", "optimizer", "bounds", "roughness", "max_iterations", "tolerance", "method", "quadrature", "robust", "prior",
    "prior_weight",
)  # fmt: skip


class Item(NamedTuple):
    """One surface of the input."""

    surface: Surface | str  # or why there is none
    quote_date: str | None
    source: str
    targets: Sequence[Any] = ()
    prior: Any = None  # the batch's, rolled to this date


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


def settings_digest(
    start: Any,
    settings: FitSettings,
    starts: int,
    optimizer: Any,
    weights: str = "equal",
    targets: Mapping[str, Any] | None = None,
) -> str:
    """`start` and `optimizer` describe what cannot be compared itself: a function that makes starts, an optimiser."""
    given, fixed = (
        vars(settings) | {"optimizer": optimizer, "bounds": dict(settings.bounds or {})},
        settings.fixed,
    )
    has_values = isinstance(fixed, Mapping) and any(value is not None for value in fixed.values())
    given["fixed"] = dict(fixed) if has_values else sorted({*([fixed] if isinstance(fixed, str) else fixed)})  # type: ignore[arg-type]
    if isinstance(start, dict) and start["curve"] == "drift":
        given["roughness"] = 0.0  # That curve has none.
    values = [given.pop(name) for name in _LISTED]
    # A later setting counts only where it is not the default: format 3 appended one, and the others go by name.
    later = {
        name: value
        for name, value in given.items()
        if _plain(value) != _plain(declared(FitSettings)[name].default)
    }
    values += [later.pop("time_roughness")] if "time_roughness" in later else []
    values += [later | dict(targets or {})] if later or targets else []
    return digest_of(_plain([start, values, starts, weights, str(precision().dtype)]))


def _plain(value: Any) -> Any:
    """As JSON, with 1 the same as 1.0, and a module by its class and fields."""
    if isinstance(value, Module):
        parts = {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
        for field in fields(value):
            if field.default is None and field.name in _SINCE_FORMAT_3 and parts[field.name] is None:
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
