"""How time and memory grow."""

import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxstein as js
from benchmarks.common import SPX, grid, market, mebibytes, panels, race, save, seconds, show


def _models(count: int) -> js.SteinStein:
    return jax.tree.map(lambda leaf: leaf * np.linspace(0.8, 1.1, count), SPX)


def cost(out: Path) -> None:
    """Time against maturities, strikes, n and batch size, with compile time and working memory."""
    rows = []
    sweeps = {
        "maturities": (1, 12, 48),
        "strikes": (1, 40, 640),
        "n": (8, 16, 32, 64),
        "batch": (1, 4, 32, 256),
    }
    for axis, sizes in sweeps.items():
        for size in sizes:
            shape = {"maturities": 12, "strikes": 40, "n": 16, "batch": 1} | {axis: size}
            strike, maturity = grid(shape["maturities"], shape["strikes"])
            price = partial(js.price, method=js.Determinant(js.Legendre(shape["n"])))
            arguments = jax.device_put((_models(shape["batch"]), strike, maturity))
            start = time.perf_counter()
            program = jax.jit(jax.vmap(price, (0, None, None))).lower(*arguments).compile()
            compiling = time.perf_counter() - start
            [running] = race(partial(program, *arguments), budget=2.0)
            rows.append({
                "varying": axis,
                "size": size,
                "ms": 1e3 * running,
                "surfaces/s": shape["batch"] / running,
                "compile s": compiling,
                "MiB": program.memory_analysis().temp_size_in_bytes / 2**20,
            })  # fmt: skip
    figure, [axes] = panels(1, 4)
    for ax, (axis, part) in zip(axes, show(rows).groupby("varying", sort=False), strict=True):
        column = "surfaces/s" if axis == "batch" else "ms"
        ax.loglog(part["size"], part[column], "o-")
        ax.set(xlabel=axis, ylabel=column)
    save(figure, out, "cost")


def chunked(out: Path) -> None:
    """`price_batch` on a smile of 8 strikes. The peak is the whole process's so far."""
    rows, (strike, maturity) = [], grid(1, 8)
    js.price_batch(_models(1000), strike, maturity)
    for count in (10_000, 100_000):
        elapsed = seconds(partial(js.price_batch, _models(count), strike, maturity))
        rows.append(
            {
                "parameter sets": count,
                "s": elapsed,
                "peak MiB": mebibytes(resource.getrusage(resource.RUSAGE_SELF)),
            }
        )
    show(rows)


def daily_files(out: Path) -> None:
    """Fifty daily files of a Deribit chain, beside `pandas.read_csv`."""
    chain = pd.read_csv(market("deribit_btc_2020-05-21.csv"))
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{day}.csv") for day in range(50)]
        for day, path in enumerate(paths):
            # With another date, the vendor's volatilities would deny the prices.
            chain.drop(columns="mark_iv").assign(timestamp=chain.timestamp - 86_400_000 * day).to_csv(
                path, index=False
            )
        readers = {"jaxstein": js.read_quotes, "pandas.read_csv": lambda paths: list(map(pd.read_csv, paths))}
        js.read_quotes(paths[0])
        times = {name: seconds(partial(read, paths)) / len(paths) for name, read in readers.items()}
    show(
        [
            {"reader": name, "ms a file": 1e3 * t, "times ours": t / times["jaxstein"]}
            for name, t in times.items()
        ]
    )


_PEAK = """
import pathlib, re, sys, jaxstein as js
def resident(name): return int(re.search(name + r":\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]) * 1024
js.read_quotes(sys.argv[1], max_days=30)
pathlib.Path("/proc/self/clear_refs").write_text("5")
before = resident("VmRSS")
js.read_quotes(sys.argv[2])
print(resident("VmHWM") - before)
"""


def reading(out: Path) -> None:
    """A full Cboe chain, and the same rows at ten times as many strikes. Memory is a new process's growth, on Linux."""
    lines = market("cboe_spx_quotedata_2022-06-10.csv").read_text().splitlines()
    small, rows = market("cboe_spx_quotedata_2011-01-24.csv"), []
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, 10):
            cells = [line.split(",") for line in lines[4:]]
            body = [
                ",".join([*row[:11], f"{float(row[11]) + copy / 100:.2f}", *row[12:]])
                for row in cells
                for copy in range(copies)
            ]
            path = Path(folder, "chain.csv")
            size = path.write_text("\n".join(lines[:4] + body))
            [elapsed] = race(partial(js.read_quotes, path), rounds=3)
            child = subprocess.run([sys.executable, "-c", _PEAK, small, path], capture_output=True, text=True)
            peak = float(child.stdout or "nan")
            rows.append(
                {
                    "file MiB": size / 2**20,
                    "s": elapsed,
                    "peak MiB": peak / 2**20,
                    "times the file": peak / size,
                }
            )
    show(rows)
