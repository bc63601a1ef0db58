"""Pickles name a class or a function by its module, so the modules that released ones were in must still import."""

import sys
import types
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from typing import Any

_OLD_MODULES = {
    f"jaxstein.{name}"
    for name in (
        "calibration.batch",
        "calibration.batch_prices",
        "cli.model_format",
        "model.module",
        "pricing.midpoint",
        "pricing.simulation",
        "results",
        "results.batches",
        "results.models",
        "results.reports",
        "results.run",
        "results.saved_fit",
    )
}


class _OldModules(MetaPathFinder, Loader):
    """Each holds all that the package exports."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _OLD_MODULES else None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = _exported


def _exported(name: str) -> Any:
    package = sys.modules["jaxstein"]
    if name not in package.__all__:
        raise AttributeError(name)
    return getattr(package, name)


def keep_old_paths() -> None:
    sys.meta_path.append(_OldModules())
