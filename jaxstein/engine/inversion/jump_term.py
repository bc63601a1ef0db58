"""What jumps add to log ξ on Lewis's line."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.slopes import with_few_slopes
from jaxstein.model.jumps import Jumps
from jaxstein.runtime.programs import is_built_in


def jump_term(jumps: Jumps, maturity: Array, y: Array) -> Array:
    """At u = ½ + iy, for a vector y that carries no derivative."""
    parts = with_few_slopes(_parts) if is_built_in(jax.tree.structure(jumps)) else _parts
    return lax.complex(*parts(jumps, maturity, lax.stop_gradient(y)))


def _parts(jumps: Jumps, maturity: Array, y: Array) -> tuple[Array, Array]:
    found = jumps.log_transform(maturity, lax.complex(jnp.full_like(y, 0.5), y))
    return found.real, found.imag
