"""Named sets of settings. A later release may change one, so a history keeps the meaning that it began with."""

from pathlib import Path
from typing import Any, NamedTuple

from jaxstein.base.messages import Refusal
from jaxstein.store.journal import MANIFEST, read_manifest

Tables = dict[str, dict[str, Any]]

# With a clock, a second start more than doubles the time and hardly ever fits closer.
_IN_FORMAT_3: Tables = {
    "model": {"jumps": "kou", "clock": "free", "jump_rates": "free"},
    "calibration": {"time_roughness": 1e-7, "starts": 1},
}
PRESETS: dict[str, Tables] = {
    "close": {
        # With one law of falls, the crashes that long expiries want would put the short ones' far puts above their asks.
        "model": _IN_FORMAT_3["model"] | {"jumps": "hyperexponential"},
        # The last thousandth of the loss takes half of the steps.
        "calibration": _IN_FORMAT_3["calibration"] | {"tails": 1.0, "batch_tolerance": 1e-3},
    }
}


class Preset(NamedTuple):
    name: str
    tables: Tables  # as in a config


def find_preset(name: Any, history: Path | None) -> Preset:
    if not isinstance(name, str) or name not in PRESETS:
        raise Refusal(f"preset must be one of {', '.join(PRESETS)}, got {name!r}")
    manifest = read_manifest(history) if history and (history / MANIFEST).is_file() else None
    # A history may also have begun with the flags that the preset then stood for.
    usual = _IN_FORMAT_3 if manifest and manifest["format"] <= 3 else PRESETS[name]
    return Preset(name, (manifest or {}).get("presets", {}).get(name, usual))
