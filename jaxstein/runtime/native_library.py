"""Finds and loads the native kernel, or knows why it is not there."""

import ctypes
import functools
import hashlib
import importlib.util
import logging
import os
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxstein.base.messages import Refusal

HANDLERS = (
    "gaussian", "gaussian_slopes", "fractional", "fractional_slopes", "outline", "interpolate", "spread",
    "riccati", "riccati_slopes", "fourier_sum", "waves", "uneven_sum", "damped_solve", "bounded_step", "exponential", "black",
    "deviation", "normal_products", "row", "row_slopes",
)  # fmt: skip
CPU_PREFIX, GPU_PREFIX = "jaxstein_", "jaxstein_gpu_"
NOT_WANTED = "JAX alone, because JAXSTEIN_NATIVE is 0"
_FILE = "libjaxstein.so"
SOURCES = Path(__file__).parents[1] / "native" / "src"
# By the doubles in a vector, the widest first.
_VECTORS = {8: "AVX-512", 4: "AVX2", 2: "128-bit"}
_REINSTALL = "install a C++ compiler, and then jaxstein again"


class Kernel(NamedTuple):
    library: ctypes.CDLL | None
    description: str  # which form runs on a CPU, and why


_loading = threading.Lock()


def kernel() -> Kernel:
    """Ask only for work on a CPU: the first call says so if that will be slower than it could be.

    Raises:
        ValueError: if JAXSTEIN_NATIVE is neither 0 nor 1, or insists on a kernel that does not load.
    """
    with _loading:
        return _find_kernel()


@functools.cache
def _find_kernel() -> Kernel:
    if not is_wanted():
        return Kernel(None, NOT_WANTED)
    try:
        library = load()
        # Before a backend exists, a handler that jaxlib refuses would only be queued, and then take the backend down.
        jax.devices("cpu")
        register(library.jaxstein_on_cpu, "cpu", CPU_PREFIX)
    except (OSError, AttributeError, RuntimeError) as error:
        return Kernel(None, do_without(str(error), "on a CPU"))
    lanes = next(filter(library.jaxstein_use_lanes, _VECTORS))
    return Kernel(library, f"the native kernel, with {_VECTORS[lanes]} vectors")


def is_wanted() -> bool:
    if (wanted := os.environ.get("JAXSTEIN_NATIVE", "")) not in ("", "0", "1"):
        raise Refusal(f"JAXSTEIN_NATIVE must be 0 or 1, got {wanted!r}")
    return wanted != "0"


def do_without(cause: str, where: str) -> str:
    """Warn, or refuse if the user insists on the kernel. Returns the description of what runs instead."""
    if os.environ.get("JAXSTEIN_NATIVE") == "1":
        raise Refusal(f"JAXSTEIN_NATIVE is 1, but the native kernel is not usable {where}: {cause}") from None
    logging.getLogger("jaxstein").warning(
        "jaxstein is several times slower %s without its native kernel: %s. JAXSTEIN_NATIVE=0 silences this",
        where,
        cause,
    )
    return f"JAX alone, because the native kernel is not usable: {cause}"


def _installed() -> Path:
    """An editable install keeps it apart from the sources."""
    package = importlib.util.find_spec("jaxstein.native")
    for folder in (package and package.submodule_search_locations) or ():
        if (path := Path(folder, _FILE)).exists():
            return path
    raise OSError(f"it was not built when jaxstein was installed; {_REINSTALL}")


def load() -> ctypes.CDLL:
    path = _installed()
    library = ctypes.CDLL(str(path))
    library.jaxstein_digest.restype = ctypes.c_char_p
    library.jaxstein_use_lanes.restype = ctypes.c_bool
    if library.jaxstein_digest().decode() != digest_of_sources():
        raise OSError(f"{path} was built from other sources; install jaxstein again")
    return library


def register(handler: Any, platform: str, prefix: str) -> None:
    """One handler serves all routines. It has a name for each, so that a profile tells them apart."""
    for name in HANDLERS:
        jax.ffi.register_ffi_target(prefix + name, jax.ffi.pycapsule(handler), platform=platform)


def digest_of_sources() -> str:
    """As CMakeLists.txt computes it."""
    paths = sorted(path for path in SOURCES.iterdir() if path.suffix in (".h", ".cc", ".cu"))
    digests = "".join(hashlib.sha256(path.read_bytes()).hexdigest() for path in paths)
    return hashlib.sha256(digests.encode()).hexdigest()
