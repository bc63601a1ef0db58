"""A row's slopes in the few numbers of a local model, and the chain rule from those to the free parameters."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.parametrised import Leaf, leaves
from jaxstein.calibration.parameters import Mask, pack, unpack
from jaxstein.model.stein_stein import SteinStein

Localise = Callable[[SteinStein], SteinStein]


def local_slopes(
    work: Callable[[SteinStein], tuple[Any, Any]], model: SteinStein, free: Mask, localise: Localise
) -> tuple[Any, Array | None]:
    """The first result of `work`, its slopes and its second result. Also the chain for `normal_products`."""
    local, moving, chain = _localised(model, free, localise)
    numbers = pack(local, moving)

    def along(direction: Array) -> Any:
        return jax.jvp(lambda x: work(unpack(local, moving, x)), (numbers,), (direction,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(numbers))), chain


def _localised(model: SteinStein, free: Mask, localise: Localise) -> tuple[SteinStein, Mask, Array | None]:
    """The local model, which of its leaves move, and the chain rule for [J r]. That is None if it is the model itself."""
    if (local := localise(model)) is model:
        return model, free, None
    # A mean rate moves with the clock, even if the rates are fixed.
    moves = {
        leaf.path: is_free or bool(leaf.spec.along) for leaf, is_free in zip(leaves(model), free, strict=True)
    }
    is_projected = type(local.curve) is not type(model.curve)
    moving = tuple(
        (is_projected and leaf.path.startswith("curve.")) or moves[leaf.path] for leaf in leaves(local)
    )

    sizes = np.array([np.size(leaf) for leaf in jax.tree.leaves(model)]) * free
    own = {
        place: (leaf.value, end) for (place, leaf), end in zip(_by_place(model), sizes.cumsum(), strict=True)
    }
    # Most local numbers are parameters themselves, and need no derivative to be taken.
    is_own = [place in own and leaf.value is own[place][0] for place, leaf in _by_place(local)]
    derived = tuple(moves and not same for moves, same in zip(moving, is_own, strict=True))
    identity = np.eye(sizes.sum() + 1)

    def numbers(point: Array) -> Array:
        return pack(localise(unpack(model, free, point[:-1])), derived)

    found = (
        (jax.jacfwd if is_projected else jax.jacrev)(numbers)(jnp.append(pack(model, free), 0.0))
        if any(derived)
        else identity
    )
    chain = []
    for (place, leaf), same in itertools.compress(zip(_by_place(local), is_own, strict=True), moving):
        size = np.size(leaf.value)
        chain.append(identity[: own[place][1]][-size:] if same else found[:size])
        found = found if same else found[size:]
    return local, moving, jnp.concatenate([*chain, identity[-1:]])


def _by_place(model: SteinStein) -> list[tuple[Any, Leaf]]:
    """A field may hold several leaves, which their paths do not tell apart."""
    return [
        (place, leaf)
        for (place, _), leaf in zip(jax.tree.leaves_with_path(model), leaves(model), strict=True)
    ]
