"""Named sets of settings. A later release may change one, so a history keeps the meaning that it began with."""

from typing import Any

from jaxstein.base.messages import Refusal

Tables = dict[str, dict[str, Any]]

PRESETS: dict[str, Tables] = {
    "close": {
        # With one law of falls, the crashes that long expiries want would put the short ones' far puts above their asks.
        "model": {"jumps": "hyperexponential", "clock": "free", "jump_rates": "free"},
        # A second start more than doubles the time and hardly ever fits closer, and the last thousandth of the loss takes
        # half of the steps.
        "calibration": {"starts": 1, "tails": 1.0, "batch_tolerance": 1e-3},
    },
    "joint": {
        "model": {"jumps": "kou", "clock": "free", "spikes": 2},
        "calibration": {
            "starts": 1,
            "tails": 1.0,
            "tolerance": 3e-3,
            "max_iterations": 400,
        },
        # The clock then covers the first days too.
        "quotes": {"min_days": 0.5},
    },
}


def find_preset(name: Any, stored: dict[str, Tables]) -> Tables:
    if not isinstance(name, str) or name not in PRESETS:
        raise Refusal(f"preset must be one of {', '.join(PRESETS)}, got {name!r}")
    return stored.get(name, PRESETS[name])
