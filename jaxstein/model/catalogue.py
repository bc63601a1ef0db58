"""The built-in parts, by the names that configs, saved models and `initial_model` use."""

from collections.abc import Mapping
from typing import Any

from jaxstein.base.module import fields
from jaxstein.model.curves import Drift, PiecewiseLinear
from jaxstein.model.jumps import Kou, Merton
from jaxstein.model.kernels import Exponentials, Fractional, Gamma, ShiftedFractional
from jaxstein.model.stein_stein import SteinStein, check_model

KERNELS: dict[str, Any] = {
    "fractional": Fractional,
    "gamma": Gamma,
    "shifted": ShiftedFractional,
    "exponentials": Exponentials,
}
# "free" differs from "piecewise_linear" only in how a fit starts, and is saved as that.
CURVES: dict[str, Any] = {"drift": Drift, "free": PiecewiseLinear, "piecewise_linear": PiecewiseLinear}
JUMPS: dict[str, Any] = {"none": None, "kou": Kou, "merton": Merton}
PARTS = {"kernel": KERNELS, "curve": CURVES, "jumps": JUMPS}


def part_names(model: SteinStein) -> dict[str, str]:
    """The name of each part that the model has."""
    found = {}
    for key, kinds in PARTS.items():
        if (part := getattr(model, key)) is not None:
            names = {kind: name for name, kind in kinds.items()}
            if type(part) not in names:
                raise ValueError(
                    f"{type(part).__name__} is not built in, so it has no saved form: pickle the model"
                )
            found[key] = names[type(part)]
    return found


def _kinds(values: Mapping[str, Any]) -> dict[str, Any]:
    found = {}
    for key, kinds in PARTS.items():
        name = values.get(key, "none" if key == "jumps" else None)
        if not isinstance(name, str) or name not in kinds:
            raise ValueError(f"{key} must be one of {', '.join(kinds)}, got {name!r}")
        if kinds[name]:
            found[key] = kinds[name]
    return found


def parameter_names(values: Mapping[str, Any]) -> list[str]:
    """The parameters of the model whose parts `values` names. Raises on any other key."""
    parts = {key: [field.name for field in fields(kind)] for key, kind in _kinds(values).items()}
    known = [*parts["kernel"], *parts["curve"], "kappa", "nu", "rho", *parts.get("jumps", [])]
    for key in values:
        if key not in (*PARTS, *known):
            raise ValueError(f"unknown key {key!r}: this model's parameters are {', '.join(known)}")
    return known


def model_from_dict(values: Mapping[str, Any]) -> SteinStein:
    """From the names of the parts, and a number or a list for each parameter."""
    names = parameter_names(values)
    if missing := [name for name in names if name not in values]:
        raise ValueError(f"the model lacks {', '.join(missing)}")
    for name in names:
        items = values[name] if isinstance(values[name], list) else [values[name]]
        if any(isinstance(item, bool) or not isinstance(item, int | float) for item in items):
            raise ValueError(f"{name} must be numeric, got {values[name]!r}")
    parts = {
        key: kind(*(values[field.name] for field in fields(kind))) for key, kind in _kinds(values).items()
    }
    model = SteinStein(kappa=values["kappa"], nu=values["nu"], rho=values["rho"], **parts)
    check_model(model)
    return model
