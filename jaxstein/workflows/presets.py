"""Named sets of settings. A later release may change one, so a history keeps the meaning that it began with."""

from pathlib import Path
from typing import Any, NamedTuple

from jaxstein.base.messages import Refusal
from jaxstein.calibration.settings import FitSettings
from jaxstein.store.journal import MANIFEST, read_manifest

Tables = dict[str, dict[str, Any]]

PRESETS: dict[str, Tables] = {
    "close": {
        "model": {"jumps": "kou", "clock": "free", "jump_rates": "free"},
        # With a clock, a second start more than doubles the time and hardly ever fits closer.
        "calibration": {"time_roughness": FitSettings.time_roughness, "starts": 1},
    }
}


class Preset(NamedTuple):
    name: str
    tables: Tables  # as in a config


def find_preset(name: Any, history: Path | None) -> Preset:
    if not isinstance(name, str) or name not in PRESETS:
        raise Refusal(f"preset must be one of {', '.join(PRESETS)}, got {name!r}")
    manifest = read_manifest(history) if history and (history / MANIFEST).is_file() else None
    return Preset(name, (manifest or {}).get("presets", {}).get(name, PRESETS[name]))
