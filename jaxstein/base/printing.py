"""Nested objects as text that reads like the call that would build them."""

import enum
import textwrap
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_WIDTH = 88
_LISTED = 20  # a larger array shows only its type and shape


def call_text(name: str, arguments: Mapping[str, Any]) -> str:
    return _enclosed(f"{name}(", [f"{key}={_text(value)}" for key, value in arguments.items()], ")")


def _enclosed(left: str, items: list[str], right: str) -> str:
    line = left + ", ".join(items) + right
    if len(line) <= _WIDTH and "\n" not in line:
        return line
    return left + "\n" + textwrap.indent("".join(f"{item},\n" for item in items), "    ") + right


def _text(value: Any) -> str:
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if isinstance(value, dict):
        return _enclosed("{", [f"{key!r}: {_text(item)}" for key, item in value.items()], "}")
    if isinstance(value, list):
        return _enclosed("[", list(map(_text, value)), "]")
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(value)
    if isinstance(value, jax.core.Tracer) or value.size > _LISTED or not isinstance(value.dtype, np.dtype):
        return f"{value.dtype}{list(value.shape)}"
    return _numbers(value.tolist())


def _numbers(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_numbers, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
