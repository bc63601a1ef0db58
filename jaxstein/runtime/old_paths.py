"""Pickles name a class or a function by its module, so the modules that released ones were in must still import."""

import importlib
import sys
import types
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from typing import Any

# These are gone, with all the modules inside them.
_OLD_MODULES = (
    "batch", "calibration.accuracy", "calibration.batch_prices", "cli.model_format", "fourier", "model.module",
    "operators", "pricing", "results",
)  # fmt: skip
# What a pickle can name. The last two hold the parts of `crossings` and of `Operators`.
_HOMES = "jaxstein", "jaxstein.transform.paper.crossings", "jaxstein.transform.legendre.dropped_modes"


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = any(f"{name}.".startswith(f"jaxstein.{old}.") for old in _OLD_MODULES)
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = moved


def moved(name: str) -> Any:
    for home in map(importlib.import_module, _HOMES):
        if not name.startswith("_") and hasattr(home, name):
            return getattr(home, name)
    raise AttributeError(name)


def keep_old_paths() -> None:
    sys.meta_path.append(_OldModules())
