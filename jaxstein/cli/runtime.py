"""Global settings, which only the command line changes."""

import ctypes
import os
import platform
import re
from pathlib import Path

import jax

from jaxstein.batch import cache

_CACHE_MIB = 512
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
    if cpu_devices > 1:
        jax.config.update("jax_num_cpu_devices", cpu_devices)
    if local_devices is not None:
        if not re.fullmatch(r"\d+(,\d+)*", local_devices):
            raise ValueError(
                f"--local-devices must be numbers between commas, such as 0,1, got {local_devices!r}"
            )
        for vendor in ("cuda", "rocm"):
            jax.config.update(f"jax_{vendor}_visible_devices", local_devices)
    limit = os.environ.get("JAXSTEIN_CACHE_MIB") or str(_CACHE_MIB)
    if not limit.isdecimal():
        raise ValueError(f"JAXSTEIN_CACHE_MIB must be a whole number, got {limit!r}")
    shared = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if "://" in shared:
        return  # JAX's own cache reaches remote storage, and ours does not.
    if shared:
        jax.config.update("jax_enable_compilation_cache", False)
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(shared or os.environ.get("JAXSTEIN_CACHE_DIR") or Path(root, "jaxstein"))
    cache.use(folder, int(limit) * 2**20, ours_alone=not shared)
