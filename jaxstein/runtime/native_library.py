"""Finds and loads the native kernel, or knows why it is not there."""

import ctypes
import functools
import hashlib
import importlib.util
import logging
import os
import threading
from pathlib import Path
from typing import NamedTuple

import jax

from jaxstein.base.messages import Refusal

HANDLERS = (
    "gaussian", "gaussian_slopes", "fractional", "fractional_slopes", "pilot", "interpolate", "spread",
    "fourier_sum", "waves", "uneven_sum", "solve_definite", "exponential", "black", "deviation",
)  # fmt: skip
_FILE = "libjaxstein.so"
_SOURCES = Path(__file__).parents[1] / "native" / "src"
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
    wanted = os.environ.get("JAXSTEIN_NATIVE", "")
    if wanted not in ("", "0", "1"):
        raise Refusal(f"JAXSTEIN_NATIVE must be 0 or 1, got {wanted!r}")
    if wanted == "0":
        return Kernel(None, "JAX alone, because JAXSTEIN_NATIVE is 0")
    try:
        library = _load(_installed())
    except (OSError, AttributeError, RuntimeError) as error:
        if wanted == "1":
            raise Refusal(f"JAXSTEIN_NATIVE is 1, but the native kernel is not usable: {error}") from None
        logging.getLogger("jaxstein").warning(
            "jaxstein is several times slower without its native kernel: %s. JAXSTEIN_NATIVE=0 silences this",
            error,
        )
        return Kernel(None, f"JAX alone, because the native kernel is not usable: {error}")
    lanes = next(filter(library.jaxstein_use_lanes, _VECTORS))
    return Kernel(library, f"the native kernel, with {_VECTORS[lanes]} vectors")


def _installed() -> Path:
    """An editable install keeps it apart from the sources."""
    package = importlib.util.find_spec("jaxstein.native")
    for folder in (package and package.submodule_search_locations) or ():
        if (path := Path(folder, _FILE)).exists():
            return path
    raise OSError(f"it was not built when jaxstein was installed; {_REINSTALL}")


def _load(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    library.jaxstein_digest.restype = ctypes.c_char_p
    library.jaxstein_use_lanes.restype = ctypes.c_bool
    if library.jaxstein_digest().decode() != _digest_of_sources():
        raise OSError(f"{path} was built from other sources; install jaxstein again")
    # Before a backend exists, a handler that jaxlib refuses would only be queued, and then take the backend down.
    jax.devices("cpu")
    for name in HANDLERS:
        handler = jax.ffi.pycapsule(getattr(library, f"jaxstein_{name}"))
        jax.ffi.register_ffi_target(f"jaxstein_{name}", handler, platform="cpu")
    return library


def _digest_of_sources() -> str:
    """As CMakeLists.txt computes it."""
    paths = sorted(path for path in _SOURCES.iterdir() if path.suffix in (".h", ".cc"))
    digests = "".join(hashlib.sha256(path.read_bytes()).hexdigest() for path in paths)
    return hashlib.sha256(digests.encode()).hexdigest()
