"""Conversions that behave sensibly both on concrete values and under a trace."""

import datetime
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxstein.base.messages import Refusal

# A number, a list, a NumPy or JAX array or a pandas Series. Fields convert on construction.
Numeric: TypeAlias = Any
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_TIMES = (np.timedelta64, np.datetime64, datetime.date, datetime.timedelta)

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


def lenient(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` under NumPy's rules for ranks and types, whatever the caller asks of its own code.

    Each jitted core and public hook needs it, and each derivative rule too, because JAX traces those later.
    """

    @functools.wraps(function)
    def promoting(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return promoting


def is_traced(tree: Any) -> bool:
    if isinstance(tree, np.ndarray | np.generic | bool):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def precision() -> np.finfo:
    """The limits of the float type that JAX is set to."""
    return np.finfo(jax.dtypes.canonicalize_dtype(float))


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, precision().dtype)


def namespace(tree: Any) -> Any:
    """NumPy for concrete values, where `jax.numpy` would compile each operation for each shape."""
    return jnp if is_traced(tree) else np


def detached(tree: Any) -> Any:
    """With copies of its NumPy arrays, which their owner may change later."""
    if isinstance(tree, float) or not any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def as_array(name: str, value: Numeric, dtype: type = float) -> Any:
    """`value` as an array of one strong type, so that 1, 1.0 and np.float32(1) share a compilation."""
    if dtype is float and type(value) in (float, np.float64):
        return np.float64(value)
    if type(value) is np.ndarray and value.dtype == dtype:
        return value[()]
    if dtype is float and any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise Refusal(f"{name} must be real, got a complex value")
    if isinstance(value, jax.Array) or is_traced(value):
        return jnp.asarray(value, dtype=dtype)
    if np.ma.is_masked(value):
        raise Refusal(
            f"{name} has masked values, which only a Surface can leave out: fill them, or drop them"
        )
    if _holds_time(value):
        raise Refusal(
            f"{name} must be a plain number, not a date or a time span. Times are in years, as in "
            '(expiry - today) / np.timedelta64(365, "D")'
        )
    try:
        if value is None or (dtype is bool and np.asarray(value).dtype.kind in "US"):
            raise TypeError
        return np.asarray(value, dtype=dtype)[()]
    except (TypeError, ValueError):
        kind = "true or false" if dtype is bool else "numeric"
        raise Refusal(f"{name} must be {kind}, got {value!r}") from None


def _holds_time(value: Any) -> bool:
    """NumPy would turn these into counts of days or nanoseconds."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return False
    return array.dtype.kind in "mM" or (
        array.dtype == object and any(isinstance(x, _TIMES) for x in array.flat)
    )


def safe_sqrt(value: Any) -> jax.Array:
    """The square root, but zero with a zero derivative at and below zero. NaN stays NaN."""
    return jnp.where(value <= 0, 0.0, jnp.sqrt(jnp.where(value <= 0, 1.0, value)))


def scaled(z: jax.Array, factor: Any) -> jax.Array:
    """A complex number times a real one, which `*` would make complex first."""
    return jax.lax.complex(z.real * factor, z.imag * factor)


def squared_modulus(z: jax.Array) -> jax.Array:
    return z.real * z.real + z.imag * z.imag


def reciprocal(z: jax.Array) -> jax.Array:
    """Without the guards against overflow, which make a complex division several times the code."""
    return scaled(jnp.conj(z), 1 / squared_modulus(z))


_broadcast = functools.lru_cache(maxsize=256)(np.broadcast_shapes)


def broadcast_shape(**arrays: Any) -> tuple[int, ...]:
    try:
        return _broadcast(
            *[array.shape if hasattr(array, "shape") else np.shape(array) for array in arrays.values()]
        )
    except ValueError:
        shapes = ", ".join(f"{name} {np.shape(array)}" for name, array in arrays.items())
        raise Refusal(f"shapes do not broadcast: {shapes}") from None


def select(condition: jax.Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
