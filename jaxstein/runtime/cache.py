"""Compiled programs, kept on disk between runs.

JAX's own cache would save compiling but not tracing, which takes seconds too. It also keeps a damaged
entry for good, and grows without limit.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
import optax
from jax.experimental import serialize_executable

from jaxstein.base.linalg import inverse
from jaxstein.base.messages import Refusal
from jaxstein.runtime.devices import Devices
from jaxstein.runtime.files import write_together
from jaxstein.runtime.native_library import digest_of_sources

_DEFAULT_MIB = 512
_DIGEST_BYTES = 32
_SUFFIX = ".jaxstein"


class Cache(NamedTuple):
    folder: Path
    limit: int  # bytes

    def load(self, description: str, devices: Devices) -> tuple[jax.stages.Compiled, Any] | None:
        """The program that an earlier run stored, and the facts beside it. None if it is absent or damaged."""
        with contextlib.suppress(OSError, RuntimeError):
            if (payload := self.read(_program_key(description, devices))) is not None:
                return _deserialise(payload, devices)
        return None

    def store(self, description: str, devices: Devices, call: jax.stages.Compiled, facts: Any) -> None:
        with contextlib.suppress(RuntimeError, ValueError):
            self.write(
                _program_key(description, devices),
                pickle.dumps((serialize_executable.serialize(call), facts)),
            )

    def read(self, key: str) -> bytes | None:
        path, payload = self._path(key), None
        with contextlib.suppress(OSError):
            if (payload := _payload(path)) is not None:
                os.utime(path)
        return payload

    def write(self, key: str, payload: bytes) -> None:
        with contextlib.suppress(OSError):
            write_together({self._path(key): hashlib.sha256(payload).digest() + payload})
            self.prune()

    def is_writable(self) -> bool:
        with contextlib.suppress(OSError):
            (self.folder / "programs").mkdir(parents=True, exist_ok=True)
            return os.access(self.folder / "programs", os.W_OK)
        return False

    def prune(self) -> None:
        """Remove the entries that were used longest ago. The folder may hold a user's files too, which stay."""
        entries = []
        with contextlib.suppress(OSError):
            for path in (self.folder / "programs").iterdir():
                with contextlib.suppress(OSError):
                    if re.fullmatch("[0-9a-f]{64}", path.stem) and path.suffix == _SUFFIX:
                        entries.append((path.stat(), path))
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (total := total + status.st_size) > self.limit:
                with contextlib.suppress(OSError):
                    path.unlink()

    def _path(self, key: str) -> Path:
        return self.folder / "programs" / (hashlib.sha256(key.encode()).hexdigest() + _SUFFIX)


def _program_key(description: str, devices: Devices) -> str:
    where = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    return repr((description, where, _software()))


def _payload(path: Path) -> bytes | None:
    """An entry begins with the digest of the rest."""
    stored = path.read_bytes()
    digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return payload if hashlib.sha256(payload).digest() == digest else None


def find_cache() -> Cache | None:
    """The one that the environment names; None if it is turned off, or there is no place for it."""
    limit = os.environ.get("JAXSTEIN_CACHE_MIB") or str(_DEFAULT_MIB)
    if not limit.isdecimal():
        raise Refusal(f"JAXSTEIN_CACHE_MIB must be a whole number, got {limit!r}")
    folder = os.environ.get("JAXSTEIN_CACHE_DIR") or os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    # JAX's own cache reaches remote storage, and ours does not.
    if int(limit) == 0 or "://" in folder:
        return None
    if not folder:
        root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        if not os.path.isabs(root):
            return None
        folder = os.path.join(root, "jaxstein")
    return Cache(Path(folder), int(limit) * 2**20)


@contextlib.contextmanager
def jax_cache_hits() -> Iterator[list[str]]:
    """An entry for each program that JAX's own persistent cache gives this thread meanwhile."""
    hits, thread = list[str](), threading.get_ident()

    def note(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits" and threading.get_ident() == thread:
            hits.append(event)

    jax.monitoring.register_event_listener(note)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(note)


def _deserialise(payload: bytes, devices: Devices) -> tuple[jax.stages.Compiled, Any]:
    if b"lapack_" in payload:
        # JAX binds LAPACK only when it lowers a call to it.
        jax.jit(inverse).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    serialised, facts = pickle.loads(payload)
    call = serialize_executable.deserialize_and_load(
        *serialised, backend=devices[0].client, execution_devices=devices
    )  # type: ignore[misc]
    return call, facts


@functools.cache
def _software() -> tuple[str, ...]:
    """All else that machine code depends on. Hosts with different processors may share a home folder."""
    versions = jax.__version__, jaxlib.__version__, optax.__version__, platform.python_version()
    return *versions, source_digest(), digest_of_sources(), _processor(), os.environ.get("XLA_FLAGS", "")


def _processor() -> str:
    """NumPy asks the processor itself for its main features, on any system. Linux lists them all."""
    found = repr((platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions")))
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        found += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return found


def source_digest() -> str:
    """Of jaxstein's own code, whatever a system does to the ends of lines."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"), key=lambda path: path.parts)
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths).replace(b"\r", b"")).hexdigest()
