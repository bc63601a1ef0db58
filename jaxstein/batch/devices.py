"""How many surfaces to put in one call, and how to spread them over devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxstein.base.ranges import POSITIVE

DEFAULT_MEMORY = 2**30
# A CPU is fastest while a chunk stays near its cache.
_CPU_MEMORY = 2**24

Devices = tuple[Any, ...]


def local_devices(devices: Sequence[Any] | None, jobs: int) -> Devices:
    chosen = tuple(jax.local_devices() if devices is None else devices)
    if not chosen:
        raise ValueError("devices must not be empty")
    return chosen[: max(jobs, 1)]


def chunk_size(jobs: int, bytes_each: int, memory: float, devices: Devices) -> int:
    """A power of two per device, so that few sizes ever compile, with at most `memory` bytes on each."""
    POSITIVE.check("memory", memory)
    budget = min(memory, _CPU_MEMORY) if devices[0].platform == "cpu" else memory
    fitting, needed = max(1, int(budget // bytes_each)), -(-jobs // len(devices))
    return len(devices) * min(1 << (fitting.bit_length() - 1), 1 << (needed - 1).bit_length())


@functools.lru_cache(maxsize=32)
def spread(function: Callable[..., Any], devices: Devices, shared: int = 0) -> Callable[..., Any]:
    """`function(batch, *rest)` mapped over the first axis of `batch`, a slice per device.

    The `shared` further arguments go to every member whole.
    """
    batched = jax.vmap(function, in_axes=(0, *[None] * shared))
    if len(devices) == 1:
        return jax.jit(batched, out_shardings=jax.sharding.SingleDeviceSharding(devices[0]))
    mesh = Mesh(np.array(devices), ("batch",), axis_types=(AxisType.Auto,))
    specs = (PartitionSpec("batch"), *[PartitionSpec()] * shared)
    return jax.jit(jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False))
