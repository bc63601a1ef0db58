"""The GPU's form of the routines on a CPU: the same checks, geometry and kernels, thread by thread."""

import contextlib
import ctypes
import functools
import gc
import os
import subprocess
from pathlib import Path
from unittest import mock

import jax
from jax.interpreters import mlir

from jaxstein.native import routine
from jaxstein.runtime import native_library
from jaxstein.runtime.gpu_kernel import GpuKernel

SANITIZERS = []  # the test that runs these under them adds its flags


@functools.cache
def routines():
    found = {each.name: each for each in gc.get_objects() if type(each) is routine.Routine}
    return {name: found[name] for name in native_library.HANDLERS}


class Emulator:
    def __init__(self, folder):
        self.folder = folder
        handler = self._build("handler.cc", "handler", "-O0", "-isystem", jax.ffi.include_dir())
        jax.devices("cpu")
        native_library.register(ctypes.CDLL(handler).emulate, "cpu", native_library.GPU_PREFIX)
        self.kernel = self.new_kernel()

    def _build(self, source, name, *options):
        path, warnings = self.folder / f"{name}.so", ("-Wall", "-Wextra", "-Werror", "-Wno-unknown-pragmas")
        command = (
            "g++",
            "-std=c++17",
            "-shared",
            "-fPIC",
            *warnings,
            *SANITIZERS,
            f"-I{native_library.SOURCES}",
        )
        subprocess.run([*command, *options, Path(__file__).with_name(source), "-o", path], check=True)
        return str(path)

    @functools.cache  # noqa: B019
    def _compiled(self, *options):
        return self._build(
            "threads.cc", os.urandom(8).hex(), "-O0" if SANITIZERS else "-O1", *options
        ).encode()

    def compile(self, macros):
        return self._compiled(
            *(f"-D{name}={value}" for name, value in (macros | {"KERNEL": "kernel"}).items())
        )

    def new_kernel(self, compile_with=None, version=None):
        """Only kernels of one version share their entries in the cache."""
        version = f"{self.folder} {version or os.urandom(8).hex()}"
        return GpuKernel(jax.devices("cpu")[0], version, compile_with or self.compile)

    @contextlib.contextmanager
    def in_use(self, kernel=None):
        """Whatever is lowered for a CPU meanwhile is lowered as for a GPU."""
        for each in routines().values():
            mlir.register_lowering(each._primitive, each._lower_for_cuda, platform="cpu")
        try:
            with (
                mock.patch.object(routine, "gpu_kernel", lambda: kernel or self.kernel),
                jax.default_device("cpu"),
            ):
                yield
        finally:
            for each in routines().values():
                mlir.register_lowering(each._primitive, each._lower_for_cpu, platform="cpu")
