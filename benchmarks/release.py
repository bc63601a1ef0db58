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
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

import jaxstein as js
from benchmarks.common import ROOT, SPX, Skipped, race, show, standard_surface

RELEASE = "342d0a2"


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


def _works(package: Any) -> dict[str, Any]:
    model = package.rough_stein_stein(**js.parameters(SPX))
    surface = package.Surface(**standard_surface().arrays())
    strike, jacobian = surface.strike / surface.forward, jax.jit(jax.jacfwd(package.price))
    return {
        "one price": lambda: package.price(model, 1.0, 1.0),
        "480 prices": lambda: package.price(model, strike, surface.maturity),
        "their Jacobian": lambda: jacobian(model, strike, surface.maturity),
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
