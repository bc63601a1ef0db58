"""Compile for an H100 that is not there, and count what the kernels would move: a model, never a timing.

It needs JAX's CUDA plugin (`make gpu-model` installs it) and runs alone: python -m benchmarks.gpu --help
With JAXSTEIN_NATIVE=0 it counts the JAX form.
"""

import argparse
import itertools
import math
import os
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"  # or the plugin would look for a driver

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies

import jaxstein as js
from jaxstein.calibration.batch.jobs import Fitter
from jaxstein.calibration.problem import framed
from jaxstein.calibration.settings import FitSettings
from jaxstein.engine import row
from jaxstein.native import routine
from jaxstein.runtime import native_library
from jaxstein.runtime.devices import Machine, shardings
from jaxstein.runtime.gpu_kernel import Code, gpu_kernel
from jaxstein.runtime.nvrtc import find_nvrtc
from jaxstein.runtime.programs import lower

SURFACES = 1024
_CARD = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
}
_NO_KERNEL = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all")
_REPORTED = "registers", "bytes stack frame", "bytes spill stores", "bytes spill loads"
# The last axes of a routine's first result, which one unit of its work fills.
_OWN_AXES = {"gaussian": 0, "deviation": 0, "damped_solve": 2}
_SLICES = ("slice", "dynamic-slice")


def cards(count: int) -> tuple[Any, ...]:
    fields = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    config = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" runtime_version { major: 13 } '
        f"dnn_version_info {{ major: 9 minor: 7 }} gpu_device_info {{ {fields} }}"
    )
    return tuple(
        topologies.get_topology_desc(platform="cuda", target_config=config, topology=f"1x1x{count}").devices
    )


class UncheckedKernel:
    """The native kernel for that card, with what the compiler says of each routine."""

    def __init__(self) -> None:
        cards(1)
        native_library.register(native_library.load().jaxstein_on_gpu, "CUDA", native_library.GPU_PREFIX)
        self.compiled: dict[str, Code] = {}
        self.reports: dict[str, dict[str, int]] = {}

    def codes(self, title: str, steps: list[dict[str, Any]], check: Any) -> list[Code]:
        return [self._code(re.sub(r"\W+", "_", macros["ROUTINE"]).strip("_"), macros) for macros in steps]

    def _code(self, name: str, macros: dict[str, Any]) -> Code:
        if name not in self.compiled:
            source = native_library.SOURCES / "kernel.cu"
            cubin, report = find_nvrtc().compile(source, macros | {"KERNEL": name}, 90)
            self.compiled[name] = Code(name, cubin)
            self.reports[name] = {
                key: max(map(int, re.findall(rf"(\d+) {key}", report))) for key in _REPORTED
            }
        return self.compiled[name]

    def hidden(self, call: "Instruction") -> Counter[str]:
        """What XLA does not see of a call: its further launches, their reading of the workspace, and the threads' own memory.

        That last counts as if every thread's spills went to memory, and its whole stack there and back.
        """
        found, settings = Counter[str](), dict(re.findall(r'(\w+\d|routine) = \\?"?(\w+)', call.rest))
        steps = [key[-1] for key in settings if re.fullmatch(r"kernel\d", key)]
        for step in steps:
            _, stack, stores, loads = self.reports[settings[f"kernel{step}"]].values()
            threads, units, parts = (int(settings[key + step]) for key in ("threads", "units", "parts"))
            own_axes = _OWN_AXES.get(settings["routine"].removesuffix("_slopes"), 1)
            tasks = math.prod(call.shape[: len(call.shape) - own_axes]) * parts / units
            found["spilled"] += int(tasks * threads * (2 * stack + stores + loads))
        found.update(
            launches=max(len(steps) - 1, 0), bytes=found["spilled"] + call.last_bytes * (len(steps) > 1)
        )
        return found


class Instruction(NamedTuple):
    shape: tuple[int, ...]  # of the first result
    bytes: int
    last_bytes: int  # of the last result
    kind: str
    inputs: list[str]
    rest: str


Module = dict[str, dict[str, Instruction]]


def read_hlo(text: str) -> tuple[Module, str]:
    """Each computation's instructions by name, and the name of the entry."""
    module: Module = {}
    for name, body in re.findall(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*\{$(.*?)^\}", text):
        module[name] = {}
        for result, shape, kind, inputs, rest in re.findall(
            r"%(\S+) = (.+?) ([a-z][a-z-]*)\((.*?)\)(.*)", body
        ):
            arrays = re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", shape)
            sizes = [
                int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", dims))) for bits, dims in arrays
            ] or [0]
            first = tuple(map(int, re.findall(r"\d+", arrays[0][1]))) if arrays else ()
            module[name][result] = Instruction(
                first, sum(sizes), sizes[-1], kind, re.findall(r"%([^\s,]+)", inputs), rest
            )
    return module, re.search(r"(?m)^ENTRY %(\S+)", text)[1]


def _fused_reads(fusion: dict[str, Instruction]) -> Iterator[int]:
    """Less than a whole input where only slices are read, or where the result overwrites it in place."""
    for name, given in fusion.items():
        readers = [each for each in fusion.values() if name in each.inputs]
        if given.kind != "parameter" or not readers:
            continue
        if all(each.kind == "dynamic-update-slice" and each.inputs[0] == name for each in readers):
            yield sum(fusion[each.inputs[1]].bytes for each in readers) - given.bytes
        elif all(each.kind in _SLICES for each in readers):
            yield min(given.bytes, sum(each.bytes for each in readers))
        else:
            yield given.bytes


def tally(module: Module, name: str, kernel: UncheckedKernel | None) -> Counter[str]:
    """Bytes, launches and waits for the host. A loop of unknown length counts once, and so does each branch."""
    total, body = Counter[str](), module[name]
    for each in body.values():
        called = [inner for inner in re.findall(r"%([^\s,}]+)", each.rest) if inner in module]
        if each.kind in ("while", "conditional", "call"):
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)', each.rest)
            total["waits"] += each.kind != "call" and not trips
            for inner in re.findall(r"body=%([^\s,]+)", each.rest) or called:
                total.update(
                    {
                        key: value * int(trips[1] if trips else 1)
                        for key, value in tally(module, inner, kernel).items()
                    }
                )
        elif each.kind not in _NO_KERNEL:
            reads = (
                _fused_reads(module[called[0]])
                if each.kind == "fusion"
                else (body[i].bytes for i in set(each.inputs))
            )
            total.update(launches=1, bytes=each.bytes + sum(reads))
            total.update(kernel.hidden(each) if kernel else {})
    return total


class Part(NamedTuple):
    lower: Callable[[], jax.stages.Lowered]
    surfaces: float  # that one call serves on each card


def programs(jumps: str | None) -> Iterator[tuple[str, list[Part]]]:
    """Each on many surfaces of 12 × 40 quotes."""
    maturity = np.linspace(0.1, 2.0, 12)[:, None]
    surface = js.Surface(maturity, np.linspace(0.8, 1.2, 40), 1.0, 0.2)
    surface = js.Surface(maturity, *np.broadcast_arrays(surface.strike, 1.0, 0.2, np.ones_like(maturity)))
    model, one = js.initial_model(surface, jumps=jumps), shardings(cards(1))[1]
    stacked = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(
            (SURFACES, *x.shape), jax.dtypes.canonicalize_dtype(float), sharding=one
        ),
        (model, surface),
    )

    def vols(model: js.SteinStein, surface: js.Surface) -> jax.Array:
        return js.implied_vol(model, surface.strike, surface.maturity)

    pure = {
        "volatilities": vols,
        "Jacobian": jax.jacfwd(vols),
        "gradient": jax.grad(lambda m, s: js.price(m, s.strike, s.maturity).sum()),
        "calibrate": js.calibrate,
    }
    for name, function in pure.items():
        yield name, [Part(partial(jax.jit(jax.vmap(function)).lower, *stacked), SURFACES)]

    example = framed(model, FitSettings(), [js.Tails()] * (model.jumps is not None), is_padded=True)
    for name, count in {"batch": 1, "sharded": 2}.items():
        machine = Machine(cards(count), _CARD["device_memory_size"])
        fitter = Fitter(FitSettings().pricer, False, machine, count * SURFACES)
        task = fitter.task(example, SURFACES, 4, size := fitter.size(example))
        yield name, [Part(partial(lower, task, machine.devices), size)]


def figures(part: Part, kernel: UncheckedKernel | None) -> dict[str, float]:
    start = time.perf_counter()
    program = part.lower().compile()
    counts, memory = tally(*read_hlo(program.as_text()), kernel), program.memory_analysis()
    return {
        "MB moved a surface": counts["bytes"] / part.surfaces / 1e6,
        "of that, spilled": counts["spilled"] / part.surfaces / 1e6,
        "launches": counts["launches"],
        "waits for the host": counts["waits"],
        "MB held a surface": memory.temp_size_in_bytes / part.surfaces / 1e6,
        "compile s": time.perf_counter() - start,
    }


def main(names: list[str], bits: list[int], laws: list[str]) -> None:
    rows, kernel = [], UncheckedKernel() if native_library.is_wanted() else None
    for width, jumps in itertools.product(bits, laws):
        with (
            jax.enable_x64(width == 64),
            mock.patch.object(routine, "gpu_kernel", lambda: kernel or gpu_kernel()),
            mock.patch.object(row, "has_native_form", lambda: kernel is not None),
        ):
            for name, parts in programs(jumps):
                if not names or name in names:
                    totals = pd.DataFrame(figures(part, kernel) for part in parts).sum()
                    rows.append({"program": name, "bits": width, "jumps": jumps, **totals})
                    print(*rows[-1].values(), file=sys.stderr, flush=True)
    print(f"a model of an H100, by jax {jax.__version__}; no GPU ran")
    print(pd.DataFrame(rows).to_csv(index=False, float_format="%.3g"), end="")
    if kernel:
        print(pd.DataFrame(kernel.reports).T.to_csv(index_label="routine"), end="")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help="volatilities, Jacobian, gradient, calibrate, batch, sharded",
    )
    parser.add_argument("--bits", type=int, nargs="+", default=[64, 32])
    parser.add_argument("--jumps", dest="laws", nargs="+", default=["none", "kou"])
    main(**vars(parser.parse_args()))
