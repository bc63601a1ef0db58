"""All that jaxstein takes from JAX's private modules. If one of them moves, that costs a feature and not the import."""

import contextlib
import importlib
from contextlib import AbstractContextManager
from typing import Any

import jax


def _private(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(f"jax._src.{module}"), name)
    except (ImportError, AttributeError):
        return None


_trace_state_clean = _private("core", "trace_state_clean")
_batched_device_put = _private("interpreters.pxla", "batched_device_put")


def is_transformed() -> bool:
    """Is this running under `jit`, `grad` or the like, even if its own arguments are concrete?

    Where JAX does not say, every call counts as transformed, and so compiles for each shape.
    """
    return _trace_state_clean is None or not _trace_state_clean()


def put(array: Any, device: Any, committed: bool) -> jax.Array:
    """What `jax.device_put` ends in. Its way there takes a tenth as long as a surface of prices."""
    if _batched_device_put is None:
        return jax.device_put(array, device if committed else None)
    shape, sharding = (
        jax.core.ShapedArray(array.shape, array.dtype),
        jax.sharding.make_single_device_sharding(device),
    )
    return _batched_device_put(shape, sharding, [array], [device], committed)


def in_this_thread(setting: str, value: Any) -> AbstractContextManager[Any]:
    """Gives one of JAX's settings a value for a while."""
    name = setting.removeprefix("jax_")
    context = getattr(jax, name, _private("config", name))
    return contextlib.nullcontext() if context is None else context(value)


def has_backend() -> bool:
    return bool(_private("xla_bridge", "_backends"))
