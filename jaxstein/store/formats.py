"""The version that every stored file carries."""

import datetime
import json
from typing import Any

from jaxstein.base.messages import Refusal

FORMAT = 5

Record = dict[str, Any]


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
