"""The version that every stored file carries."""

import datetime
import json
from collections.abc import Mapping
from typing import Any

from jaxstein.base.messages import Refusal

# Format 2 adds jumps, and histories that grow. Format 3 adds clocks, jump rates that change, a third law, and presets.
# Format 4 adds overlays, rolled models, and histories that are fitted to more than the surfaces.
# A file takes the lowest format that holds it, so that earlier releases open what they can.
FORMAT = 4

Record = dict[str, Any]


def format_for(model: Mapping[str, Any]) -> int:
    """For a file that holds this model."""
    if "overlay" in model or "elapsed" in model:
        return 4
    if "clock" in model or "jump_rates" in model or model.get("jumps") == "hyperexponential":
        return 3
    return 2 if "jumps" in model else 1


def check_format(record: Any, path: object) -> None:
    version = record.get("format") if isinstance(record, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise Refusal(f"{path} has format {version}, and this jaxstein reads up to {FORMAT}: upgrade it")
    if version is not None and (type(version) is not int or version < 1):
        raise Refusal(f"{path} has format = {version!r}, which must be a whole number from 1, without quotes")
    if version is None:
        raise Refusal(f"{path} was not saved by jaxstein: it has no known 'format'")


def to_json(record: Record, indent: int | None = None) -> str:
    return json.dumps(record, indent=indent, allow_nan=False) + "\n"


def iso_date(value: Any) -> str:
    """From text, a date, a pandas Timestamp or a NumPy datetime."""
    try:
        return datetime.date.fromisoformat(str(value)[:10]).isoformat()
    except ValueError:
        raise Refusal(f"a date must be a date object, or be written as YYYY-MM-DD, got {value!r}") from None
