"""TOML configs."""

import contextlib
import dataclasses
import hashlib
import json
import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import optax

from jaxstein.base.ranges import POSITIVE, check_size
from jaxstein.batch.calibrate import DEFAULT_STARTS
from jaxstein.calibration.problem import Options, pose
from jaxstein.calibration.start import at_the_money, initial_model
from jaxstein.calibration.surface import Surface
from jaxstein.fourier.determinant import Determinant
from jaxstein.fourier.method import Method
from jaxstein.fourier.signs.hybrid import Hybrid
from jaxstein.fourier.signs.lipschitz import Lipschitz
from jaxstein.fourier.signs.pivots import Pivots
from jaxstein.fourier.signs.prefactor_free import PrefactorFree
from jaxstein.fourier.signs.principal import Principal
from jaxstein.fourier.trace import Trace
from jaxstein.market.quotes import WEIGHTS
from jaxstein.market.settings import ReadSettings
from jaxstein.market.sheets import decode
from jaxstein.model.stein_stein import SteinStein
from jaxstein.operators.legendre import Legendre
from jaxstein.operators.uniform import Uniform
from jaxstein.pricing.midpoint import Midpoint
from jaxstein.pricing.quadrature import GaussLaguerre, Quadrature
from jaxstein.results.formats import FORMAT, check_format
from jaxstein.results.models import model_from_dict, parameter_names, plain_parameters

_SIGNS = {
    "pivots": Pivots,
    "lipschitz": Lipschitz,
    "hybrid": Hybrid,
    "prefactor_free": PrefactorFree,
    "principal": Principal,
}
_NUMBER = (int, float)
# Each key's default, and its type or its choices. A default of None is settled later.
_KEYS: dict[str, dict[str, tuple[Any, Any]]] = {
    "calibration": {
        "fixed": ([], list),
        "bounds": ({}, dict),
        "weights": ("equal", WEIGHTS),
        "roughness": (1e-5, _NUMBER),
        "optimizer": ("gauss_newton", ("gauss_newton", "lbfgs", "adam")),
        "learning_rate": (0.01, _NUMBER),
        "max_iterations": (None, int),
        "tolerance": (1e-8, _NUMBER),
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
_TYPE_NAMES = {list: "a list", dict: "a table", int: "a whole number", _NUMBER: "a number"}
_KERNEL_STARTS: dict[str, dict[str, Any]] = {
    "gamma": {"rate": 0.5},
    "shifted": {"shift": 0.02},
    "exponentials": {"weights": [1.0, 1.0], "rates": [0.5, 20.0]},
}
_MAX_KNOTS = 16


@dataclasses.dataclass(frozen=True)
class Config:
    """Checked settings, with defaults filled in. `model` holds only what the user gave."""

    model: dict[str, Any]
    calibration: dict[str, Any]
    method: dict[str, Any]
    quotes: dict[str, Any]

    def pricer(self) -> tuple[Method, Quadrature]:
        return pricer(self.method)

    def options(self) -> Options:
        settings = self.calibration
        optimizers: dict[str, Callable[[], Any]] = {
            "gauss_newton": lambda: None,
            "lbfgs": optax.lbfgs,
            "adam": lambda: optax.adam(settings["learning_rate"]),
        }
        names = ("fixed", "bounds", "roughness", "max_iterations", "tolerance")
        method, quadrature = self.pricer()
        optimizer = optimizers[settings["optimizer"]]()
        return Options(
            optimizer=optimizer,
            method=method,
            quadrature=quadrature,
            **{name: settings[name] for name in names},
        )

    def start(self, surface: Surface) -> SteinStein:
        """The starting model: the user's values, and the rest from the quotes."""
        guess = plain_parameters(initial_model(surface)) | _KERNEL_STARTS.get(self.model["kernel"], {})
        values = guess | self.model
        if self.model["curve"] == "piecewise_linear":
            maturities, levels, _ = at_the_money(surface)
            knots = np.unique(np.linspace(0, len(maturities) - 1, _MAX_KNOTS).round().astype(int))
            times = values.setdefault("times", [0.0, *maturities[knots].tolist()])
            # A mild start: under strong mean reversion g₀ would have to be far above the volatility.
            values |= {
                "kappa": -0.5,
                "nu": guess["nu"] / 2,
                "values": (0.8 * np.interp(times, maturities, levels)).tolist(),
            }
        elif "kappa" in self.model and isinstance(self.model["kappa"], _NUMBER):
            values["theta"] = guess["theta"] * self.model["kappa"] / guess["kappa"]
        names = ["kernel", "curve", *(name for part in parameter_names(self.model) for name in part)]
        return model_from_dict({name: (values | self.model)[name] for name in names})

    def fingerprint(self) -> str:
        """Of everything but [quotes], whose effect shows in the quotes themselves."""
        return hashlib.sha256(
            json.dumps([self.model, self.calibration, self.method], sort_keys=True).encode()
        ).hexdigest()


def load_config(source: str | os.PathLike[str] | Mapping[str, Any] | Config | None) -> Config:
    """From a TOML file, from its tables, or the defaults."""
    if isinstance(source, Config):
        return source
    if source is None or isinstance(source, Mapping):
        return config_from(dict(source or {}))
    try:
        return config_from(tomllib.loads(decode(Path(source).read_bytes())))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{source} is not valid TOML: {error}") from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def config_from(tables: dict[str, Any]) -> Config:
    check_format({"format": tables.pop("format", FORMAT)}, "it")
    sections = [field.name for field in dataclasses.fields(Config)]
    for name, table in tables.items():
        if name not in sections or not isinstance(table, dict):
            raise ValueError(f"unknown key {name!r}: a config has the tables {', '.join(sections)}")
    quotes = tables.get("quotes", {})
    _check_keys("quotes", quotes, [field.name for field in dataclasses.fields(ReadSettings)])
    ReadSettings(**quotes)
    model = {"kernel": "fractional", "curve": "drift", **tables.get("model", {})}
    config = Config(
        model, quotes=quotes, **{name: with_defaults(name, tables.get(name, {})) for name in _KEYS}
    )
    parameter_names(model)
    check_size("starts", config.calibration["starts"], 1, 100)
    POSITIVE.check("learning_rate", config.calibration["learning_rate"])
    if "values" in model and "times" not in model:
        raise ValueError("values needs times")
    for name in ("times", "values", "weights", "rates"):
        if name in model and not (
            isinstance(model[name], list) and all(isinstance(x, _NUMBER) for x in model[name])
        ):
            raise ValueError(f"{name} must be a list of numbers, got {model[name]!r}")
    # Posing a token problem checks every other name and value before any file is read.
    token = Surface([0.5, 1.0], 1.0, 1.0, 0.2)
    start = config.start(token)
    pose(start, token, config.options())
    return config


def _check_keys(section: str, table: Mapping[str, Any], known: Any) -> None:
    for key in table:
        if key not in known:
            raise ValueError(f"unknown key {key!r} in [{section}]: its keys are {', '.join(known)}")


def with_defaults(section: str, table: Mapping[str, Any]) -> dict[str, Any]:
    _check_keys(section, table, _KEYS[section])
    for key, value in table.items():
        default, kind = _KEYS[section][key]
        if kind not in _TYPE_NAMES:
            if value not in kind:
                raise ValueError(f"{key} must be one of {', '.join(kind)}, got {value!r}")
        elif value is not default and (isinstance(value, bool) or not isinstance(value, kind)):
            raise ValueError(f"{key} must be {_TYPE_NAMES[kind]}, got {value!r}")
    return {key: table.get(key, default) for key, (default, _) in _KEYS[section].items()}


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
    with contextlib.suppress(ValueError):
        if pricer(table) == (method, quadrature):
            return table
    return None
