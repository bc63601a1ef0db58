"""What jumps add to log ξ on Lewis's line."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.arrays import dot, lenient
from jaxstein.base.packing import Packing, packed
from jaxstein.model.jumps import Jumps
from jaxstein.runtime.programs import is_built_in


def jump_term(jumps: Jumps, maturity: Array, y: Array) -> Array:
    """At u = ½ + iy, for a vector y that carries no derivative."""
    if not is_built_in(jax.tree.structure(jumps)):
        return jumps.log_transform(maturity, 0.5 + 1j * y)
    return _with_few_slopes(Packing.of_floats(jumps), jnp.append(packed(jumps), maturity), y)


def _of_numbers(packing: Packing, numbers: Array, y: Array) -> Array:
    return packing.unpack(numbers).log_transform(numbers[-1], lax.complex(jnp.full_like(y, 0.5), y))


_with_few_slopes = jax.custom_jvp(_of_numbers, nondiff_argnums=(0,))


@_with_few_slopes.defjvp
@lenient
def _with_few_slopes_jvp(packing: Packing, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A fit has many directions, and a law has few numbers. One slope in each serves all directions."""
    numbers, y = primals
    along = functools.partial(jax.jvp, lambda numbers: _of_numbers(packing, numbers, y), (numbers,))
    value, slopes = jax.vmap(along, out_axes=(None, 0))((jnp.eye(len(numbers)) + 0 * numbers,))
    return value, lax.complex(dot(tangents[0], slopes.real), dot(tangents[0], slopes.imag))
