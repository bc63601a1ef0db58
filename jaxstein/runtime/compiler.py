"""What XLA's compiler is told."""

import contextlib
import enum
import functools
import re
from collections.abc import Iterator
from typing import Any

import jax

from jaxstein.runtime.compat import in_this_thread

_QUICKLY = ("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1)


class Effort(enum.Enum):
    """How hard XLA's CPU compiler works. A release that lacks an option goes without it."""

    # An eighth of the time to compile, and two to three times the time to run.
    LEAST = (*_QUICKLY, ("xla_backend_optimization_level", 0))
    # A third of the time to compile, and a fifth to a half more to run. From JAX 0.12 on it saves little.
    SOME = (*_QUICKLY, ("xla_backend_optimization_level", 1))
    # XLA leaves AVX-512's wider vectors unused, which costs up to a sixth of the speed.
    FULL = (("xla_cpu_prefer_vector_width", 512),)

    @property
    def less(self) -> "Effort":
        """For a program that takes little of a job's time."""
        return list(Effort)[max(list(Effort).index(self) - 1, 0)]

    @property
    def or_more(self) -> list["Effort"]:
        """The greatest first."""
        return list(Effort)[list(Effort).index(self) :][::-1]

    @property
    def options(self) -> dict[str, Any]:
        return dict(filter(is_known, self.value))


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
