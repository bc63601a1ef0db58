"""What XLA's compiler is told."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator
from typing import Any

import jax

from jaxstein.runtime.compat import in_this_thread

# For a CPU. The hot loops are native, so these halve the time to compile and cost under a tenth of the speed.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
}


def cpu_options() -> dict[str, Any]:
    """Without those that the user has set, which they would override, or that this release of JAX lacks."""
    given = re.findall(r"--(\w+)", os.environ.get("XLA_FLAGS", ""))
    return {name: value for name, value in _OPTIONS.items() if name not in given and is_known((name, value))}


@functools.cache
def is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except (ValueError, RuntimeError):
        return False
    return True


_SHAPES_CODE = re.compile("x64|optimi[sz]ation|memory_fitting|matmul_precision|pgle|xla_profile|shardy")
# Each has one way to be read. `jax.config.values` reads all settings, which is too slow for every call.
_READERS = {
    name: functools.partial(getattr, jax.config, name)
    if hasattr(jax.config, name)
    else functools.partial(jax.config.read, name)
    for name in sorted(filter(_SHAPES_CODE.search, jax.config.values))
}


def jax_settings() -> tuple[tuple[str, Any], ...]:
    """Those of JAX's settings that change the machine code, as this thread sees them."""
    return tuple([(name, read()) for name, read in _READERS.items()])


@contextlib.contextmanager
def with_jax_settings(settings: tuple[tuple[str, Any], ...]) -> Iterator[None]:
    """Give this thread what `jax_settings` returned in another. Those that can differ have context managers."""
    with contextlib.ExitStack() as stack:
        for name, value in set(settings) - set(jax_settings()):
            stack.enter_context(in_this_thread(name, value))
        yield
