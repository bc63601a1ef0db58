"""Today's code against the last release, both in one process."""

import atexit
import functools
import importlib
import io
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

import jaxstein as js
from benchmarks.common import ROOT, SPX, Skipped, race, show, standard_surface

RELEASE = "e20ee3c"


@functools.cache
def released_folder() -> Path:
    """A folder that holds the release as the package `released`."""
    archive = subprocess.run(["git", "archive", RELEASE, "jaxstein"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise Skipped(f"it needs a clone that has commit {RELEASE}")
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for path in (folder / "jaxstein").rename(folder / "released").rglob("*.py"):
        path.write_text(re.sub(r"\bjaxstein\b", "released", path.read_text()))
    return folder


def released() -> ModuleType:
    sys.path.append(str(released_folder()))
    return importlib.import_module("released")


def _on_leaves(package: Any, function: Callable[..., Any]) -> tuple[Any, tuple[Any, ...]]:
    """`function(model, strike, maturity)` under `jit`, and its arguments for the standard surface."""
    surface, (leaves, structure) = standard_surface(), jax.tree.flatten(_model(package))
    program = jax.jit(lambda leaves, *terms: jax.tree.leaves(function(structure.unflatten(leaves), *terms)))
    return program, jax.device_put((leaves, surface.strike / surface.forward, surface.maturity))


def _model(package: Any) -> Any:
    return package.rough_stein_stein(**js.parameters(SPX))


def _works(package: Any) -> dict[str, Any]:
    model, surface = _model(package), package.Surface(**standard_surface().arrays())
    strike, works = surface.strike / surface.forward, {}
    functions = {
        "480 prices under jit": package.price,
        "their gradient": jax.grad(lambda *x: package.price(*x).sum()),
        "their Jacobian": jax.jacfwd(package.price),
    }
    for name, function in functions.items():
        program, arguments = _on_leaves(package, function)
        works[name] = functools.partial(program, *arguments)
        # An exported program never calls the native kernel.
        alone = jax.jit(jax.export.export(program)(*arguments).call) if package is js else program
        works[f"{name}, in JAX alone"] = functools.partial(alone, *arguments)
    return works | {
        "one price, directly": lambda: package.price(model, 1.0, 1.0),
        "480 prices, directly": lambda: package.price(model, strike, surface.maturity),
        "calibration": lambda: package.calibrate(package.initial_model(surface), surface).model,
    }


def release(out: Path) -> None:
    """The standard surface without jumps: time and largest difference against the last release."""
    rows, before = [], _works(released())
    for name, work in _works(js).items():
        now, then = race(work, before[name], rounds=40, budget=6.0)
        gap = np.max(np.abs(np.subtract(jax.tree.leaves(work()), jax.tree.leaves(before[name]()))))
        rows.append(
            {"work": name, "ms": 1e3 * now, "ms before": 1e3 * then, "times faster": then / now, "gap": gap}
        )
    show(rows)
