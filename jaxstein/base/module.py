"""Frozen pytree dataclasses, and the parameters that they declare."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxstein.base.arrays import as_array
from jaxstein.base.ranges import FINITE, Range

Tree = TypeVar("Tree")


class Spec(NamedTuple):
    valid: Range = FINITE
    search: tuple[float, float] = (-math.inf, math.inf)
    fitted: bool = True
    ndim: int | None = None


def parameter(
    low: float = -math.inf,
    high: float = math.inf,
    *,
    open: bool = False,
    search: tuple[float, float] | None = None,
    fitted: bool = True,
    ndim: int | None = None,
) -> Any:
    """Declare a field's valid range, which excludes its ends if `open`.

    Calibration keeps the field within `search` (the valid range by default) and leaves it alone if
    it is not `fitted`. `ndim` is its number of axes in one parameter set.
    """
    margin = 1e-6 if open else 0.0
    spec = Spec(Range(low, high, open), search or (low + margin, high - margin), fitted, ndim)
    return dataclasses.field(metadata={"spec": spec})


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a hashable setting, such as a size. A new value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(parameter, static))
class Module:
    """A subclass is a frozen dataclass and a pytree. JAX rebuilds it without running its checks."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = cls._fields()
        settings = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in settings]

        def flatten(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in children]
            return leaves, tuple(getattr(self, name) for name in settings)

        def unflatten(values: tuple[Any, ...], leaves: Any) -> Module:
            self = object.__new__(cls)
            self.__dict__.update(zip(settings + children, (*values, *leaves), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def _fields(cls) -> tuple[dataclasses.Field[Any], ...]:
        return dataclasses.fields(cls)  # type: ignore[arg-type]

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __eq__(self, other: object) -> bool:
        (mine, structure), (theirs, other_structure) = jax.tree.flatten(self), jax.tree.flatten(other)
        return structure == other_structure and all(map(np.array_equal, mine, theirs))  # type: ignore[operator]

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))


class Parametrised(Module):
    """A module whose leaves are real model parameters, converted and checked on construction."""

    def __post_init__(self) -> None:
        for field in self._fields():
            value = getattr(self, field.name)
            if not field.metadata.get("static") and not _is_container(value):
                object.__setattr__(self, field.name, as_array(field.name, value))
        check_parameters(self)


def _is_container(value: Any) -> bool:
    """Is this a part of the model or a network's weights, rather than one array?"""
    if isinstance(value, list | tuple):
        return any(_is_container(item) or np.ndim(item) > 1 for item in value)
    return value is not None and not jax.tree_util.all_leaves([value])


class Leaf(NamedTuple):
    name: str  # "hurst"
    path: str  # "kernel.hurst"
    spec: Spec
    value: Any


def leaves(module: Module, prefix: str = "") -> Iterator[Leaf]:
    """Every parameter, in the order of `jax.tree.leaves`."""
    for field in module._fields():
        value, path = getattr(module, field.name), prefix + field.name
        if isinstance(value, Module):
            yield from leaves(value, path + ".")
        elif not field.metadata.get("static"):
            for array in jax.tree.leaves(value):
                yield Leaf(field.name, path, field.metadata.get("spec", Spec()), array)


def check_parameters(module: Module) -> None:
    for leaf in leaves(module):
        leaf.spec.valid.check(leaf.name, leaf.value)


def sanitise_parameters(module: Tree) -> tuple[Tree, jax.Array]:
    """The module with harmless stand-ins for invalid parameters, and whether all were valid."""
    assert isinstance(module, Module)
    pairs = [leaf.spec.valid.sanitise(jnp.asarray(leaf.value, float)) for leaf in leaves(module)]
    valid = jnp.all(jnp.array([jnp.all(ok) for _, ok in pairs], bool))
    return jax.tree.unflatten(jax.tree.structure(module), [value for value, _ in pairs]), valid
