"""Valid ranges: a concrete value outside one raises, and a traced one is swapped and flagged."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxstein.base.arrays import Numeric, as_array, is_traced
from jaxstein.base.messages import Refusal


@dataclass(frozen=True)
class Range:
    """The finite numbers between `low` and `high`, without both ends if `open`, or just the one that it names."""

    low: float = -math.inf
    high: float = math.inf
    open: bool | Literal["low", "high"] = False

    @property
    def excluded(self) -> tuple[bool, bool]:
        return bool(self.open) and self.open != "high", bool(self.open) and self.open != "low"

    def contains(self, value: Any) -> Any:
        above = value > self.low if self.excluded[0] or math.isinf(self.low) else value >= self.low
        return above & (
            value < self.high if self.excluded[1] or math.isinf(self.high) else value <= self.high
        )

    def check(self, name: str, value: Any) -> None:
        """Raise if `value` is concrete and out of range."""
        if (isinstance(value, float) and self.contains(float(value))) or is_traced(value):
            return
        value = np.asarray(value)
        if value.size and not (self.contains(value.min().item()) and self.contains(value.max().item())):
            index = np.argwhere(~self.contains(value))[0].tolist()
            where = f" at index {', '.join(map(str, index))}" if value.size > 1 else ""
            raise Refusal(f"{name} must be {self}, got {value[tuple(index)]}{where}")

    def checked(self, name: str, value: Numeric) -> Any:
        array = as_array(name, value)
        self.check(name, array)
        return array

    @property
    def interior(self) -> float:
        """A harmless stand-in for an invalid value."""
        if math.isfinite(self.low) and math.isfinite(self.high):
            return (self.low + self.high) / 2
        return min(max(1.0, self.low + 1), self.high - 1)

    def sanitise(self, value: Any) -> tuple[jax.Array, jax.Array]:
        """Swap invalid elements for harmless ones, so that they cannot reach other gradients."""
        valid = self.contains(value)
        return jnp.where(valid, value, self.interior), valid

    def __str__(self) -> str:
        if math.isfinite(self.low) and math.isfinite(self.high):
            left, right = "[("[self.excluded[0]], "])"[self.excluded[1]]
            return f"in {left}{self.low:g}, {self.high:g}{right}"
        if math.isfinite(self.low):
            return f"finite and {'above' if self.excluded[0] else 'at least'} {self.low:g}"
        if math.isfinite(self.high):
            return f"finite and {'below' if self.excluded[1] else 'at most'} {self.high:g}"
        return "finite"


FINITE = Range()
POSITIVE = Range(0.0, open=True)
NON_NEGATIVE = Range(0.0)


def check_size(name: str, value: Any, low: int, high: int | None = None) -> None:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        limits = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise Refusal(f"{name} must be a whole number {limits}, got {value!r}")
