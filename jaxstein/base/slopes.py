"""A fit has many directions, and a part of a model has few numbers. One slope in each number serves all directions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxstein.base.arrays import lenient


def with_few_slopes(function: Callable[..., Any]) -> Callable[..., Any]:
    """For real arguments and results. It must close over nothing that is traced."""
    wrapped = jax.custom_jvp(function)

    @lenient
    def jvp(primals: Any, tangents: Any) -> Any:
        (values, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
        moved = {place: x for place, x in enumerate(changes) if not isinstance(x, SymbolicZero)}
        numbers, rebuild = ravel_pytree({place: values[place] for place in moved})

        def of_numbers(numbers: jax.Array) -> Any:
            return function(
                *jax.tree.unflatten(structure, (dict(enumerate(values)) | rebuild(numbers)).values())
            )

        along = functools.partial(jax.jvp, of_numbers, (numbers,))
        found, slopes = jax.vmap(along, out_axes=(None, 0))((jnp.eye(len(numbers)) + 0 * numbers,))
        change = ravel_pytree(moved)[0]
        return found, jax.tree.map(lambda x: jnp.tensordot(change, x, 1, precision="highest"), slopes)

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped
