"""Models as plain data: the `model` of a saved fit, and the [model] table of a config."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxstein.base.files import write_together
from jaxstein.base.module import fields
from jaxstein.calibration.parameters import parameters
from jaxstein.model.curves import Curve, Drift, PiecewiseLinear
from jaxstein.model.kernel import Kernel
from jaxstein.model.kernels import Exponentials, Fractional, Gamma, ShiftedFractional
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.results.formats import FORMAT, check_format, to_json

KERNELS: dict[str, type[Kernel]] = {
    "fractional": Fractional,
    "gamma": Gamma,
    "shifted": ShiftedFractional,
    "exponentials": Exponentials,
}
CURVES: dict[str, type[Curve]] = {"drift": Drift, "piecewise_linear": PiecewiseLinear}


def plain_parameters(model: SteinStein) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in parameters(model).items()}


def model_to_dict(model: SteinStein) -> dict[str, Any]:
    names = {kind: name for name, kind in (*KERNELS.items(), *CURVES.items())}
    for part in (model.kernel, model.curve):
        if type(part) not in names:
            raise ValueError(
                f"{type(part).__name__} is not built in, so it has no saved form: pickle the model"
            )
    return {"kernel": names[type(model.kernel)], "curve": names[type(model.curve)], **plain_parameters(model)}


def parameter_names(values: Mapping[str, Any]) -> tuple[list[str], list[str], list[str]]:
    """The parameters of the kernel and of the curve that `values` names, and the model's own.

    Raises on any other key.
    """
    parts = []
    for key, kinds in (("kernel", KERNELS), ("curve", CURVES)):
        if not isinstance(values.get(key), str) or values[key] not in kinds:
            raise ValueError(f"{key} must be one of {', '.join(kinds)}, got {values.get(key)!r}")
        parts.append([field.name for field in fields(kinds[values[key]])])
    names = (parts[0], parts[1], ["kappa", "nu", "rho"])
    known = [name for part in names for name in part]
    for key in values:
        if key not in ("kernel", "curve", *known):
            raise ValueError(f"unknown key {key!r}: this model's parameters are {', '.join(known)}")
    return names


def model_from_dict(values: Mapping[str, Any]) -> SteinStein:
    names = parameter_names(values)
    if missing := [name for part in names for name in part if name not in values]:
        raise ValueError(f"the model lacks {', '.join(missing)}")
    for name in (name for part in names for name in part):
        items = values[name] if isinstance(values[name], list) else [values[name]]
        if any(isinstance(item, bool) or not isinstance(item, int | float) for item in items):
            raise ValueError(f"{name} must be numeric, got {values[name]!r}")
    kernel, curve, own = ({name: values[name] for name in part} for part in names)
    model = SteinStein(KERNELS[values["kernel"]](**kernel), CURVES[values["curve"]](**curve), **own)
    check_model(model)
    return model


def load_record(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        record = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    check_format(record, path)
    if not isinstance(record.get("model"), dict):
        raise ValueError(f"{path} holds no model")
    return record


def load_model(path: str | os.PathLike[str]) -> SteinStein:
    """Read a model that `save_model`, `save_fit` or the command line wrote.

    Args:
        path: the JSON file.

    Returns:
        The model, equal to the one that was saved.

    Raises:
        ValueError: if the file is damaged, holds no model or has a later format.
        OSError: if it cannot be read.
    """
    return model_from_dict(load_record(path)["model"])


def save_model(model: SteinStein, path: str | os.PathLike[str]) -> None:
    """Write a model as JSON, for `load_model` and `jaxstein price`. An earlier file is replaced whole or not at all.

    Args:
        model: one parameter set, made of built-in parts.
        path: the file. Its folder is created if need be.

    Raises:
        ValueError: if the model is invalid, stacked or has a part of your own.
        OSError: if it cannot be written.
    """
    check_model(model)
    values = model_to_dict(model)
    model_from_dict(values)  # An optimiser can leave a model that would not load.
    write_together({Path(path): to_json({"format": FORMAT, "model": values}, indent=2)})
