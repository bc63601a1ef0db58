"""The command line, from the start of its process to the end."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxstein as js
from benchmarks import quantlib
from benchmarks.common import BP, CORES, ROOT, market, mebibytes, seconds, show

DAX = "dax_surfaces_2006-2011.csv"


def timed(folder: str, *arguments: Any, cores: int = 1, path: Path = ROOT) -> dict[str, float]:
    """Python with these arguments. `folder` gets the cache, and the file "stderr"."""
    start = time.perf_counter()
    with open(f"{folder}/stderr", "w") as errors:
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=os.environ | {"JAXSTEIN_CACHE_DIR": f"{folder}/cache"},
            cwd=path,
            stdout=subprocess.DEVNULL,
            stderr=errors,
        )
    if CORES:
        os.sched_setaffinity(process.pid, CORES[-cores:])
    _, status, usage = os.wait4(process.pid, 0)
    # The command's status is 1 if a fit has not converged.
    if os.waitstatus_to_exitcode(status) not in ((0, 1) if arguments[0] == "-m" else (0,)):
        raise RuntimeError(f"{arguments} failed: {Path(folder, 'stderr').read_text()}")
    return {"s": time.perf_counter() - start, "peak MiB": mebibytes(usage)}


def command_line(out: Path) -> None:
    """One core, with an empty cache and with a warm one."""
    fit, spx = ROOT / "tests/released/format_1/fit.json", market("spx_surface_2023-02-15.csv")
    runs = {
        "price, cold": ["price", fit, "--strike", 90, 100, "--maturity", 0.5],
        "first price of two maturities": ["price", fit, "--strike", 90, 100, "--maturity", 0.5, 2],
        "price of new strikes, warm": ["price", fit, "--strike", *range(80, 120, 4), "--maturity", 0.5, 1],
        "calibrate, cold": ["calibrate", spx],
        "calibrate, warm": ["calibrate", spx],
    }
    with tempfile.TemporaryDirectory() as folder:
        rows = [{"run": name, "s": timed(folder, "-m", "jaxstein", *run)["s"]} for name, run in runs.items()]
        imports = "import jax, optax, pandas"
        show([*rows, {"run": imports, "s": timed(folder, "-c", imports)["s"]}])


def _dax_run(folder: str, quotes: Path, *flags: str, cores: int = 1) -> tuple[dict[str, Any], pd.DataFrame]:
    out = tempfile.mkdtemp(dir=folder)
    figures = timed(folder, "-m", "jaxstein", "calibrate", quotes, *flags, "--out", out, cores=cores)
    fits = pd.read_csv(f"{out}/fits.csv")
    return {
        "dates": len(fits),
        "cores": cores,
        **figures,
        "converged": fits.converged.sum(),
        "median bp": fits.rmse_bp.median(),
    }, fits


def _fill_cache(folder: str, quotes: Path, *flags: str) -> None:
    """A loose tolerance ends every fit at once, and compiles what a real run would."""
    (config := Path(folder, "loose.toml")).write_text("[calibration]\ntolerance = 1e6")
    _dax_run(folder, quotes, *flags, "--config", str(config))


def _dax_sample(folder: str, step: int) -> Path:
    table, path = pd.read_csv(market(DAX)), Path(folder, f"every_{step}.csv")
    table[table.quote_date.isin(table.quote_date.unique()[::step])].to_csv(path, index=False)
    return path


def dax(out: Path, rounds: int = 3) -> None:
    """All 1,435 DAX dates; QuantLib on every 29th; and 50 dates against 16 starts."""
    surfaces = [part.surface() for part in js.read_quotes(market(DAX)).split()]
    theirs: list[float] = []
    heston, rows = [], []
    with tempfile.TemporaryDirectory() as folder:
        _fill_cache(folder, market(DAX))
        # A shared machine's speed drifts from minute to minute, so the sides take turns.
        for turn in range(rounds):
            heston += [
                seconds(lambda s=s: theirs.append(quantlib.heston_calibration(s)()))
                for s in surfaces[::29][turn::rounds]
            ]
            for cores in (2, 1):
                row, fits = _dax_run(folder, market(DAX), cores=cores)
                rows.append(row)
    quantlib_seconds = np.mean(heston) * len(surfaces)
    show([
        {"cores": cores, "median s": median, "times QuantLib's speed": quantlib_seconds / median}
        for cores, median in show(rows).groupby("cores").s.median().items()
    ])  # fmt: skip
    print(f"QuantLib's Heston: {1e3 * np.mean(heston):.0f} ms a date, median {BP * np.median(theirs):.1f} bp")
    # Settings were chosen on every seventh date, from the fourth.
    sample = np.random.default_rng(1).choice(
        np.flatnonzero(np.arange(len(surfaces)) % 7 != 3), 50, replace=False
    )
    best = [
        BP * outcome.fit.rmse
        for outcome in js.calibrate_batch(None, [surfaces[i] for i in sample], starts=16)
    ]
    print(
        f"of 50 dates, within 1 bp of the best of 16 starts: {np.sum(fits.rmse_bp[sample] < np.array(best) + 1)}"
    )


def dax_sample(out: Path) -> None:
    """Every tenth DAX date: plain, for the growth of time and memory, and with Kou's jumps."""
    with tempfile.TemporaryDirectory() as folder:
        sample, rows = _dax_sample(folder, 10), []
        for law in ("none", "kou"):
            _fill_cache(folder, sample, "--jumps", law)
            rows.append({"jumps": law} | _dax_run(folder, sample, "--jumps", law)[0])
    show(rows)


def kills(out: Path, rounds: int = 50) -> None:
    """Random kills while a history grows and is corrected, against one clean run."""
    from tests.workflows.histories import day, ending, launch, write

    def fits(folder: Path) -> pd.DataFrame:
        return pd.read_csv(folder / "fits.csv").set_index("quote_date")[["rmse_bp", "hurst", "nu", "rho"]]

    with tempfile.TemporaryDirectory() as name:
        os.environ["JAXSTEIN_CACHE_DIR"], folder = f"{name}/cache", Path(name)
        random, days, saving = np.random.default_rng(1), {}, 0
        arguments = [folder / "quotes.csv", "--out", history := folder / "history"]
        for _ in range(rounds):
            days |= {n: day(n, random.uniform(0.9, 1.3)) for n in random.integers(1, 60, 4).tolist()}
            write(arguments[0], *days.values())
            before, process = _written(history), launch(arguments)
            # Most kills come just after the first new line, and the rest while it starts.
            deadline = time.monotonic() + (random.uniform(0.5, 2.5) if random.random() < 0.3 else 60)
            while _written(history) == before and time.monotonic() < deadline:
                time.sleep(0.002)
            saving += _written(history) != before
            time.sleep(random.exponential(0.1))
            (process.kill if random.random() < 0.7 else process.terminate)()
            ending(process)
        status = ending(launch(arguments))[0]
        ending(launch([arguments[0], "--out", clean := folder / "clean"]))
        lines = [json.loads(line)["quote_date"] for line in (history / "fits.jsonl").read_text().splitlines()]
        show([{
            "kills": rounds,
            "while saving": saving,
            "last status": status,
            "dates": len(days),
            "each once": sorted(lines) == list(fits(clean).index),
            "largest gap": np.max(np.abs((fits(history) - fits(clean)).to_numpy())),
        }])  # fmt: skip


def _written(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.glob("fits.jsonl"))
