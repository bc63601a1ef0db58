"""Simulated jumps, summed over equal time steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import is_traced, precision
from jaxstein.model.jumps import Jumps

# Room for jumps on a path when the rate is traced: enough for 350 on average.
_TRACED_ROOM = 512


class JumpPaths(NamedTuple):
    returns: Array  # (paths, steps), less their compensator
    squares: Array  # (paths, steps)
    weight: Array  # (paths,)


def room_for_jumps(jumps: Jumps | None, maturity: Array) -> int:
    """How many to draw for each path: so many that it never needs more."""
    if jumps is None:
        return 0
    if is_traced(expected := jumps.intensity() * maturity):
        return _TRACED_ROOM
    return 1 << int(expected + 8 * np.sqrt(expected) + 16).bit_length()


def draw_jumps(jumps: Jumps, step: Array, steps: int, uniforms: Array) -> JumpPaths:
    """From `uniforms` of shape (paths, room, 2). A path that needs more room is NaN."""
    gaps, shares = jnp.moveaxis(jnp.clip(uniforms, precision().eps, 1 - precision().eps), -1, 0)
    expected = jumps.intensity() * step * steps
    arrivals = jnp.cumsum(-jnp.log(gaps), axis=1)
    happened = arrivals < expected
    cells = jnp.where(happened, arrivals / lax.stop_gradient(expected) * steps, steps).astype(int)
    sizes = jumps.quantile(shares)

    def by_step(values: Array) -> Array:
        sums = jax.vmap(lambda at, row: jnp.zeros(steps).at[at].add(row, mode="drop"))(cells, values)
        return jnp.where(happened[:, -1:], jnp.nan, sums)

    # A count has no derivative along a path, so the ratio of its probabilities carries it.
    log_chance = jnp.sum(happened, axis=1) * jnp.log(jnp.where(expected > 0, expected, 1.0)) - expected
    drift = jumps.exponent(jnp.ones((), complex)).real
    return JumpPaths(
        by_step(sizes) - step * drift, by_step(sizes**2), jnp.exp(log_chance - lax.stop_gradient(log_chance))
    )
