"""Simulated jumps, summed over time steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import is_traced, precision
from jaxstein.base.module import with_fields
from jaxstein.model.intervals import stepped_names
from jaxstein.model.stein_stein import SteinStein

# Room for jumps on a path when the rate is traced: enough for 350 on average.
_TRACED_ROOM = 512


class JumpPaths(NamedTuple):
    returns: Array  # (paths, steps), less their compensator
    squares: Array  # (paths, steps)
    weight: Array  # (paths,)


def room_for_jumps(model: SteinStein, maturity: Array) -> int:
    """How many to draw for each path: so many that it never needs more."""
    # An overlay only slows the clock.
    steady, time = with_fields(model, overlay=None).steady(maturity)
    if steady.jumps is None:
        return 0
    if is_traced(expected := steady.jumps.intensity() * time):
        return _TRACED_ROOM
    return 1 << int(expected + 8 * np.sqrt(expected) + 16).bit_length()


def draw_jumps(model: SteinStein, times: Array, lengths: Array, uniforms: Array) -> JumpPaths:
    """From `uniforms` of shape (paths, room, 2). A path that needs more room is NaN."""
    steps = len(lengths)
    laws: Any = model.jumps
    if stepped_names(laws):
        laws = jax.vmap(lambda start, end: model.steady(end, start)[0].jumps)(times[:-1], times[1:])

    def in_step(work: Callable[..., Array], cell: Array, *arguments: Array) -> Array:
        """`work(law, *arguments)`, elementwise, with the law of each step that `cell` numbers."""
        if laws is model.jumps:
            return work(laws, *arguments)
        return jnp.vectorize(lambda cell, *x: work(jax.tree.map(lambda leaf: leaf[cell], laws), *x))(
            cell, *arguments
        )

    gaps, shares = jnp.moveaxis(jnp.clip(uniforms, precision().eps, 1 - precision().eps), -1, 0)
    expected = lengths * in_step(lambda law: law.intensity(), jnp.arange(steps))
    cells = jnp.searchsorted(
        jnp.cumsum(lax.stop_gradient(expected)), jnp.cumsum(-jnp.log(gaps), axis=1), "right"
    )
    happened = cells < steps
    sizes = in_step(lambda law, share: law.quantile(share), jnp.minimum(cells, steps - 1), shares)

    def by_step(values: Array) -> Array:
        sums = jax.vmap(lambda at, row: jnp.zeros(steps).at[at].add(row, mode="drop"))(cells, values)
        return jnp.where(happened[:, -1:], jnp.nan, sums)

    # A count has no derivative along a path, so the ratio of its probabilities carries it.
    log_expected = jnp.pad(jnp.log(jnp.where(expected > 0, expected, 1.0)), (0, 1))
    log_chance = jnp.sum(log_expected[cells], axis=1) - jnp.sum(expected)
    drift = in_step(lambda law: law.exponent(jnp.ones((), complex)).real, jnp.arange(steps))
    return JumpPaths(
        by_step(sizes) - lengths * drift,
        by_step(sizes**2),
        jnp.exp(log_chance - lax.stop_gradient(log_chance)),
    )
