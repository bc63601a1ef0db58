"""Conversions and checks that behave sensibly both on concrete values and under a trace."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

# A number, a list, a NumPy or JAX array or a pandas Series. Fields convert on construction.
Numeric: TypeAlias = Any
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Accelerators multiply float32 matrices with a 10-bit mantissa unless told otherwise.
dot = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


def constants(build: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Cache NumPy tables, and hand out copies: JAX remembers an array's precision across `enable_x64`."""
    cached = functools.cache(build)

    @functools.wraps(build)
    def copies(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return jax.tree.map(np.copy, cached(*args, **kwargs))  # type: ignore[arg-type]

    return copies


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def precision() -> np.finfo:
    """The limits of the float type that JAX is set to."""
    return np.finfo(jax.dtypes.canonicalize_dtype(float))


def as_array(name: str, value: Numeric, dtype: type = float) -> Any:
    """`value` as an array of one strong type, so that 1, 1.0 and np.float32(1) share a compilation."""
    if dtype is float and any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise ValueError(f"{name} must be real, got a complex value")
    if isinstance(value, jax.Array) or is_traced(value):
        return jnp.asarray(value, dtype=dtype)
    try:
        if value is None or (dtype is bool and np.asarray(value).dtype.kind in "US"):
            raise TypeError
        return np.asarray(value, dtype=dtype)[()]
    except (TypeError, ValueError):
        kind = "true or false" if dtype is bool else "numeric"
        raise ValueError(f"{name} must be {kind}, got {value!r}") from None


def safe_sqrt(value: Any) -> jax.Array:
    """The square root, but zero with a zero derivative at and below zero. NaN stays NaN."""
    return jnp.where(value <= 0, 0.0, jnp.sqrt(jnp.where(value <= 0, 1.0, value)))


def broadcast_shape(**arrays: Any) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(np.shape(array) for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {np.shape(array)}" for name, array in arrays.items())
        raise ValueError(f"shapes do not broadcast: {shapes}") from None


@dataclass(frozen=True)
class Range:
    """The finite numbers between `low` and `high`, without the ends if `open`."""

    low: float = -math.inf
    high: float = math.inf
    open: bool = False

    def contains(self, value: Any) -> Any:
        if self.open:
            return (value > self.low) & (value < self.high)
        return (value >= self.low) & (value <= self.high) & (abs(value) < math.inf)

    def check(self, name: str, value: Any) -> None:
        """Raise if `value` is concrete and out of range."""
        if is_traced(value):
            return
        value = np.asarray(value)
        inside = self.contains(value)
        if not inside.all():
            raise ValueError(f"{name} must be {self}, got {value[~inside].flat[0]}")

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
            left, right = "()" if self.open else "[]"
            return f"in {left}{self.low:g}, {self.high:g}{right}"
        if math.isfinite(self.low):
            return f"finite and {'above' if self.open else 'at least'} {self.low:g}"
        if math.isfinite(self.high):
            return f"finite and {'below' if self.open else 'at most'} {self.high:g}"
        return "finite"


FINITE = Range()
POSITIVE = Range(0.0, open=True)
NON_NEGATIVE = Range(0.0)


def check_size(name: str, value: Any, low: int, high: int | None = None) -> None:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        limits = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {limits}, got {value!r}")
