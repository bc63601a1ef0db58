"""Global settings, which only the command line and a worker's process change."""

import ctypes
import platform
import re

import jax

from jaxstein.base.messages import Refusal
from jaxstein.runtime.cache import find_cache

# glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, in bytes.
_ALLOCATOR = {-1: 2**28, -2: 2**26, -3: 2**25}


def keep_freed_memory() -> None:
    """XLA frees its working memory after every call, and faulting it in again takes a third of a batch's time."""
    if platform.libc_ver()[0] == "glibc":
        for setting in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(*setting)


def configure(float32: bool = False, cpu_devices: int = 1, local_devices: str | None = None) -> None:
    """Call it before any computation."""
    jax.config.update("jax_enable_x64", not float32)
    # Only a profiler reads where in Python each operation came from.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if cpu_devices > 1:
        jax.config.update("jax_num_cpu_devices", cpu_devices)
    if local_devices is not None:
        if not re.fullmatch(r"\d+(,\d+)*", local_devices):
            raise Refusal(
                f"--local-devices must be numbers between commas, such as 0,1, got {local_devices!r}"
            )
        for vendor in ("cuda", "rocm"):
            jax.config.update(f"jax_{vendor}_visible_devices", local_devices)
    if cache := find_cache():
        cache.prune()
        # JAX's own cache would only hold a second copy of each program.
        jax.config.update("jax_enable_compilation_cache", False)
