"""Code that takes another form on a CPU than on an accelerator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxstein.base.module import Tree

# Where it is known what a program is for, tracing only that form saves a third of the time: "cpu", or
# "unoptimised cpu". JAX keys its caches by this.
target = jax.make_user_context(default_value=None)


def by_platform(*arguments: Any, cpu: Callable[..., Tree], default: Callable[..., Tree]) -> Tree:
    return cpu(*arguments) if target.value else lax.platform_dependent(*arguments, cpu=cpu, default=default)


def materialised(compute: Callable[[], Tree]) -> Tree:
    """`compute()`, written to memory as it is.

    XLA would merge it into the reshape or the sum that follows, in a loop that does not vectorise.
    It cannot merge across a branch whose condition is hidden from it. Both sides are the same, since XLA
    compiles equal kernels once. On a GPU a branch would wait for the host, so there it sees the condition.
    """
    if target.value == "unoptimised cpu":
        return compute()
    compute = jax.jit(compute)
    return lax.cond(by_platform(cpu=_hidden_truth, default=_truth), compute, compute)


def rarely(needed: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()`, or perhaps `otherwise` where it is not `needed`.

    A CPU skips the work if nothing in a batch needs it. A plain `cond` under `vmap` would do it always.
    """
    anywhere = _anywhere(needed)
    return lax.cond(by_platform(cpu=lambda: anywhere, default=_truth), compute, lambda: otherwise)


def _truth() -> jax.Array:
    return jnp.array(True)


def _hidden_truth() -> jax.Array:
    return lax.optimization_barrier(True)


@jax.custom_batching.custom_vmap
def _anywhere(flag: jax.Array) -> jax.Array:
    return flag


_anywhere.def_vmap(lambda size, batched, flags: (_anywhere(jnp.any(flags)), False))
