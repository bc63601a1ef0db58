"""The version that every stored file carries."""

import json
from typing import Any

FORMAT = 1

Record = dict[str, Any]


def check_format(record: Any, path: object) -> None:
    version = record.get("format") if isinstance(record, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jaxstein reads up to {FORMAT}: upgrade it")
    if version != FORMAT:
        raise ValueError(f"{path} was not saved by jaxstein: it has no known 'format'")


def to_json(record: Record, indent: int | None = None) -> str:
    return json.dumps(record, indent=indent, allow_nan=False) + "\n"
