"""`calibrate_batch` on arrays, and the row that it runs on."""

import tempfile
import time
from functools import partial
from pathlib import Path

import jax

import jaxstein as js
from benchmarks.commands import timed
from benchmarks.common import SPX, race, show, standard_surface

_STACKED = """
import time, jax, numpy as np, jaxstein as js
from benchmarks.common import SPX, grid
from jaxstein.calibration.batch.jobs import Fitter
jax.config.update("jax_enable_x64", True)
(strike, maturity), random = grid(), np.random.default_rng(0)
def stack(count):
    models = jax.tree.map(lambda leaf: leaf * random.uniform(0.8, 1.2, count), SPX)
    return js.Surface(maturity, strike, 1.0, js.implied_vol_batch(models, strike, maturity))
def resident(name):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(name)) * 1024
js.calibrate_batch(None, stack(2))
surfaces, waits = stack({count}), []
def program(self, *kind, find=Fitter._program):
    found, sizes = find(self, *kind)
    def call(*arrays):
        start = time.perf_counter()
        results = jax.block_until_ready(found.call(*arrays))
        waits.append(time.perf_counter() - start)
        return results
    return found._replace(call=call), sizes
Fitter._program = program
open("/proc/self/clear_refs", "w").write("5")
before, start = resident("VmRSS"), time.perf_counter()
fits = js.calibrate_batch(None, surfaces)
seconds = time.perf_counter() - start
print(seconds, seconds - sum(waits), resident("VmHWM") - before, fits.converged.mean(), file=open({file!r}, "w"))
"""


def stacked(out: Path, sizes: tuple[tuple[int, int], ...] = ((1, 4000), (2, 4000), (2, 100_000))) -> None:
    """Stacked surfaces of 480 quotes, from two starts, on so many cores. Memory is the growth beyond the input, on Linux."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "figures")
        for cores, count in sizes:
            timed(folder, "-c", _STACKED.format(count=count, file=str(file)), cores=cores)
            seconds, on_host, memory, converged = map(float, file.read_text().split())
            rows.append({
                "cores": cores,
                "surfaces": count,
                "ms each": 1e3 * seconds / count,
                "of that, outside the program": 1e3 * on_host / count if cores == 1 else None,
                "GB": memory / 1e9,
                "converged": converged,
            })  # fmt: skip
    show(rows)


def rows(out: Path) -> None:
    """The standard surface's 480 volatilities and their Jacobian, under `jit`."""
    surface, found = standard_surface(), []
    vols = partial(js.implied_vol, strike=surface.strike, maturity=surface.maturity, forward=surface.forward)
    for name, jumps in {
        "six parameters": None,
        "three laws of jumps": js.Hyperexponential(0.1, 0.5, 0.2, 0.1, 1.0, 0.05),
    }.items():
        model = jax.device_put(SPX.replace(jumps=jumps))
        for work, function in {"volatilities": vols, "Jacobian": jax.jacfwd(vols)}.items():
            start = time.perf_counter()
            program = jax.jit(function).lower(model).compile()
            compiling = time.perf_counter() - start
            found.append(
                {
                    "model": name,
                    "work": work,
                    "compile s": compiling,
                    "ms": 1e3 * race(partial(program, model))[0],
                }
            )
    show(found)
