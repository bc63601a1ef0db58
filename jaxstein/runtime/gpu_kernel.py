"""The native kernel on NVIDIA's GPUs. Each routine is compiled when it is first needed, checked, and then kept."""

import functools
import hashlib
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from jaxstein.runtime import native_library
from jaxstein.runtime.cache import find_cache
from jaxstein.runtime.nvrtc import find_nvrtc


class Code(NamedTuple):
    name: str  # of the kernel in the cubin
    cubin: bytes


# Runs the steps of a routine on the device, and raises if its results are wrong.
Check = Callable[[Sequence[Code], Any], None]


class GpuKernel:
    """After its first failure it gives no more code, and the JAX form runs.

    Attributes:
        description: which form runs on a GPU, and why.
    """

    def __init__(self, device: Any, version: str, compile_with: Callable[[Mapping[str, Any]], bytes]) -> None:
        """`version` tells apart all that the code, or its passing the check, depends on."""
        self._device, self.description = device, f"the native kernel, compiled by {version}"
        self._compile_with, self._is_in_use = compile_with, True
        sources = native_library.digest_of_sources()
        self._setting = version, device.device_kind, device.client.platform_version, sources
        self._checked: dict[tuple[str, ...], list[Code]] = {}

    def codes(self, title: str, steps: Sequence[Mapping[str, Any]], check: Check) -> list[Code] | None:
        """kernel.cu with each step's macros, once `check` has run them on this kind of device and raised nothing."""
        digest = hashlib.sha256(repr((steps, self._setting)).encode()).hexdigest()[:12]
        names = tuple(f"jaxstein_{title}_{number}_{digest}" for number in range(len(steps)))
        if self._is_in_use and names not in self._checked:
            try:
                self._checked[names] = self._stored_or_new(names, steps, check)
            except (OSError, RuntimeError, ValueError) as error:
                self.description = native_library.do_without(f"{title}: {error}", "on a GPU")
                self._is_in_use = False
        return self._checked[names] if self._is_in_use else None

    def _stored_or_new(
        self, names: Sequence[str], steps: Sequence[Mapping[str, Any]], check: Check
    ) -> list[Code]:
        cache = find_cache()
        stored = [Code(name, cubin) for name in names if cache and (cubin := cache.read(name))]
        if len(stored) == len(names):
            return stored
        codes = [
            Code(name, self._compile_with({**macros, "KERNEL": name}))
            for name, macros in zip(names, steps, strict=True)
        ]
        check(codes, self._device)
        if cache:
            for code in codes:
                cache.write(*code)
        return codes


class Absent(NamedTuple):
    description: str

    def codes(self, *_: Any) -> None:
        return None


_finding = threading.Lock()


def gpu_kernel() -> GpuKernel | Absent:
    """As `native_library.kernel`, for work on a GPU."""
    with _finding:
        return _find_gpu_kernel()


def form_on(device: Any) -> str:
    """Which form runs there, and why. This also registers the handlers, without which a program that calls them does not load."""
    if device.platform == "cpu":
        return native_library.kernel().description
    return (
        gpu_kernel().description if device in _cuda_devices() else "JAX alone, which has no other form there"
    )


def _cuda_devices() -> list[Any]:
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


@functools.cache
def _find_gpu_kernel() -> GpuKernel | Absent:
    if not native_library.is_wanted():
        return Absent(native_library.NOT_WANTED)
    if not (devices := _cuda_devices()):
        return Absent("JAX alone, because there is no GPU to check the native kernel on")
    try:
        if len({device.device_kind for device in devices}) > 1:
            raise OSError("the GPUs are of different kinds")
        cuda = re.search(r"cuda (\d+)\d{3}", devices[0].client.platform_version)
        nvrtc = find_nvrtc(int(cuda[1])) if cuda else find_nvrtc()
        nvrtc.check_supports(architecture := int(devices[0].compute_capability.replace(".", "")))
        native_library.register(native_library.load().jaxstein_on_gpu, "CUDA", native_library.GPU_PREFIX)
    except (OSError, AttributeError, RuntimeError) as error:
        return Absent(native_library.do_without(str(error), "on a GPU"))
    source = native_library.SOURCES / "kernel.cu"
    return GpuKernel(
        devices[0], f"NVRTC {nvrtc.version}", lambda macros: nvrtc.compile(source, macros, architecture).code
    )
