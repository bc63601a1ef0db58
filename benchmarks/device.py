"""Throughput on the default device, beside one core of the host. It needs no market data and no peer."""

import logging
import math
import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxstein as js
from benchmarks.common import CORES, SPX, grid, race, seconds, show
from jaxstein.runtime.gpu_kernel import form_on

BATCHES = 1, 1000, 100_000
# A batch is left out if the one before it foretells more seconds than this.
LONGEST = 25.0
# The noise on the quotes that are fitted, in volatility.
_NOISE = 0.002
STRIKE, MATURITY = grid()


class Setting(NamedTuple):
    on_device: bool
    native: bool
    bits: int

    @property
    def chunk(self) -> int:
        """The surfaces that go into one call of a mapped function."""
        return BATCHES[1] if self.on_device else 10


def _vols(model: js.SteinStein) -> jax.Array:
    return js.implied_vol(model, STRIKE, MATURITY)


def _fit(start: js.SteinStein, quotes: jax.Array) -> jax.Array:
    return js.calibrate(start, js.Surface(MATURITY, STRIKE, 1.0, quotes)).converged


class _Worker:
    """Each work is a function from the size of a batch to a call that does it, and returns what converged."""

    def __init__(self, setting: Setting) -> None:
        self.chunk, random = setting.chunk, np.random.default_rng(0)
        models = jax.tree.map(lambda leaf: leaf * random.uniform(0.8, 1.2, self.chunk), SPX)
        with jax.default_device("cpu"), jax.enable_x64(True):
            exact = [_vols(jax.tree.map(lambda leaf, k=k: leaf[k], models)) for k in range(self.chunk)]
        quotes = np.array(exact) + _NOISE * random.normal(size=np.shape(exact))
        self.quotes, surfaces = quotes, [js.Surface(MATURITY, STRIKE, 1.0, each) for each in quotes]
        self.starts = starts = jax.tree.map(
            lambda *leaves: np.array(leaves), *map(js.initial_model, surfaces)
        )
        self.works = {
            "prices": self._mapped(lambda model: js.price(model, STRIKE, MATURITY), models),
            "Jacobians": self._mapped(jax.jacfwd(_vols), models),
            "fits, mapped": self._mapped(_fit, starts, quotes),
            "fits, calibrate_batch": self._in_batch,
        }

    def _mapped(self, function: Callable[..., Any], *arguments: Any) -> Callable[[int], Callable[[], Any]]:
        program = jax.jit(jax.vmap(function))

        def for_size(size: int) -> Callable[[], Any]:
            chunk = jax.device_put(jax.tree.map(lambda leaf: leaf[:size], arguments))

            def call() -> Any:
                for _ in range(math.ceil(size / self.chunk)):
                    result = program(*chunk)
                return result

            return call

        return for_size

    def _in_batch(self, size: int) -> Callable[[], np.ndarray]:
        """From the same one start as the mapped fit."""
        starts, quotes = jax.tree.map(lambda x: x[np.arange(size) % self.chunk], (self.starts, self.quotes))
        surfaces = js.Surface(MATURITY, STRIKE, 1.0, quotes)
        return lambda: js.calibrate_batch(starts, surfaces, starts=1).converged

    def compile(self) -> None:
        calls = [work(size) for work in self.works.values() for size in (1, self.chunk)]
        with ThreadPoolExecutor(len(calls)) as threads:
            list(threads.map(seconds, reversed(calls)))

    def measure(self, name: str) -> dict[str, Any]:
        row, rate = dict.fromkeys(map(str, BATCHES), math.nan), math.inf
        for size in BATCHES:
            if size / rate > LONGEST:
                break
            call, start = self.works[name](size), time.perf_counter()
            result = jax.block_until_ready(call())
            elapsed = time.perf_counter() - start
            row[str(size)] = size / (elapsed if elapsed > 0.3 else race(call, budget=0.5)[0])
            # One surface alone is no guide to a device.
            rate = row[str(size)] if size > 1 or self.chunk < BATCHES[1] else math.inf
        return row | {"converged": np.mean(result) if name.startswith("fits") else math.nan}


def _serve(setting: Setting, cores: list[int], pipe: Connection) -> None:
    """The processes compile side by side, and are then timed in turn."""
    logging.disable(logging.WARNING)
    jax.config.update("jax_enable_x64", setting.bits == 64)
    if not setting.on_device:
        jax.config.update("jax_platforms", "cpu")
    if cores:
        os.sched_setaffinity(0, cores if setting.on_device else cores[-1:])
    os.environ["JAXSTEIN_NATIVE"] = "" if setting.native else "0"
    worker, device = _Worker(setting), jax.devices()[0]
    pipe.send(seconds(worker.compile))
    pipe.recv()
    where = device.device_kind if setting.on_device else "one core"
    form = "native" if "alone" not in form_on(device) else "JAX"
    pipe.send(
        [
            {"work": name, "on": where, "form": form, "bits": setting.bits, **worker.measure(name)}
            for name in worker.works
        ]
    )


def _limits() -> list[dict[str, Any]]:
    """A large copy, counting bytes read and written; and matrix products, which may use tensor cores."""
    size, order = (2**28, 8192) if jax.default_backend() != "cpu" else (2**24, 1024)
    vector = jax.random.normal(jax.random.key(0), size, np.float32)
    rows = [
        {
            "limit": "memory, TB/s",
            "measured": 2 * vector.nbytes / race(partial(jax.jit(jnp.negative), vector), budget=1)[0] / 1e12,
        }
    ]
    for dtype in ("float64", "float32"):
        matrix = vector[: order**2].reshape(order, order).astype(dtype)
        [elapsed] = race(partial(jax.jit(partial(jnp.matmul, precision="highest")), matrix, matrix), budget=1)
        rows.append({"limit": f"{dtype} products, TFLOP/s", "measured": 2 * order**3 / elapsed / 1e12})
    return rows


def device(out: Path) -> None:
    """Surfaces of 12 × 40 quotes a second, by the size of the batch. NaN marks one that would take too long."""
    start, settings = time.perf_counter(), [Setting(on_device=False, native=True, bits=64)]
    if jax.default_backend() == "cpu":
        print("JAX sees no accelerator, so this times one core alone")
    else:
        settings[:0] = [Setting(True, native, bits) for native in (True, False) for bits in (64, 32)]
    context, pipes = multiprocessing.get_context("spawn"), []
    for setting in settings:
        ours, theirs = context.Pipe()
        context.Process(target=_serve, args=(setting, CORES, theirs), daemon=True).start()
        theirs.close()
        pipes.append(ours)
    print("seconds to compile:", *(f"{pipe.recv():.0f}" for pipe in pipes), flush=True)
    for pipe in pipes:
        pipe.send("your turn")
        show(pipe.recv())
    show(_limits())
    print(f"in all {time.perf_counter() - start:.0f} s")
