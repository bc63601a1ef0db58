"""Where work runs, and how much of it goes into one call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import POSITIVE
from jaxstein.runtime.compat import is_transformed, put
from jaxstein.runtime.forks import refuse_if_forked

# For a CPU, and for a device that does not tell its size.
_DEFAULT_MEMORY = 2**30
# Of an accelerator's free memory. The rest allows for fragmentation.
_DEVICE_SHARE = 0.8
# The ladders of a block's rows. On a CPU each block costs about as much as a light row, and one that takes more
# than these bytes falls out of a core's cache.
_CPU_BLOCKS, _CPU_BLOCK_BYTES = (12, 6, 4, 2), 9_000_000
# On an accelerator the most rows take longer than their kernels take to launch. Large methods get fewer.
_ACCELERATOR_BLOCKS, _ACCELERATOR_BLOCK_BYTES = (32, 256, 2048), 2**33
# A core is worth a thread of its own from this many jobs on.
_JOBS_PER_CORE = 32
# From this many jobs on, an accelerator gets a second thread, and computes while the host serves the first.
_JOBS_FOR_TWO_THREADS = 2048

Devices = tuple[Any, ...]


class Machine(NamedTuple):
    """What a program is built for."""

    devices: Devices
    memory: float  # bytes on each device

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def block(self, rows: int, row_bytes: int) -> int:
        """How many rows each device works at once, in a job of so many."""
        if self.on_cpu:
            fitting = (size for size in _CPU_BLOCKS if size * row_bytes <= _CPU_BLOCK_BYTES)
            return next(fitting, 1) if rows > 1 else 1
        enough = (size for size in _ACCELERATOR_BLOCKS if size * len(self.devices) >= rows)
        return min(next(enough, _ACCELERATOR_BLOCKS[-1]), power_of_two(_ACCELERATOR_BLOCK_BYTES / row_bytes))

    def threads(self, jobs: int, bytes_each: float) -> int:
        """How many should feed the devices, if each holds that much memory."""
        if self.on_cpu:
            wanted = min(cores() // len(self.devices), jobs // _JOBS_PER_CORE) if jobs > _JOBS_PER_CORE else 1
        else:
            wanted = 2 if jobs >= _JOBS_FOR_TWO_THREADS * len(self.devices) else 1
        return max(1, min(wanted, int(self.memory // bytes_each)))


def power_of_two(limit: float) -> int:
    """The largest up to the limit, and at least one."""
    return 1 << max(int(limit), 1).bit_length() - 1


def machine_for_batch(devices: Sequence[Any] | None, memory: float | None, jobs: int) -> Machine:
    refuse_if_forked()
    chosen = tuple(jax.local_devices() if devices is None else devices)[: max(jobs, 1)]
    if not chosen:
        raise Refusal("devices must not be empty")
    limit = min(map(_free_memory, chosen)) if memory is None else POSITIVE.checked("memory", memory)
    return Machine(chosen, float(limit))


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
    [device] = devices or [_default_device()]
    return Machine((device,), _free_memory(device))


def to_device(results: Any, machine: Machine) -> Any:
    """Results as JAX arrays, which stay free to move if they are on the default device."""
    [device] = machine.devices
    committed = device != _default_device()

    def placed(value: Any) -> jax.Array:
        dtype = jax.dtypes.canonicalize_dtype(value.dtype)
        return put(value if isinstance(value, jax.Array) else np.asarray(value, dtype), device, committed)

    return jax.tree.map(placed, results)


def uploaded(tree: Any, machine: Machine, sliced: bool = True) -> Any:
    """Its first axes in slices over the devices, or a whole copy on each. A CPU reads the host's arrays in place.

    The upload is explicit, so JAX's transfer guard lets it pass.
    """
    return tree if machine.on_cpu else jax.device_put(tree, shardings(machine.devices)[sliced])


@functools.cache
def cores() -> int:
    """Those that this process may run on, or fewer if its container has a quota."""
    import loky  # It would slow every start.

    return loky.cpu_count()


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


def spread(function: Callable[..., Any], arrays: int, devices: Devices) -> Callable[..., Any]:
    """`function(shared, *arrays)` on each device, with its own slice of the arrays and of the results."""
    if len(devices) == 1:
        return function
    whole, sliced = shardings(devices)
    return jax.shard_map(
        function,
        mesh=whole.mesh,
        in_specs=(whole.spec, *[sliced.spec] * arrays),
        out_specs=sliced.spec,
        check_vma=False,
    )
