"""Where work runs, and how much of it goes into one call."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from jaxstein.base.blocks import Geometry
from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import POSITIVE
from jaxstein.runtime.compat import is_transformed, put
from jaxstein.runtime.compiler import Effort

# For a CPU, and for a device that does not tell its size.
_DEFAULT_MEMORY = 2**30
# Of an accelerator's free memory. The rest allows for fragmentation.
_DEVICE_SHARE = 0.8
# A CPU loops over the filled blocks and tiles, so empty cells cost it little.
_CPU_SHEET = Geometry(rows=72, width=80, block=12, tile=8)
# Each block costs about as much as a light row, and one that takes more than this falls out of a core's cache.
_CPU_BLOCK_BYTES = 1_900_000
_CPU_BLOCKS = 12, 6, 4, 2
# An accelerator does a sheet at once, with the fewest of these rows that hold the job. The most take longer than
# their kernels take to launch.
_ACCELERATOR_ROWS, _ACCELERATOR_WIDTH = (32, 256, 2048), 48
# Large methods get fewer rows there, which they keep as busy.
_ACCELERATOR_SHEET_BYTES = 2**31
# A core is worth a thread of its own from this many jobs on.
_JOBS_PER_CORE = 32
# From this many jobs on, an accelerator gets a second thread, and computes while the host serves the first.
_JOBS_FOR_TWO_THREADS = 2048
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

Devices = tuple[Any, ...]


class Machine(NamedTuple):
    """What a program is built for."""

    devices: Devices
    memory: float  # bytes on each device
    effort: Effort = Effort.FULL
    rows: int = _ACCELERATOR_ROWS[-1]  # of a sheet on an accelerator, at most

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def for_rows(self, count: float) -> "Machine":
        """For a job of so many rows in all."""
        enough = (rows for rows in _ACCELERATOR_ROWS if rows * len(self.devices) >= count)
        return self if self.on_cpu else self._replace(rows=next(enough, _ACCELERATOR_ROWS[-1]))

    def geometry(self, working_bytes: int, cell_bytes: int, tiled: bool) -> Geometry:
        """For rows that take `working_bytes` while they are computed, and keep `cell_bytes` for each cell.

        It depends on nothing else, unless memory is short.
        """
        if self.on_cpu:
            fitting = [size for size in _CPU_BLOCKS if size * working_bytes <= _CPU_BLOCK_BYTES]
            geometry = _CPU_SHEET._replace(block=max(fitting, default=1))
        else:
            rows = _power_of_two(min(self.rows, _ACCELERATOR_SHEET_BYTES / working_bytes))
            geometry = Geometry(rows, _ACCELERATOR_WIDTH, block=rows, tile=_ACCELERATOR_WIDTH)
        if not tiled:
            geometry = geometry._replace(tile=geometry.width)
        needed = geometry.block * working_bytes + geometry.rows * geometry.width * cell_bytes
        return geometry if needed <= self.memory else shrink(geometry, self.memory / needed)

    def threads(self, jobs: int, bytes_each: float) -> int:
        """How many should feed the devices, if each holds that much memory."""
        if self.on_cpu:
            wanted = min(cores() // len(self.devices), jobs // _JOBS_PER_CORE)
        else:
            wanted = 2 if jobs >= _JOBS_FOR_TWO_THREADS * len(self.devices) else 1
        return max(1, min(wanted, int(self.memory // bytes_each)))


def rows_needed(maturity: np.ndarray, strikes_each: int = 1) -> int:
    """On an accelerator, if each element of `maturity` has so many strikes."""
    counts = np.unique(maturity, return_counts=True)[1] * strikes_each
    return int(np.sum(-(-counts // _ACCELERATOR_WIDTH)))


def shrink(geometry: Geometry, factor: float) -> Geometry:
    """To powers of two, so that few sizes ever compile."""
    return geometry._replace(
        rows=_power_of_two(geometry.rows * factor), block=_power_of_two(geometry.block * factor)
    )


def _power_of_two(limit: float) -> int:
    return 1 << max(int(limit), 1).bit_length() - 1


def machine_for_batch(devices: Sequence[Any] | None, memory: float | None, jobs: int) -> Machine:
    chosen = tuple(jax.local_devices() if devices is None else devices)[: max(jobs, 1)]
    if not chosen:
        raise Refusal("devices must not be empty")
    limit = min(map(_free_memory, chosen)) if memory is None else POSITIVE.checked("memory", memory)
    return Machine(chosen, float(limit))


def default_machine(effort: Effort = Effort.FULL) -> Machine:
    device = _default_device()
    return Machine((device,), _free_memory(device), effort)


def _default_device() -> Any:
    """On which JAX would put a new array."""
    default: Any = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def machine_for_call(arguments: Any) -> Machine | None:
    """Where a direct call with these arguments runs. None if the call must be a pure JAX function instead.

    That is under any transformation, in JAX's debugging modes, under a mesh, and for arrays that span devices.
    """
    config: Any = jax.config
    is_debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    if is_debugging or is_transformed() or not jax.sharding.get_abstract_mesh().empty:
        return None
    arrays = [leaf for leaf in jax.tree_util.tree_leaves(arguments) if isinstance(leaf, jax.Array)]
    devices = {device for array in arrays if array.committed for device in array.devices()}
    if len(devices) > 1:
        return None
    return Machine(tuple(devices), _free_memory(*devices)) if devices else default_machine()


def to_device(results: Any, machine: Machine) -> Any:
    """Results as JAX arrays, which stay free to move if they are on the default device."""
    [device] = machine.devices
    committed = device != _default_device()

    def placed(value: Any) -> jax.Array:
        dtype = jax.dtypes.canonicalize_dtype(value.dtype)
        return put(value if isinstance(value, jax.Array) else np.asarray(value, dtype), device, committed)

    return jax.tree.map(placed, results)


def cores() -> int:
    """Those that this process may run on, or fewer if its container has a quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(allowed, _cpu_quota(_CGROUPS, _OWN_CGROUPS))))


@functools.cache
def _cpu_quota(root: Path, membership: Path) -> float:
    """The least limit of this process's control groups and their parents, in either version of their files."""
    groups, quotas = {Path()}, [math.inf]
    with contextlib.suppress(OSError):
        own = [Path(line.split(":", 2)[-1].lstrip("/")) for line in membership.read_text().splitlines()]
        groups |= {group for path in own for group in (path, *path.parents)}
    for group in groups:
        for files in (
            [root / group / "cpu.max"],
            [root / "cpu" / group / f"cpu.cfs_{x}_us" for x in ("quota", "period")],
        ):
            # No limit is written as "max", or as −1.
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                quotas.append(quota / period if quota > 0 else math.inf)
    return min(quotas)


def _free_memory(device: Any) -> float:
    stats = device.memory_stats() if device.platform != "cpu" else None
    if not stats or "bytes_limit" not in stats:
        return _DEFAULT_MEMORY
    return _DEVICE_SHARE * (stats["bytes_limit"] - stats.get("bytes_in_use", 0))


def shardings(devices: Devices) -> tuple[Any, Any]:
    """A whole copy on each device; and the first axis in equal slices."""
    if len(devices) == 1:
        return (make_single_device_sharding(*devices),) * 2
    mesh = Mesh(np.array(devices), ("devices",), axis_types=(AxisType.Auto,))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("devices"))


def spread(function: Callable[[Any, Any], Any], devices: Devices) -> Callable[[Any, Any], Any]:
    """`function(shared, sliced)` on each device, with its own slice of the second argument and of the results."""
    if len(devices) == 1:
        return function
    whole, sliced = shardings(devices)
    return jax.shard_map(
        function, mesh=whole.mesh, in_specs=(whole.spec, sliced.spec), out_specs=sliced.spec, check_vma=False
    )
