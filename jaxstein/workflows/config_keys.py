"""The keys of a config's [calibration] and [method] tables, and the pricer that the second describes."""

import contextlib
from collections.abc import Mapping
from typing import Any

from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.base.settings import Setting, declared
from jaxstein.calibration.batch.chunks import DEFAULT_STARTS
from jaxstein.calibration.overlay.fit import KEEP
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.targets.target import MARKET_TARGETS
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.inversion.quadrature import GaussLaguerre, Quadrature
from jaxstein.engine.pricer import Pricer
from jaxstein.market.part import WEIGHTS
from jaxstein.model.catalogue import CLOCKS, CURVES, JUMP_RATES, JUMPS, KERNELS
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
# Those of `FitSettings` that a config holds as they are, and its own.
KEYS: dict[str, dict[str, Setting]] = {
    "calibration": {name: each for name, each in declared(FitSettings).items() if each.kind}
    | {
        "starts": Setting(DEFAULT_STARTS, int, "Starting points to try per surface."),
        "weights": Setting("equal", WEIGHTS, "spread favours tight quotes."),
        "prior": Setting(None, str, "Start from this model, and pull towards it.", metavar="FIT.json"),
        "tails": Setting(
            None,
            float,
            "The weight that keeps the tails believable.  [default: 1 with jumps or spikes, else 0]",
            NON_NEGATIVE,
            "WEIGHT",
        ),
        **{
            name: Setting(None, str, f"Also fit to the {kind.title} in this file.", metavar="FILE")
            for name, kind in MARKET_TARGETS.items()
        },
        "overlay": Setting(False, bool, "Then take the model inside bid and ask."),
        "keep": Setting(
            None,
            float,
            "The share of the clock that --overlay keeps.  [default: the most that fits]",
            KEEP,
            "SHARE",
        ),
        "optimizer": Setting("gauss_newton", ("gauss_newton", "lbfgs", "adam")),
        "batch_tolerance": Setting(None, float, valid=POSITIVE),
        "learning_rate": Setting(0.01, float, needs=("optimizer", "adam")),
    },
    "method": {
        "formula": Setting("determinant", ("determinant", "trace")),
        "basis": Setting("legendre", ("legendre", "uniform"), needs=("formula", "determinant")),
        "n": Setting(None, int, "The size of the basis; more is more accurate.  [default: 16]"),
        "sign": Setting("pivots", tuple(_SIGNS), needs=("formula", "determinant")),
        "quadrature": Setting("midpoint", ("midpoint", "gauss_laguerre")),
        "degree": Setting(80, int, needs=("quadrature", "gauss_laguerre")),
    },
}
# The keys of [model] that are not parameters.
PART_KEYS = {
    "kernel": Setting("fractional", tuple(KERNELS), ""),
    "curve": Setting("drift", tuple(CURVES), "free follows the term structure."),
    "jumps": Setting("none", tuple(JUMPS), "Jumps fit short smiles."),
    "clock": Setting("none", tuple(CLOCKS), "free follows weekends and events."),
    "jump_rates": Setting("constant", JUMP_RATES, "free changes with time."),
    "spikes": Setting(0, int, "So many laws of spikes, which fit the VIX's smiles."),
}
_TYPE_NAMES = {
    bool: "true or false",
    str: "a path",
    list: "a list",
    dict: "a table",
    int: "a whole number",
    float: "a number",
}


def check_keys(section: str, table: Mapping[str, Any], known: Any) -> None:
    for key in table:
        if key not in known:
            raise Refusal(f"unknown key {key!r} in [{section}]: its keys are {', '.join(known)}")


def with_defaults(section: str, table: Mapping[str, Any]) -> dict[str, Any]:
    check_keys(section, table, KEYS[section])
    for key, value in table.items():
        default, kind, _, valid, *_ = KEYS[section][key]
        if kind not in _TYPE_NAMES:
            if value not in kind:
                raise Refusal(f"{key} must be one of {', '.join(kind)}, got {value!r}")
        elif value is not default and (
            isinstance(value, bool) != (kind is bool)
            or not isinstance(value, int | float if kind is float else kind)
        ):
            raise Refusal(f"{key} must be {_TYPE_NAMES[kind]}, got {value!r}")
        if valid and value is not None:
            valid.check(key, value)
    return {key: table.get(key, each.default) for key, each in KEYS[section].items()}


def unused_keys(values: Mapping[str, Any]) -> list[str]:
    """Those that differ from their defaults, though another key leaves them without effect."""
    return [
        f'{key} is not used: it needs {each.needs[0]} = "{each.needs[1]}"'
        for key, each in (KEYS["calibration"] | KEYS["method"]).items()
        if each.needs and values[key] != each.default and values[each.needs[0]] != each.needs[1]
    ]


def pricer(table: Mapping[str, Any]) -> Pricer:
    """The method and the quadrature that a [method] table describes."""
    table = with_defaults("method", table)
    on_grid = table["formula"] == "trace" or table["basis"] == "uniform"
    n = (200 if on_grid else 16) if table["n"] is None else table["n"]
    quadrature = Midpoint() if table["quadrature"] == "midpoint" else GaussLaguerre(table["degree"])
    if table["formula"] == "trace":
        return Pricer(Trace(n), quadrature)
    return Pricer(Determinant(Uniform(n) if on_grid else Legendre(n), _SIGNS[table["sign"]]()), quadrature)


def method_table(method: Method, quadrature: Quadrature) -> dict[str, Any] | None:
    """The inverse of `pricer`, or None for settings that a [method] table cannot describe."""
    basis, sign = getattr(method, "basis", None), getattr(method, "sign", Pivots())
    table = {
        "formula": "trace" if isinstance(method, Trace) else "determinant",
        "basis": "uniform" if isinstance(basis, Uniform) else "legendre",
        "n": method.size,
        "sign": next((name for name, kind in _SIGNS.items() if isinstance(sign, kind)), "pivots"),
        "quadrature": "gauss_laguerre" if isinstance(quadrature, GaussLaguerre) else "midpoint",
        "degree": getattr(quadrature, "degree", 80),
    }
    with contextlib.suppress(Refusal):
        if pricer(table) == (method, quadrature):
            return table
    return None
