"""All that a fit has minimised, as plain data, from which its risk to the quotes can be found later."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.base.settings import declared
from jaxstein.calibration.fit import Fit
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.prior import aligned
from jaxstein.calibration.targets.tails import Tails
from jaxstein.calibration.targets.target import MARKET_TARGETS
from jaxstein.model.catalogue import model_from_dict
from jaxstein.store import earlier
from jaxstein.store.formats import FORMAT, Record, check_format
from jaxstein.store.identity import digest_of
from jaxstein.store.models import model_to_dict

LOSS_FILE = "loss.json"


class Loss(NamedTuple):
    surface: Surface
    settings: FitSettings  # but for the pricer
    targets: list[Any]
    value: float


def loss_record(fit: Fit, surface: Surface) -> Record | None:
    """None if the fit does not know its settings, or they cannot be saved."""
    if (settings := fit.settings) is None:
        return None
    try:
        prior = settings.prior and model_to_dict(aligned(settings.prior, fit.model))
    except Refusal:
        return None
    given = {name: getattr(settings, name) for name, each in declared(FitSettings).items() if each.kind}
    given["fixed"] = [settings.fixed] if isinstance(settings.fixed, str) else list(settings.fixed)
    given["bounds"] = dict(settings.bounds or {})
    weight = np.broadcast_to(surface.weight, surface.shape)
    return {
        "format": FORMAT,
        "value": float(fit.loss),
        # As text, since a bound may be infinite.
        "settings": json.dumps(given, default=lambda array: np.asarray(array).tolist()),
        "prior": prior,
        "quotes": list(map(_encoded, (*surface.live_quotes(), weight[weight > 0]))),
        "targets": [
            [type(each).__name__, *map(_encoded, jax.tree.leaves(each))] for each in fit.targets or ()
        ],
    }


def for_file(record: Record) -> Record:
    """Beside a `fit.json`, with what ties it to that."""
    return (record.get("journal", {}).get("minimised") or {"format": FORMAT}) | {
        "model": digest_of(record["model"])
    }


def load_loss(record: Mapping[str, Any], path: Path) -> Loss | None:
    """From a batch's line, or from the file beside a single fit. None if it was not kept."""
    stored = record.get("journal", {}).get("minimised")
    beside = (path if path.is_dir() else path.parent) / LOSS_FILE
    try:
        if stored is None and beside.is_file():
            check_format(stored := json.loads(beside.read_bytes()), beside)
            stored = stored if stored["model"] == digest_of(record["model"]) and "quotes" in stored else None
        if stored is None:
            return None
        stored = earlier.loss(stored)
        settings = FitSettings(
            **json.loads(stored["settings"]), prior=stored["prior"] and model_from_dict(stored["prior"])
        )
        kinds: dict[str, Any] = {kind.__name__: kind for kind in MARKET_TARGETS.values()} | {"Tails": Tails}
        targets = [kinds[name](*map(_decoded, arrays)) for name, *arrays in stored["targets"]]
        return Loss(Surface(*map(_decoded, stored["quotes"])), settings, targets, stored["value"])
    except (KeyError, TypeError, ValueError) as error:
        raise Refusal(f"the saved loss of {path} is damaged: {error}") from None


def _encoded(array: Any) -> str | float:
    array = np.asarray(array, "<f8")
    return array.item() if array.ndim == 0 else base64.b64encode(array.tobytes()).decode()


def _decoded(text: str | float) -> Any:
    return np.frombuffer(base64.b64decode(text), "<f8") if isinstance(text, str) else text
