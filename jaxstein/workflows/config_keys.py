"""The keys of a config's [calibration] and [method] tables, and the pricer that the second describes."""

import contextlib
from collections.abc import Mapping
from typing import Any

from jaxstein.base.messages import Refusal
from jaxstein.calibration.batch.fits import DEFAULT_STARTS
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.inversion.quadrature import GaussLaguerre, Quadrature
from jaxstein.market.part import WEIGHTS
from jaxstein.transform.determinant import Determinant
from jaxstein.transform.legendre.basis import Legendre
from jaxstein.transform.method import Method
from jaxstein.transform.paper.hybrid import Hybrid
from jaxstein.transform.paper.lipschitz import Lipschitz
from jaxstein.transform.paper.prefactor_free import PrefactorFree
from jaxstein.transform.paper.principal import Principal
from jaxstein.transform.paper.trace import Trace
from jaxstein.transform.paper.uniform import Uniform
from jaxstein.transform.pivots import Pivots

_SIGNS = {
    "pivots": Pivots,
    "lipschitz": Lipschitz,
    "hybrid": Hybrid,
    "prefactor_free": PrefactorFree,
    "principal": Principal,
}
NUMBER = (int, float)
# Each key's default, and its type or its choices. A default of None is settled later.
KEYS: dict[str, dict[str, tuple[Any, Any]]] = {
    "calibration": {
        "fixed": ([], list),
        "bounds": ({}, dict),
        "weights": ("equal", WEIGHTS),
        "roughness": (None, NUMBER),
        "time_roughness": (None, NUMBER),
        "robust": (None, NUMBER),
        "prior": (None, str),
        "prior_weight": (None, NUMBER),
        "optimizer": ("gauss_newton", ("gauss_newton", "lbfgs", "adam")),
        "learning_rate": (0.01, NUMBER),
        "max_iterations": (None, int),
        "tolerance": (1e-8, NUMBER),
        "starts": (DEFAULT_STARTS, int),
    },
    "method": {
        "formula": ("determinant", ("determinant", "trace")),
        "basis": ("legendre", ("legendre", "uniform")),
        "n": (None, int),
        "sign": ("pivots", tuple(_SIGNS)),
        "quadrature": ("midpoint", ("midpoint", "gauss_laguerre")),
        "degree": (80, int),
    },
}
_NEEDS = {
    "learning_rate": ("optimizer", "adam"),
    "degree": ("quadrature", "gauss_laguerre"),
    "basis": ("formula", "determinant"),
    "sign": ("formula", "determinant"),
}
_TYPE_NAMES = {str: "a path", list: "a list", dict: "a table", int: "a whole number", NUMBER: "a number"}


def check_keys(section: str, table: Mapping[str, Any], known: Any) -> None:
    for key in table:
        if key not in known:
            raise Refusal(f"unknown key {key!r} in [{section}]: its keys are {', '.join(known)}")


def with_defaults(section: str, table: Mapping[str, Any]) -> dict[str, Any]:
    check_keys(section, table, KEYS[section])
    for key, value in table.items():
        default, kind = KEYS[section][key]
        if kind not in _TYPE_NAMES:
            if value not in kind:
                raise Refusal(f"{key} must be one of {', '.join(kind)}, got {value!r}")
        elif value is not default and (isinstance(value, bool) or not isinstance(value, kind)):
            raise Refusal(f"{key} must be {_TYPE_NAMES[kind]}, got {value!r}")
    return {key: table.get(key, default) for key, (default, _) in KEYS[section].items()}


def unused_keys(calibration: Mapping[str, Any], method: Mapping[str, Any]) -> list[str]:
    """Those that differ from their defaults, though another key leaves them without effect."""
    values, keys = {**calibration, **method}, KEYS["calibration"] | KEYS["method"]
    return [
        f'{key} is not used: it needs {other} = "{needed}"'
        for key, (other, needed) in _NEEDS.items()
        if values[key] != keys[key][0] and values[other] != needed
    ]


def pricer(table: Mapping[str, Any]) -> tuple[Method, Quadrature]:
    """The method and the quadrature that a [method] table describes."""
    table = with_defaults("method", table)
    on_grid = table["formula"] == "trace" or table["basis"] == "uniform"
    n = (200 if on_grid else 16) if table["n"] is None else table["n"]
    quadrature = Midpoint() if table["quadrature"] == "midpoint" else GaussLaguerre(table["degree"])
    if table["formula"] == "trace":
        return Trace(n), quadrature
    return Determinant(Uniform(n) if on_grid else Legendre(n), _SIGNS[table["sign"]]()), quadrature


def method_table(method: Method, quadrature: Quadrature) -> dict[str, Any] | None:
    """The inverse of `pricer`, or None for settings that a [method] table cannot describe."""
    basis, sign = getattr(method, "basis", None), getattr(method, "sign", Pivots())
    table = {
        "formula": "trace" if isinstance(method, Trace) else "determinant",
        "basis": "uniform" if isinstance(basis, Uniform) else "legendre",
        "n": method.size,
        "sign": next((name for name, kind in _SIGNS.items() if type(sign) is kind), "pivots"),
        "quadrature": "gauss_laguerre" if isinstance(quadrature, GaussLaguerre) else "midpoint",
        "degree": getattr(quadrature, "degree", 80),
    }
    with contextlib.suppress(Refusal):
        if pricer(table) == (method, quadrature):
            return table
    return None
