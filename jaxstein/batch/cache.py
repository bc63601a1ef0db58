"""Compiled programs, kept between runs.

JAX's own cache would save compiling but not tracing, which takes seconds too. It also keeps a damaged
entry for good, and grows without limit.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import optax
from jax.experimental import serialize_executable

from jaxstein.base.files import write_together
from jaxstein.base.linalg import inverse
from jaxstein.batch.devices import Devices

Entry = tuple[jax.stages.Compiled, Any]

_folder: Path | None = None
_limit = 0.0
_patterns: tuple[str, ...] = ()


def use(folder: Path | None, limit: float, ours_alone: bool) -> None:
    """Keep at most `limit` bytes in `folder`. If it is `ours_alone`, what earlier releases left there counts."""
    global _folder, _limit, _patterns
    _folder, _limit = folder, limit
    _patterns = ("programs/*", "traced/*", *("*-cache", "*-atime") * ours_alone)
    _prune()


def remembered(description: str, devices: Devices, build: Callable[[], Entry]) -> Entry:
    """What `build` gave an earlier run for this description. A damaged entry is built again."""
    # An address stands for a closure, such as an optimiser, that another run cannot identify.
    if _folder is None or " at 0x" in description:
        return build()
    where = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    path = _folder / "programs" / hashlib.sha256(repr((description, where, _software())).encode()).hexdigest()
    with contextlib.suppress(OSError, RuntimeError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            entry = _loaded(stored[32:], devices)
            with contextlib.suppress(OSError):
                os.utime(path)
            return entry
    call, facts = build()
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        payload = pickle.dumps((serialize_executable.serialize(call), facts))
        write_together({path: hashlib.sha256(payload).digest() + payload})
        _prune()
    return call, facts


def _loaded(payload: bytes, devices: Devices) -> Entry:
    if b"lapack_" in payload:
        # JAX binds LAPACK only when it lowers a call to it.
        jax.jit(inverse).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    serialised, facts = pickle.loads(payload)
    call = serialize_executable.deserialize_and_load(
        *serialised, backend=devices[0].client, execution_devices=devices
    )  # type: ignore[misc]
    return call, facts


def _prune() -> None:
    """Remove the entries that were used longest ago."""
    entries = []
    for path in (path for pattern in _patterns if _folder for path in _folder.glob(pattern)):
        with contextlib.suppress(OSError):
            entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (total := total + status.st_size) > _limit:
            with contextlib.suppress(OSError):
                path.unlink()


@functools.cache
def _software() -> tuple[str, ...]:
    """All else that machine code depends on. Hosts with different processors may share a home folder."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    processor = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = jax.__version__, jaxlib.__version__, optax.__version__, platform.python_version()
    return *versions, hashlib.sha256(sources).hexdigest(), processor, os.environ.get("XLA_FLAGS", "")
