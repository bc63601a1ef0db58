"""Where a batch runs, and how much of it goes into one call."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxstein.base.mapping import mapped
from jaxstein.base.ranges import POSITIVE

# For a CPU, and for a device that does not tell its size.
_DEFAULT_MEMORY = 2**30
# Of an accelerator's free memory. The rest allows for fragmentation.
_DEVICE_SHARE = 0.8
# A CPU is fastest while a chunk stays near its cache.
_CPU_MEMORY = 2**24
# A core is worth a lane of its own from this many jobs on.
_JOBS_PER_LANE = 32
# While the slowest fits end, the other slots idle. So an accelerator's chunk is at most this share of the
# work, once it has this many slots, which hide the time that its kernels take to launch.
_CHUNKS, _SATURATING = 16, 1024

Devices = tuple[Any, ...]


class Sized(Protocol):
    @property
    def memory(self) -> int:
        """Bytes on each device."""


Program = TypeVar("Program", bound=Sized)


class Plan(NamedTuple):
    """Lanes are threads that each feed all devices with chunks of their own."""

    devices: Devices
    lanes: int
    memory: float  # bytes per device, for all lanes

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def sized(
        self, build: Callable[[int], Program], jobs: int, bytes_each: int, programs: int = 1
    ) -> Program:
        """`build(slots)` with as many as fit, by the compiled program's own account of its memory.

        `bytes_each` is a first guess, and a lane has `programs` alive at once. Each device gets a power
        of two, so that few sizes ever compile.
        """
        budget, wanted = self.memory / self.lanes / programs, math.ceil(jobs / self.lanes / len(self.devices))
        wanted = 1 << (wanted - 1).bit_length()
        wanted = min(
            wanted, _CPU_MEMORY // bytes_each if self.on_cpu else max(_SATURATING, wanted // _CHUNKS)
        )
        slots = _power_of_two(min(wanted, budget / bytes_each))
        program = build(slots * len(self.devices))
        # Another compilation must pay for itself.
        if (
            not self.on_cpu
            and (more := _power_of_two(min(wanted, budget * slots / program.memory))) >= 4 * slots
        ):
            slots, program = more, build(more * len(self.devices))
        while program.memory > budget and slots > 1:
            slots = _power_of_two(slots * budget / program.memory)
            program = build(slots * len(self.devices))
        if program.memory > self.memory:
            message = f"one job alone takes {program.memory / 2**20:.1f} MiB, more than the memory allowed"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return program


def plan(devices: Sequence[Any] | None, memory: float | None, jobs: int, bytes_each: int) -> Plan:
    chosen = tuple(jax.local_devices() if devices is None else devices)[: max(jobs, 1)]
    if not chosen:
        raise ValueError("devices must not be empty")
    memory = float(POSITIVE.checked("memory", min(map(_free_memory, chosen)) if memory is None else memory))
    if chosen[0].platform != "cpu":
        lanes = 1 + (jobs >= 4 * _SATURATING * len(chosen))  # one computes while the host serves the other
    else:
        lanes = min(cores() // len(chosen), jobs // _JOBS_PER_LANE)
    return Plan(chosen, max(1, min(lanes, int(memory // bytes_each))), memory)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _free_memory(device: Any) -> float:
    stats = device.memory_stats() if device.platform != "cpu" else None
    if not stats or "bytes_limit" not in stats:
        return _DEFAULT_MEMORY
    return _DEVICE_SHARE * (stats["bytes_limit"] - stats.get("bytes_in_use", 0))


def _power_of_two(limit: float) -> int:
    return 1 << max(int(limit), 1).bit_length() - 1


def by_slot(devices: Devices) -> NamedSharding:
    """The first axis, in equal slices."""
    return NamedSharding(
        Mesh(np.array(devices), ("slots",), axis_types=(AxisType.Auto,)), PartitionSpec("slots")
    )


def spread(function: Callable[..., Any], devices: Devices) -> Callable[..., Any]:
    """`function` mapped over the first axis of its arguments, each device on its own slice."""
    batched, sharding = mapped(function), by_slot(devices)
    if len(devices) == 1:
        return batched
    return jax.shard_map(
        batched, mesh=sharding.mesh, in_specs=sharding.spec, out_specs=sharding.spec, check_vma=False
    )
