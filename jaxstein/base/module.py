"""Frozen dataclasses that are pytrees. docs/architecture.md says why they are not equinox's."""

import abc
import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.base.printing import call_text

Tree = TypeVar("Tree")

_under_construction: set[int] = set()


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of a kernel, curve or method as a setting, such as a size, rather than a parameter.

    Args:
        default: its value when it is left out. Every value must be hashable, and a new one compiles anew.

    Returns:
        A dataclass field.
    """
    return dataclasses.field(default=default, metadata={"static": True})


def on_host() -> Any:
    """A last field that is no part of the pytree, so that JAX's transformations leave it out."""
    return dataclasses.field(default=None, metadata={"on host": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Module(abc.ABC):  # noqa: B024
    """A subclass is a frozen dataclass and a pytree. JAX rebuilds it without running its checks.

    A custom `__init__` may assign to fields, and `__post_init__` runs after it too.
    """

    _has_own_init: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        own_fields = inspect.get_annotations(cls)
        cls._has_own_init = "__init__" in vars(cls) or (cls._has_own_init and not own_fields)
        _prepare_defaults(cls, own_fields)
        dataclasses.dataclass(init=not cls._has_own_init, eq=False, repr=False)(cls)
        cls.__init__ = _unfrozen(cls.__init__)  # type: ignore[method-assign]
        _register(cls)

    def __post_init__(self) -> None:  # noqa: B027
        """Check or convert the fields."""

    def __setattr__(self, name: str, value: Any) -> None:
        if id(self) not in _under_construction:
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}: use replace({name}=...)")
        object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot delete field {name!r}")

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed. Raises `TypeError` for a name that is not a field."""
        if not self._has_own_init:
            return dataclasses.replace(self, **changes)  # type: ignore[type-var]
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        if unknown := changes.keys() - values.keys():
            raise TypeError(f"{type(self).__name__} has no field {unknown.pop()!r}")
        other = object.__new__(type(self))
        _unfrozen(lambda other: other.__dict__.update(values | changes))(other)
        return other

    def __eq__(self, other: object) -> bool:
        (mine, structure), (theirs, other_structure) = jax.tree.flatten(self), jax.tree.flatten(other)
        return structure == other_structure and all(map(np.array_equal, mine, theirs))  # type: ignore[operator]

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def __repr__(self) -> str:
        return call_text(type(self).__name__, self.printed_fields())

    def printed_fields(self) -> dict[str, Any]:
        """The fields to print. A part that is left out, as None by default, is not."""
        values = ((field, getattr(self, field.name, None)) for field in fields(self) if field.repr)
        return {field.name: value for field, value in values if not (value is field.default is None)}


def with_fields(module: Tree, **changes: Any) -> Tree:
    """`replace` without its checks, for values that are known to be sound, or that are no parameters."""
    other = object.__new__(type(module))
    vars(other).update(vars(module), **changes)
    return other


def unchecked(kind: type[Tree], **values: Any) -> Tree:
    """A module with these fields as they are, which its constructor might convert or refuse."""
    return with_fields(object.__new__(kind), **values)


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxstein.")


@functools.lru_cache(maxsize=1024)
def _refuse_subclass(kind: type[Module]) -> None:
    """The library has shortcuts for its own classes, which would pass over whatever a user's subclass changes."""
    parent = next(filter(is_ours, kind.__mro__))
    if not (parent is kind or inspect.isabstract(parent) or parent.__module__.startswith("jaxstein.base.")):
        raise Refusal(
            f"{kind.__name__} is a subclass of {parent.__name__}, which is no interface: subclass Kernel, "
            "ConvolutionKernel, Curve, Jumps, Method, Basis, Sign or Quadrature, and hold a built-in part as a field"
        )


def fields(module: Module | type[Module]) -> tuple[dataclasses.Field[Any], ...]:
    return _fields(module if isinstance(module, type) else type(module))  # type: ignore[arg-type]


_fields = functools.cache(dataclasses.fields)


def _prepare_defaults(cls: type[Module], own_fields: dict[str, Any]) -> None:
    """Allow an array as a default, and take a required field after a default as a keyword."""

    def has_default(field: dataclasses.Field[Any]) -> bool:
        return not (field.default is field.default_factory is dataclasses.MISSING)

    inherited = getattr(cls, "__dataclass_fields__", {})
    after_default = bool(inherited) and any(
        has_default(field) and field.init and not field.kw_only and field.name not in own_fields
        for field in dataclasses.fields(cls)  # type: ignore[arg-type]
    )
    for name, annotation in own_fields.items():
        if any(marker in str(annotation) for marker in ("ClassVar", "InitVar", "KW_ONLY")):
            continue
        value = getattr(cls, name, dataclasses.MISSING)
        field: Any = value if isinstance(value, dataclasses.Field) else dataclasses.field(default=value)
        if type(field.default).__hash__ is None:
            field.default, field.default_factory = (
                dataclasses.MISSING,
                functools.partial(copy.copy, field.default),
            )
        if has_default(field):
            after_default |= field.init and field.kw_only is not True
        elif after_default and name not in inherited:
            field.kw_only = True
        setattr(cls, name, field)


def _unfrozen(init: Callable[..., None]) -> Callable[..., None]:
    # A class that is sent to another process takes a copy of this closure, so it must hold no state of ours.
    @functools.wraps(init)
    def initialise(self: Module, /, *args: Any, **kwargs: Any) -> None:
        _initialise(init, self, args, kwargs)

    return initialise


def _initialise(init: Callable[..., None], module: Module, args: Any, kwargs: Any) -> None:
    if id(module) in _under_construction:  # a call of super().__init__
        return init(module, *args, **kwargs)
    _refuse_subclass(type(module))
    _under_construction.add(id(module))
    try:
        init(module, *args, **kwargs)
        if module._has_own_init:
            _finish_own_init(module)
    finally:
        _under_construction.discard(id(module))
    return None


def _finish_own_init(module: Module) -> None:
    for field in fields(module):
        if not hasattr(module, field.name):
            if field.default_factory is dataclasses.MISSING:
                raise TypeError(f"{type(module).__name__}.__init__ did not set the field {field.name!r}")
            setattr(module, field.name, field.default_factory())
    module.__post_init__()


def _register(cls: type[Module]) -> None:
    @functools.cache
    def names() -> tuple[list[str], list[str]]:
        """Read at first use, because cloudpickle creates a class before it gives it its fields."""
        _refuse_subclass(cls)
        settings = [field.name for field in fields(cls) if field.metadata.get("static")]
        return settings, [
            field.name
            for field in fields(cls)
            if field.name not in settings and "on host" not in field.metadata
        ]

    def flatten(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
        settings, children = names()
        parts = [
            part if _is_plain((part := getattr(self, name)).__class__) else without_functions(part)
            for name in children
        ]
        return parts, tuple([getattr(self, name) for name in settings])

    def flatten_with_keys(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
        parts, values = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, names()[1]), parts, strict=True)), values

    def unflatten(values: tuple[Any, ...], parts: Any) -> Module:
        self, (settings, children) = object.__new__(cls), names()
        self.__dict__.update(zip(settings + children, (*values, *parts), strict=True))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


class _Function:
    """Carries a function in a pytree's structure. Unflattening gives the function itself back."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


jax.tree_util.register_pytree_node(_Function, lambda node: ((), node.function), lambda function, _: function)


def without_functions(tree: Any) -> Any:
    """`tree` without functions as leaves, such as a network's activation, which `jit` would refuse."""
    if _is_plain(tree.__class__) or not _holds_function(tree):
        return tree
    return jax.tree.map(
        lambda part: _Function(part) if _holds_function(part) else part,
        tree,
        is_leaf=lambda part: not _holds_function(part),
    )


def _holds_function(tree: Any) -> bool:
    return any(map(callable, jax.tree.leaves(tree)))


@functools.cache
def _is_plain(kind: Any) -> bool:
    return issubclass(kind, Module | np.generic | np.ndarray | jax.Array | jax.core.Tracer | None)
