"""Timing, output and data for the benchmarks."""

import importlib.util
import os
import platform
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxstein as js

ROOT = Path(__file__).parents[1]
# Market data is not part of the project. Benchmarks that need it skip where it is absent.
MARKET = Path(os.environ.get("JAXSTEIN_MARKET_DATA", ROOT.parent / "shared" / "market"))
BP = 1e4
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
PAPER = js.rough_stein_stein(x0=0.1, theta=0.1, kappa=0.0, nu=0.25, rho=-0.7, hurst=0.1)
SPX = js.rough_stein_stein(x0=0.154, theta=0.121, kappa=-1.46, nu=0.369, rho=-0.806, hurst=0.464)
FINE = {"method": js.Determinant(js.Legendre(64)), "quadrature": js.Midpoint(8)}


class Skipped(Exception):
    pass


def prepare() -> None:
    """Float64, and one core for both sides of every ratio. Call it before any computation."""
    # Some benchmarks start processes, which need room on the same GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    cores = "all cores"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        cores = "one core"
    device = jax.devices()[0]
    print(
        f"device: {device.device_kind} ({device.platform}); host: {_processor()}, {cores}; jax {jax.__version__}"
    )


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].partition(":")[2].strip() if names else platform.machine()


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def race(*works: Callable[[], Any], rounds: int = 15, budget: float = 10.0) -> list[float]:
    """The median time of each after a warm-up, in alternation so that all see the same machine."""
    for work in works:
        seconds(work)
    start, times = time.perf_counter(), []
    while not times or (len(times) < rounds and time.perf_counter() - start < budget):
        times.append([_burst(work) for work in works])
    return np.median(times, axis=0).tolist()


def _burst(work: Callable[[], Any]) -> float:
    times = [seconds(work)]
    while sum(times) < 0.05:
        times.append(seconds(work))
    return float(np.median(times))


def market(name: str) -> Path:
    if not (MARKET / name).exists():
        raise Skipped(f"{name} is not in JAXSTEIN_MARKET_DATA")
    return MARKET / name


def peer(library: str = "foureng", side: str = "fourier_pricer") -> ModuleType:
    """A module of the benchmarks, whose library `make benchmarks` installs and `make test` does not."""
    if not importlib.util.find_spec(library):
        raise Skipped(f"it needs {library}: pip install -e '.[benchmarks]'")
    return importlib.import_module(f"benchmarks.{side}")


def standard_surface() -> js.Surface:
    table = pd.read_csv(market("spx_surface_2023-02-15.csv"))
    maturity, *rest = (
        table[name].to_numpy().reshape(12, 40) for name in ("maturity", "strike", "forward", "implied_vol")
    )
    return js.Surface(maturity[:, :1], *rest)


def grid(maturities: int = 12, strikes: int = 40, shortest: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
    """Strikes and maturities out to two years, from −2 to +1 standard deviations at 20% volatility."""
    maturity = np.round(365 * np.geomspace(2.0, shortest, maturities)[::-1, None]) / 365
    return np.exp(0.2 * np.sqrt(maturity) * np.linspace(-2.0, 1.0, strikes)), maturity


def show(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.4g}".format), flush=True)
    return table


def save(figure: Figure, out: Path, name: str) -> None:
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / f"{name}.png", dpi=90)
    print(f"wrote {out / name}.png", flush=True)


def panels(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, np.ndarray]:
    figure = Figure((max(4.2 * columns, 8), height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def mebibytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
