"""Brings what earlier releases stored up to today's format, as it loads. Nothing else knows of those formats.

Format 2 added jumps and keys to a journal's lines; 3 clocks and presets; 4 overlays, rolled models and the loss; and 5 the
pull of κ in a rolled curve, and a batch's settings themselves in place of their digest.
"""

import base64
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxstein.base.arrays import lenient
from jaxstein.calibration.start import knots
from jaxstein.model.catalogue import ABSENT, CHOICES, PARTS
from jaxstein.store.formats import FORMAT, Record
from jaxstein.transform.legendre import dropped_modes


class Damping:
    """For the changelog's unpickler. `Operators` of format 3 held one."""


class DroppedModes(dropped_modes.DroppedModes):
    """The same. It had only the usual samples."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (old := state.pop("damping", None)) is not None:
            symbols = lenient(dropped_modes.sampled_symbols)(
                old.kernel, old.maturity, old.levels, (old.kappa, old.share)
            )
            names = "real_symbol", "squared_symbol", "counts", "moved_kappa"
            state |= dict(zip(names, (*symbols, old.kappa), strict=True))
        vars(self).update(state)


def other_journals(folder: Path) -> list[Path]:
    """Up to format 4, each further process of a batch wrote its own."""
    return sorted(folder.glob("fits-*.jsonl"))


def fit(record: Record) -> Record:
    """A saved fit or model."""
    if record["format"] == FORMAT:
        return record
    if isinstance(model := record.get("model"), dict) and "elapsed" in model:
        rest = {key: value for key, value in model.items() if key != "elapsed"}
        record = record | {"model": rest | {"rolled": [[model["elapsed"], None]]}}
    return ({"inside_bid_ask": None} if record.get("maturities") else {}) | record | {"format": FORMAT}


def loss(stored: Record) -> Record:
    """What a fit has minimised. Its default bounds let κ be positive, and it had no horizon."""
    if stored["format"] == FORMAT:
        return stored
    settings = json.loads(stored["settings"])
    settings |= {"bounds": {"kappa": [-50.0, 2.0]} | settings["bounds"], "horizon": 0.0}
    return stored | {"settings": json.dumps(settings)}


def line(record: Record, manifest: Record) -> Record:
    """Of a journal. In format 1 it has no key until `with_keys` finds its quotes."""
    if "journal" not in record:
        key = dict(enumerate(manifest.get("adopted", []))).get(number := record["surface"])
        record = record | {"journal": {"key": key or "", "slot": f"#{number}", "run": 0}}
    if "fit" in record.get("journal", {}):
        record = record | {"journal": record["journal"] | _by_name(record)}
    return fit(record)


def _by_name(record: Record) -> Record:
    """Format 2 held one vector: the leaves of the `Fit`, and then the errors."""
    numbers = np.frombuffer(base64.b64decode(record["journal"]["fit"]), "<f8")
    size = sum(map(_size, record["standard_errors"].values()))
    flags = iter(numbers[2 * size + 6 :] != 0)

    def like(value: Any) -> Any:
        return list(map(like, value)) if isinstance(value, list) else bool(next(flags))

    return {
        "rmse": numbers[size],
        "loss": numbers[size + 2],
        "at_bound": {name: like(value) for name, value in record["standard_errors"].items()},
        "errors": base64.b64encode(numbers[3 * size + 6 :].tobytes()).decode(),
    }


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, list) else 1


def with_keys(manifest: Record, records: Sequence[Record], key_for: Callable[[Record], str | None]) -> Record:
    """The manifest, with the key of each line that has none, if its quotes can be found."""
    keys = dict(enumerate(manifest.get("adopted", [])))
    keys |= {each["surface"]: key_for(each) for each in records if not each["journal"]["key"]}
    return manifest | {"adopted": list(map(keys.get, range(max(keys) + 1)))} if keys else manifest


def manifest(stored: Record, records: Callable[[], list[Record]]) -> Record:
    """With those of its settings that its fits show. The next run gives the others."""
    if stored["format"] == FORMAT:
        return stored
    found: Record = {"format": FORMAT, "settings": {"tails": 0.0}, "adopted": stored.get("adopted", [])}
    found["presets"] = stored.get("presets", {})
    if record := next((each for each in records() if each["model"]), None):
        found["settings"] |= _shown_by(record)
    return found


def _shown_by(record: Record) -> Record:
    model, minimised = record["model"], record["journal"].get("minimised")
    found = {
        key: name for key in CHOICES if (name := model.get(key, ABSENT.get(key))) in PARTS.get(key, [name])
    }
    if found.get("curve") == "piecewise_linear":
        maturities = np.array([row["maturity"] for row in record["maturities"]])
        del found["curve"]
        for name in ("free", "piecewise_linear"):
            if knots(maturities, name) == model["times"]:
                found["curve"] = name
    found |= _in_use(record["method"]) if record.get("method") else {}
    found["overlay"] = "overlay" in record
    found |= dict.fromkeys(record.get("targets", {}) if minimised else (), True)
    if minimised:
        found |= json.loads(minimised["settings"])
        found["tails"] = next((target[-1] for target in minimised["targets"] if target[0] == "Tails"), 0.0)
        found |= {} if minimised["prior"] else {"prior": None, "prior_weight": None}
    return found


def _in_use(method: Record) -> Record:
    """A fit has the method as it was given, with its default size left out and with keys that did not count."""
    is_trace = method["formula"] == "trace"
    unused = ["basis", "sign"] * is_trace + ["degree"] * (method["quadrature"] == "midpoint")
    n = method["n"] or (200 if is_trace or method["basis"] == "uniform" else 16)
    return {key: value for key, value in method.items() if key not in unused} | {"n": n}
