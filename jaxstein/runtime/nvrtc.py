"""NVIDIA's run-time compiler, which JAX's CUDA extras install. It needs no GPU."""

import ctypes
import functools
import importlib.util
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

_MAJOR_VERSIONS = 13, 12


class Compiled(NamedTuple):
    code: bytes  # a cubin, since an older driver may refuse PTX
    report: str  # with the registers and the spills


class Nvrtc:
    def __init__(self, path: Path) -> None:
        # It opens this by its name alone, which the loader finds only if it is loaded already.
        for builtins in path.parent.glob("libnvrtc-builtins.so.*") if path.is_absolute() else ():
            ctypes.CDLL(str(builtins))
        self._library = ctypes.CDLL(str(path))
        self._library.nvrtcGetErrorString.restype = ctypes.c_char_p
        major, minor = ctypes.c_int(), ctypes.c_int()
        self._call("Version", ctypes.byref(major), ctypes.byref(minor))
        self.version = f"{major.value}.{minor.value}"

    def check_supports(self, architecture: int) -> None:
        """Raises a RuntimeError for a card that it cannot compile for."""
        count = ctypes.c_int()
        self._call("GetNumSupportedArchs", ctypes.byref(count))
        self._call("GetSupportedArchs", supported := (ctypes.c_int * count.value)())
        if architecture not in supported[:]:
            raise RuntimeError(
                f"NVRTC {self.version} does not compile for this card, of compute capability {architecture / 10:.1f}"
                + "; pip install 'jax[cuda12]' brings one for older cards" * (architecture < min(supported))
            )

    def compile(self, source: Path, macros: Mapping[str, Any], architecture: int) -> Compiled:
        """For a compute capability such as 90. Raises a RuntimeError with the compiler's messages."""
        options = (
            f"--gpu-architecture=sm_{architecture}",
            "--std=c++17",
            "--device-as-default-execution-space",
            "--ptxas-options=--verbose",
            f"--include-path={source.parent}",
        )
        # An option would be split at a comma.
        text = (
            "".join(f"#define {name} {value}\n" for name, value in macros.items()).encode()
            + source.read_bytes()
        )
        program = ctypes.c_void_p()
        self._call("CreateProgram", ctypes.byref(program), text, source.name.encode(), 0, None, None)
        try:
            given = (ctypes.c_char_p * len(options))(*map(os.fsencode, options))
            failed = self._library.nvrtcCompileProgram(program, len(options), given)
            report = self._read(program, "ProgramLog").rstrip(b"\0").decode(errors="replace").strip()
            if failed:
                raise RuntimeError(f"NVRTC {self.version} does not compile it: {report}")
            return Compiled(self._read(program, "CUBIN"), report)
        finally:
            self._call("DestroyProgram", ctypes.byref(program))

    def _read(self, program: ctypes.c_void_p, what: str) -> bytes:
        size = ctypes.c_size_t()
        self._call(f"Get{what}Size", program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        self._call(f"Get{what}", program, buffer)
        return buffer.raw

    def _call(self, name: str, *arguments: Any) -> None:
        if status := getattr(self._library, f"nvrtc{name}")(*arguments):
            raise RuntimeError(self._library.nvrtcGetErrorString(status).decode())


@functools.cache
def find_nvrtc(newest: int = _MAJOR_VERSIONS[0]) -> Nvrtc:
    """Of at most this major version, since a driver loads nothing from a later one. Raises an OSError if there is none."""
    for path in _candidates(newest):
        try:
            return Nvrtc(path)
        except OSError:
            continue
    raise OSError(f"NVRTC is not installed; pip install 'jax[cuda{newest}]' brings it")


def _candidates(newest: int) -> Iterator[Path]:
    wheels = importlib.util.find_spec("nvidia")
    toolkit = Path(os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH") or "/usr/local/cuda")
    for name in (f"libnvrtc.so.{major}" for major in _MAJOR_VERSIONS if major <= newest):
        for folder in (wheels and wheels.submodule_search_locations) or ():
            yield from Path(folder).glob(f"*/lib/{name}")
        yield from (Path(name), toolkit / "lib64" / name)
