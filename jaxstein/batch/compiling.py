"""Keeping compiled programs between runs.

JAX's persistent cache saves compiling but not tracing, which takes seconds too. So the traced program
is exported and kept beside it.
"""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import optax
from jax import export

from jaxstein.base.arrays import precision
from jaxstein.base.files import write_together
from jaxstein.batch.devices import Devices, spread


def compiler(short_job: bool) -> Callable[[Callable[..., Any], Devices], Callable[..., Any]]:
    """A stand-in for `spread` that reuses programs traced by earlier runs."""

    @functools.cache
    def compile_batch(function: Callable[..., Any], devices: Devices) -> Callable[..., Any]:
        directory = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        if len(devices) > 1 or jax.process_count() > 1 or not directory or "://" in directory:
            return spread(function, devices)
        options = _quick_to_compile() if short_job and devices[0].platform == "cpu" else {}
        return _stored(jax.vmap(function), function.__qualname__, Path(directory, "traced"), options)

    return compile_batch


@functools.cache
def _quick_to_compile() -> dict[str, Any]:
    """XLA's older CPU emitters compile a third faster and run half as fast. Not every release has them."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except (ValueError, RuntimeError):
        return {}
    return options


def _stored(
    function: Callable[..., Any], name: str, directory: Path, options: dict[str, Any]
) -> Callable[..., Any]:
    programs: dict[Any, tuple[Callable[..., Any], Any]] = {}

    def call(batch: Any) -> Any:
        leaves, structure = jax.tree.flatten(batch)
        signature = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
        if signature not in programs:
            description = repr((name, signature, _versions(), jax.default_backend(), precision().dtype))
            path = directory / hashlib.sha256(description.encode()).hexdigest()
            # An address stands for a closure, such as an optimiser, that another run cannot identify.
            reusable = " at 0x" not in description
            exported, result = (reusable and _load(path)) or _trace(
                function, batch, path if reusable else None
            )
            programs[signature] = jax.jit(exported.call, compiler_options=options), result
        program, result = programs[signature]
        return jax.tree.unflatten(result, program(*leaves))

    return call


def _load(path: Path) -> tuple[export.Exported, Any] | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return _unpacked(stored[32:]) if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


def _unpacked(payload: bytes) -> tuple[export.Exported, Any]:
    serialised, result = pickle.loads(payload)
    return export.deserialize(serialised), result


def _trace(function: Callable[..., Any], batch: Any, path: Path | None) -> tuple[export.Exported, Any]:
    """The program on flat arrays, and the structure of its result."""
    leaves, structure = jax.tree.flatten(batch)
    results = []

    def flat(*leaves: Any) -> list[Any]:
        values, result = jax.tree.flatten(function(jax.tree.unflatten(structure, leaves)))
        results.append(result)
        return values

    exported = export.export(jax.jit(flat))(*leaves)
    if path is None:
        return exported, results[0]
    payload = pickle.dumps((exported.serialize(), results[0]))
    with contextlib.suppress(OSError):
        write_together({path: hashlib.sha256(payload).digest() + payload})
    # The copy that later runs load, so that they find its compilation in the cache.
    return _unpacked(payload)


@functools.cache
def _versions() -> tuple[str, ...]:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return jax.__version__, jaxlib.__version__, optax.__version__, hashlib.sha256(sources).hexdigest()
