"""JAX's global settings, which only the command line changes."""

import contextlib
import os
from pathlib import Path

import jax


def configure(float32: bool = False, cpu_devices: int = 1) -> None:
    """Set JAX up for the command line. Call it before any computation."""
    jax.config.update("jax_enable_x64", not float32)
    if cpu_devices > 1:
        jax.config.update("jax_num_cpu_devices", cpu_devices)
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        directory = Path(os.environ.get("JAXSTEIN_CACHE_DIR") or Path(root, "jaxstein"))
        with contextlib.suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True)
        if os.access(directory, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(directory))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
