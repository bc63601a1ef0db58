"""Work that a CPU skips when nothing needs it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxstein.base.module import Tree


def rarely(needed: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()`, or perhaps `otherwise` where it is not `needed`.

    A CPU skips the work if nothing in a batch needs it. A plain `cond` under `vmap` would do it always. A GPU
    does it always, because a branch would wait for the host.
    """
    anywhere = _anywhere(needed)
    wanted = lax.platform_dependent(cpu=lambda: anywhere, default=lambda: anywhere | True)
    return lax.cond(wanted, compute, lambda: otherwise)


@jax.custom_batching.custom_vmap
def _anywhere(flag: jax.Array) -> jax.Array:
    return flag


_anywhere.def_vmap(lambda size, batched, flags: (_anywhere(jnp.any(flags)), False))
