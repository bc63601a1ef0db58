"""Models as plain data: the `model` of a saved fit, and the [model] table of a config."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxstein.base.files import write_together
from jaxstein.calibration.parameters import parameters
from jaxstein.model.catalogue import model_from_dict, part_names
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.results.formats import check_format, format_for, to_json


def plain_parameters(model: SteinStein) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in parameters(model).items()}


def model_to_dict(model: SteinStein) -> dict[str, Any]:
    return part_names(model) | plain_parameters(model)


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
    write_together({Path(path): to_json({"format": format_for(values), "model": values}, indent=2)})
