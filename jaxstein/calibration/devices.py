"""How many surfaces to put in one call, and how to spread them over devices and hosts."""

import functools
import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxstein.model.arrays import POSITIVE

DEFAULT_MEMORY = 2**30
# A CPU is fastest while a chunk stays near its cache.
_CPU_MEMORY = 2**24

Item = TypeVar("Item")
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


def own_share(count: int) -> range:
    """The items that this process works on."""
    return range(jax.process_index(), count, jax.process_count())


def gathered(items: list[Item]) -> list[Item]:
    """The items of all processes. Every process must call this."""
    if jax.process_count() == 1:
        return items
    from jax.experimental.multihost_utils import process_allgather

    payload = np.frombuffer(pickle.dumps(items), np.uint8)
    sizes = process_allgather(np.array(len(payload), np.int32))
    payloads = process_allgather(np.pad(payload, (0, sizes.max() - len(payload))))
    return [
        item for row, size in zip(payloads, sizes, strict=True) for item in pickle.loads(row[:size].tobytes())
    ]
