"""Modules whose leaves are real parameters, each with a valid range."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxstein.base.arrays import as_array, detached
from jaxstein.base.module import Module, Tree, fields, without_functions
from jaxstein.base.ranges import FINITE, Range


class Spec(NamedTuple):
    valid: Range = FINITE
    search: tuple[float, float] = (-math.inf, math.inf)
    fitted: bool = True
    ndim: int | None = None
    # If it is positive, calibration steps in log(value + this), in which zero can be reached and left.
    log_offset: float = 0.0
    # Another field, which may be None. If it is not, this one has a value for each of its entries.
    along: str | None = None


_UNDECLARED = Spec()
_NUMBERS = float, np.ndarray


def parameter(
    low: float = -math.inf,
    high: float = math.inf,
    *,
    open: bool | Literal["low", "high"] = False,
    search: tuple[float, float] | None = None,
    fitted: bool = True,
    ndim: int | None = None,
    default: Any = dataclasses.MISSING,
) -> Any:
    """Declare a field of a kernel, curve or jump law as a parameter with a valid range.

    Args:
        low, high: the range. A concrete value outside it raises `ValueError`; a traced one gives NaN.
        open: whether the range excludes its ends, or which one it excludes.
        search: the default bounds in calibration; the valid range if None.
        fitted: False for a field that calibration leaves alone.
        ndim: its number of axes in one parameter set, so that a stacked model can be told apart.
        default: its value when it is left out.

    Returns:
        A dataclass field.
    """
    valid = Range(low, high, open)
    inside = low + 1e-6 * valid.excluded[0], high - 1e-6 * valid.excluded[1]
    spec = Spec(valid, search or inside, fitted, ndim)
    return dataclasses.field(default=default, metadata={"spec": spec})


def with_spec(field: Any, **changes: Any) -> Any:
    """A `parameter` with what only built-in ones can state."""
    return dataclasses.field(
        default=field.default, metadata={"spec": field.metadata["spec"]._replace(**changes)}
    )


class Parametrised(Module):
    """A module whose leaves are real model parameters, converted and checked on construction."""

    def __post_init__(self) -> None:
        if not all(hasattr(self, field.name) for field in fields(self)):
            return  # A custom __init__ has called its parent's, and is checked when it ends.
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            # Another part has copied its own arrays.
            if not field.metadata.get("static") and not isinstance(value, Parametrised):
                value = value if _is_container(value) else as_array(field.name, value)
                object.__setattr__(self, field.name, detached(value))
        check_parameters(self)

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed, or parameters of its parts, as in `hurst=0.2`.

        Raises `TypeError` for a name that is unknown, or that two parts share: give that one with its
        path, as in `**{"kernel.rate": 2.0}`.
        """
        names = self.__dataclass_fields__.keys()  # type: ignore[attr-defined]
        own = {name: value for name, value in changes.items() if name in names}
        inner: dict[str, dict[str, Any]] = {}
        for name in changes.keys() - names:
            part, _, rest = self._path_of(name, own).partition(".")
            inner.setdefault(part, {})[rest] = changes[name]
        for part, values in inner.items():
            own[part] = own.get(part, getattr(self, part)).replace(**values)
        return super().replace(**own)

    def _path_of(self, name: str, new_parts: dict[str, Any]) -> str:
        parts = {field.name: new_parts.get(field.name, getattr(self, field.name)) for field in fields(self)}
        found = [
            leaf
            for prefix, part in parts.items()
            if isinstance(part, Parametrised)
            for leaf in leaves(part, f"{prefix}.")
        ]
        paths = sorted({leaf.path for leaf in found if name in (leaf.name, leaf.path)})
        if len(paths) > 1:
            raise TypeError(f"{name!r} could be {' or '.join(paths)}")
        if not paths:
            known = ", ".join(dict.fromkeys([*parts, *(leaf.name for leaf in found)]))
            raise TypeError(f"{type(self).__name__} has no field or parameter {name!r}, only {known}")
        return paths[0]


def _is_container(value: Any) -> bool:
    """Is this a part of the model, a network or a function, rather than one array?"""
    if isinstance(value, float):
        return False
    if isinstance(value, list | tuple):
        return any(_is_container(item) or np.ndim(item) > 1 for item in value)
    return callable(value) or value is not None and not jax.tree_util.all_leaves([value])


class Leaf(NamedTuple):
    name: str  # "hurst"
    path: str  # "kernel.hurst"
    spec: Spec
    value: Any


def leaves(module: Module, prefix: str = "") -> Iterator[Leaf]:
    """Every parameter, in the order of `jax.tree.leaves`."""
    for name, spec in _specs(type(module)):
        if (value := getattr(module, name)) is None:
            continue
        is_number = isinstance(value, _NUMBERS)
        if not is_number and isinstance(value, Module):
            yield from leaves(value, f"{prefix}{name}.")
            continue
        if spec.along:
            spec = spec._replace(along=None) if getattr(module, spec.along) is None else spec._replace(ndim=1)
        for array in [value] if is_number else jax.tree.leaves(without_functions(value)):
            yield Leaf(name, prefix + name, spec, array)


@functools.cache
def _specs(kind: type[Module]) -> list[tuple[str, Spec]]:
    own = [field for field in fields(kind) if not field.metadata.get("static")]
    return [(field.name, field.metadata.get("spec", _UNDECLARED)) for field in own]


def check_parameters(module: Module) -> None:
    for leaf in leaves(module):
        leaf.spec.valid.check(leaf.name, leaf.value)


def sanitise_parameters(module: Tree) -> tuple[Tree, jax.Array]:
    """The module with harmless stand-ins for invalid parameters, and whether all were valid."""
    assert isinstance(module, Module)
    pairs = [leaf.spec.valid.sanitise(jnp.asarray(leaf.value, float)) for leaf in leaves(module)]
    valid = jnp.all(jnp.array([jnp.all(ok) for _, ok in pairs], bool))
    return jax.tree.unflatten(jax.tree.structure(module), [value for value, _ in pairs]), valid
