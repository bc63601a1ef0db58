"""What a user waits for, compiling included: each figure is a whole process, from its start to its exit."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.commands import timed
from benchmarks.common import BP, CORES, ROOT, market, peer, show

FREE_AND_KOU, CLOSE = ("--curve", "free", "--jumps", "kou"), ("--preset", "close")
IMPORTS = "-c", "import jax, optax, pandas"

_PRICE_AND_FIT = """
import jax, numpy as np, jaxstein as js
jax.config.update("jax_enable_x64", True)
maturity = np.geomspace(0.05, 2.0, {expiries})[:, None]
strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-2.0, 1.0, {strikes}))
model = js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3).replace(jumps={jumps})
js.price(model, strike, maturity)
surface = js.Surface(maturity, strike, 1.0, js.implied_vol(model, strike, maturity) + 0.001 * np.cos(40 * strike))
assert js.calibrate(js.initial_model(surface, **{parts}), surface, roughness=3e-7).converged
"""
_COMPILE = """
import time, jax, numpy as np, jaxstein as js
jax.config.update("jax_enable_x64", True)
maturity = np.geomspace(0.02, 2.8, 12)[:, None]
arguments = js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3), np.linspace(0.8, 1.2, 40) ** maturity, maturity
start = time.perf_counter()
jax.jit({function}).lower(*arguments).compile()
print(time.perf_counter() - start, file=open({file!r}, "w"))
"""


def _calibrate(folder: str, name: str, flags: tuple[str, ...] = FREE_AND_KOU) -> dict[str, Any]:
    """The command with the cache in `folder`, and the programs that it adds to that."""
    out, cache = Path(tempfile.mkdtemp(dir=folder)), Path(folder, "cache/programs")
    before = len(list(cache.glob("*")))
    seconds = timed(folder, "-m", "jaxstein", "calibrate", market(name), *flags, "--out", out)["s"]
    fits = (
        pd.read_csv(out / "fits.csv")
        if (out / "fits.csv").exists()
        else pd.read_json(out / "fit.json", typ="series")
    )
    return {
        "s": seconds,
        "programs compiled": len(list(cache.glob("*"))) - before,
        "large ones": Path(folder, "stderr").read_text().count("compiling "),
        "converged": np.sum(fits.converged),
        "median bp": np.median(fits.rmse_bp),
    }


def history(out: Path, rounds: int = 3) -> None:
    """50 days of Bitcoin chains through the command, beside Bates's model; then other chains with that cache."""
    bitcoin, script = "btc_history_2026.csv.gz", peer().__file__
    with tempfile.TemporaryDirectory() as folder:
        rows = [{"run": "Bitcoin, empty cache"} | _calibrate(folder, bitcoin)]
        rows.append({"run": "Bitcoin, close, empty cache"} | _calibrate(folder, bitcoin, CLOSE))
        # A shared machine's speed drifts from minute to minute, so the two sides take turns.
        for _ in range(rounds):
            seconds = timed(folder, script, market(bitcoin), median := Path(folder, "median"))["s"]
            rows.append({"run": "Bates", "s": seconds, "median bp": BP * float(median.read_text())})
            rows.append({"run": "Bitcoin, warm"} | _calibrate(folder, bitcoin))
            rows.append({"run": "Bitcoin, close, warm"} | _calibrate(folder, bitcoin, CLOSE))
        rows.append({"run": "SPX weeklies"} | _calibrate(folder, "spx_weeklies_2026.csv.gz"))
        rows.append({"run": "Cboe 2011"} | _calibrate(folder, "cboe_spx_quotedata_2011-01-24.csv"))
    medians = show(rows).groupby("run").s.median()
    for run in medians.index[medians.index.str.startswith("Bitcoin")]:
        print(f"{run}: {medians['Bates'] / medians[run]:.2f} times the speed of Bates")


def new_process(out: Path, rounds: int = 3) -> None:
    """A script that prices and calibrates: its first run, and later runs on new shapes."""
    kinds = {
        "six parameters": {"jumps": None, "parts": {}},
        "free curve and Kou": {
            "jumps": "js.Kou(0.05, 0.6, 0.1, 0.1)",
            "parts": {"curve": "free", "jumps": "kou"},
        },
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, kind in kinds.items():
            scripts = [
                _PRICE_AND_FIT.format(expiries=7 + 2 * n, strikes=15 + 7 * n, **kind)
                for n in range(rounds + 1)
            ]
            first = timed(folder, "-c", scripts[0])["s"]
            pairs = [
                [timed(folder, *run)["s"] for run in (("-c", script), IMPORTS)] for script in scripts[1:]
            ]
            later, imports = np.median(pairs, axis=0)
            rows.append(
                {"model": name, "first s": first, "later s": later, "times the imports": later / imports}
            )
    show(rows)


def compiling(out: Path, rounds: int = 3) -> None:
    """Tracing and compiling under a user's `jit`, for 12 × 40 prices."""
    functions = {"jit(price)": "js.price", "jit(grad(price))": "jax.grad(lambda *x: js.price(*x).sum())"}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "seconds")

        def seconds(function: str) -> float:
            timed(folder, "-c", _COMPILE.format(function=function, file=str(file)))
            return float(file.read_text())

        show([{"program": name, "s": min(map(seconds, [each] * rounds))} for name, each in functions.items()])


def demo(out: Path, rounds: int = 2) -> None:
    """What `make demo` runs after the install, with an empty cache."""

    def seconds(cores: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            arguments = "-m", "jaxstein", "calibrate", *CLOSE, "--out", f"{folder}/report"
            return timed(folder, *arguments, cores=cores)["s"]

    show(
        [{"cores": cores, "s": min(map(seconds, [cores] * rounds))} for cores in sorted({1, len(CORES) or 1})]
    )


def tutorial(out: Path) -> None:
    """The Python of the first tutorial as one script, with an empty cache and then again."""
    script = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL))
    with tempfile.TemporaryDirectory() as folder:
        show(
            [{"cache": cache} | timed(folder, "-c", script, path=Path(folder)) for cache in ("empty", "warm")]
        )
