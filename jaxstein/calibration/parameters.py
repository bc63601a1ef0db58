"""Between a model and the vector of its free parameters."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, as_array, is_traced, namespace
from jaxstein.base.messages import Refusal
from jaxstein.base.parametrised import Leaf, leaves
from jaxstein.model.catalogue import saved_names
from jaxstein.model.stein_stein import SteinStein

Bounds = Mapping[str, tuple[Numeric, Numeric]]
Mask = tuple[bool, ...]  # one entry per leaf


def parameters(model: SteinStein) -> dict[str, Any]:
    """A model's parameters by name.

    Args:
        model: a model, or anything shaped like one, such as `fit.standard_error`.

    Returns:
        A dict in the order of the leaves. A name that two parts share gets its path, as in "kernel.rate", and
        a field with several arrays gives a list.
    """
    found = list(leaves(model))
    grouped: dict[str, list[Any]] = {}
    names = list({leaf.path: leaf.name for leaf in found}.values())
    for leaf in found:
        shared = names.count(leaf.name) > 1
        grouped.setdefault(leaf.path if shared else leaf.name, []).append(leaf.value)
    return {name: values[0] if len(values) == 1 else values for name, values in grouped.items()}


def _matching(model: SteinStein, name: str, role: str) -> list[int]:
    """The leaves that a name stands for: "hurst", "kernel.hurst", or a whole part such as "curve"."""
    found = list(leaves(model))
    matches = [i for i, leaf in enumerate(found) if f"{leaf.path}.".startswith(f"{name}.")]
    if not matches:
        matches = [
            i for i, leaf in enumerate(found) if name in (leaf.name, saved_names(model).get(leaf.path))
        ]
        if len(paths := {found[i].path for i in matches}) > 1:
            raise Refusal(f"{role} names {name!r}, which could be {' or '.join(sorted(paths))}")
    if not matches:
        raise Refusal(f"{role} names {name!r}, but the model's parameters are {', '.join(parameters(model))}")
    return matches


def with_fixed_values(model: SteinStein, fixed: Collection[str]) -> SteinStein:
    """A mapping also gives the values to keep. None keeps the model's own."""
    if not isinstance(fixed, Mapping):
        return model
    for name, value in fixed.items():
        _matching(model, name, "fixed")
        if isinstance(value, bool):
            raise Refusal(f"fixed gives {name} the value {value}: give a number, or a list of names alone")
    return model.replace(**{name: value for name, value in fixed.items() if value is not None})


def free_mask(model: SteinStein, fixed: Collection[str]) -> Mask:
    held = {
        i for name in ([fixed] if isinstance(fixed, str) else fixed) for i in _matching(model, name, "fixed")
    }
    mask = tuple(leaf.spec.fitted and i not in held for i, leaf in enumerate(leaves(model)))
    if not any(mask):
        raise Refusal("fixed leaves no parameter to calibrate")
    return mask


def bounded_leaves(model: SteinStein, bounds: Bounds) -> dict[str, list[int]]:
    if not isinstance(bounds, Mapping):
        raise Refusal(f"bounds must map names to pairs (low, high), got {bounds!r}")
    return {name: _matching(model, name, "bounds") for name in bounds}


def leaf_bounds(model: SteinStein, bounds: Bounds, free: Mask | None = None) -> list[tuple[Any, Any]]:
    """The low and the high of each leaf."""
    found = list(leaves(model))
    given = {
        i: _checked(found[i], bounds[name])
        for name, places in bounded_leaves(model, bounds).items()
        for i in places
    }
    limits = [given.get(i, leaf.spec.search) for i, leaf in enumerate(found)]
    nu, rho = map([leaf.path for leaf in found].index, ("nu", "rho"))
    # ν may pass through zero only if the fit can then be reported as (−ν, −ρ).
    if nu not in given and (rho in given or (free and not free[rho])):
        limits[nu] = (0.0, limits[nu][1])
    return limits


def bound_vectors(model: SteinStein, free: Mask, bounds: Bounds) -> tuple[Any, Any]:
    found, limits = list(leaves(model)), leaf_bounds(model, bounds, free)
    xp = namespace(limits)
    sides = [
        [xp.full(np.shape(leaf.value), pair[side]).ravel() for leaf, pair in zip(found, limits, strict=True)]
        for side in (0, 1)
    ]
    lower, upper = (xp.concatenate([x for x, keep in zip(side, free, strict=True) if keep]) for side in sides)
    return lower, upper


def _checked(leaf: Leaf, pair: Any) -> tuple[Any, Any]:
    what = f"the bounds of {leaf.name}"
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise Refusal(f"{what} must be a pair (low, high), got {pair!r}")
    low, high = (
        as_array(what, own if x is None else x) for x, own in zip(pair, leaf.spec.search, strict=True)
    )
    valid = leaf.spec.valid
    if is_traced((low, high)):
        return low, high
    if not np.all(low <= high):
        raise Refusal(f"{what} must have low ≤ high, got ({low}, {high})")
    if np.any((low < valid.low) & (low > -math.inf)) or np.any((high > valid.high) & (high < math.inf)):
        raise Refusal(f"{what} reach outside its range: it must be {valid}, got ({low}, {high})")
    # An end that is infinite, or that the range excludes, falls back to the usual limit.
    if math.isfinite(valid.low):
        low = np.where(valid.contains(low), low, np.minimum(leaf.spec.search[0], high))
    if math.isfinite(valid.high):
        high = np.where(valid.contains(high), high, np.maximum(leaf.spec.search[1], low))
    return low, high


def natural_size(point: Array) -> Array:
    """A large move for each parameter: its own size, or for one near zero that of a typical volatility."""
    return jnp.maximum(jnp.abs(point), 0.1)


def pack(model: SteinStein, free: Mask) -> Array:
    values = [x for x, keep in zip(jax.tree.leaves(model), free, strict=True) if keep]
    return namespace(values).concatenate(values, axis=None)


def unpack(model: SteinStein, free: Mask, vector: Array) -> SteinStein:
    """`model` with its free parameters taken from `vector`."""
    values, structure = jax.tree.flatten(model)
    start = 0
    for i in np.flatnonzero(free):
        size = np.size(values[i])
        values[i] = vector[start : start + size].reshape(np.shape(values[i]))
        start += size
    return jax.tree.unflatten(structure, values)


def canonical(model: SteinStein, free: Mask, lower: Array, upper: Array) -> SteinStein:
    """The same law with ν ≥ 0 and g₀(0) ≥ 0, as far as the bounds and the fixed parameters allow."""

    def prefer(model: SteinStein, twin: SteinStein, wanted: Array) -> SteinStein:
        vector = pack(twin, free)
        wanted &= jnp.all((vector >= lower) & (vector <= upper))
        for old, new, keep in zip(jax.tree.leaves(model), jax.tree.leaves(twin), free, strict=True):
            wanted &= keep | jnp.all(old == new)
        return jax.tree.map(lambda old, new: jnp.where(wanted, new, old), model, twin)

    model = prefer(model, model.replace(nu=-model.nu, rho=-model.rho), model.nu < 0)
    if (negated := model.curve.negated()) is not None:
        model = prefer(model, model.replace(curve=negated), model.input_curve(jnp.zeros(())) < 0)
    return model
