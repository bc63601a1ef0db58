"""Models as plain data: the `model` of a saved fit, and the [model] table of a config."""

import contextlib
import functools
import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.base.module import with_fields
from jaxstein.base.parametrised import leaves
from jaxstein.base.version import VERSION
from jaxstein.calibration.parameters import parameters
from jaxstein.model.catalogue import PARTS, model_from_dict, part_names, saved_names
from jaxstein.model.curves import RolledCurve
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.runtime.files import write_together
from jaxstein.store import earlier
from jaxstein.store.formats import FORMAT, Record, check_format, iso_date, to_json
from jaxstein.store.journal import LINES, of_underlying, record_for


def plain_parameters(model: SteinStein) -> dict[str, Any]:
    """As `parameters`, in lists and under the keys of a file."""
    values, structure = jax.tree.flatten(model)
    lists = [np.asarray(value).tolist() for value in values]
    return {
        key: [lists[place] for place in places] if isinstance(places, list) else lists[places]
        for key, places in _places(structure).items()
    }


@functools.lru_cache(maxsize=64)
def _places(structure: Any) -> dict[str, Any]:
    """Of each key's leaves. A history asks this for each of its fits."""
    model = structure.unflatten(range(structure.num_leaves))
    renamed, paths = saved_names(model), {leaf.name: leaf.path for leaf in leaves(model)}
    return {renamed.get(paths.get(name, name), name): places for name, places in parameters(model).items()}


def with_plain_parameters(like: SteinStein, values: Mapping[str, Any], dtype: Any) -> SteinStein:
    """The inverse of `plain_parameters`, for any kind of model. Raises `Refusal` if the values are of another."""
    found: list[Any] = []
    for key, own in _places(jax.tree.structure(like)).items():
        if key not in values:
            raise Refusal(f"it has no parameter {key}")
        found += values[key] if isinstance(own, list) else [values[key]]
    arrays = [np.asarray(value, dtype)[()] for value in found]
    if list(map(np.shape, arrays)) != [np.shape(leaf.value) for leaf in leaves(like)]:
        raise Refusal("its parameters have other shapes")
    return jax.tree.unflatten(jax.tree.structure(like), arrays)


def model_to_dict(model: SteinStein) -> dict[str, Any]:
    if type(curve := model.curve) is RolledCurve:
        earlier = model_to_dict(with_fields(model, curve=curve.base))
        kappa = None if curve.past_kappa is None else float(curve.past_kappa)
        return earlier | {"rolled": [*earlier.get("rolled", []), [float(curve.elapsed), kappa]]}
    found = part_names(model) | plain_parameters(with_fields(model, overlay=None))
    if model.overlay is not None:
        found["overlay"] = {leaf.name: np.asarray(leaf.value).tolist() for leaf in leaves(model.overlay)}
    return found


def described(model: SteinStein) -> dict[str, Any]:
    """`model_to_dict`, but a model with a part of the user's own gets the names of its classes."""
    try:
        return model_to_dict(model)
    except Refusal:
        names = {key: type(part).__name__ for key in PARTS if (part := getattr(model, key)) is not None}
        return plain_parameters(model) | names


def is_batch(path: Path) -> bool:
    return path.suffix.lower() == ".jsonl" or (path / LINES).exists()


def load_record(
    path: str | os.PathLike[str], quote_date: Any = None, underlying: str | None = None
) -> Record:
    """A saved fit or model that holds a model: from its file, from its folder, or from a batch."""
    path = Path(path)
    # A fit without a date, or one of several on a date, is named by its source.
    with contextlib.suppress(ValueError):
        quote_date = quote_date and iso_date(quote_date)
    if is_batch(path):
        record = record_for(path, quote_date, underlying)
    else:
        try:
            record = json.loads((path / "fit.json" if path.is_dir() else path).read_bytes())
        except ValueError as error:
            raise Refusal(f"{path} is not valid JSON: {error}") from None
        check_format(record, path)
        [record] = of_underlying([earlier.fit(record)], underlying, path)
        if quote_date not in (None, record.get("quote_date")):
            raise Refusal(
                f"{path} holds the fit of {record.get('quote_date') or 'no date'}, not of {quote_date}"
            )
    if not isinstance(record.get("model"), dict):
        cause = f" for {quote_date}: {record.get('reason')}" if quote_date else ""
        raise Refusal(f"{path} holds no model{cause}")
    return record


def load_model(
    path: str | os.PathLike[str], quote_date: Any = None, underlying: str | None = None
) -> SteinStein:
    """Read a model that `save_model`, `save_fit`, a batch or the command line wrote.

    Args:
        path: the JSON file or its folder; or a batch's folder or its `fits.jsonl`.
        quote_date: which of a batch's fits, as a date or "YYYY-MM-DD"; for an undated one, its `source`.
        underlying: which one's, if the batch has several.

    Returns:
        The model, equal to the one that was saved. It warns if that fit had not converged.

    Raises:
        ValueError: if the file is damaged, has a later format, or holds no model for that date.
        OSError: if it cannot be read.
    """
    return model_of(load_record(path, quote_date, underlying), path)


def model_of(record: Record, path: object) -> SteinStein:
    """It warns the caller's caller if the fit had not converged."""
    if record.get("converged") is False:
        warnings.warn(
            f"the fit in {path} did not converge: {record.get('reason')}", RuntimeWarning, stacklevel=3
        )
    return model_from_dict(record["model"])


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
    write_together({Path(path): to_json({"format": FORMAT, "version": VERSION, "model": values}, indent=2)})
