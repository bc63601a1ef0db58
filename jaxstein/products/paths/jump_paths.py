"""Simulated jumps, summed over time steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import is_traced
from jaxstein.base.module import with_fields
from jaxstein.model.stein_stein import SteinStein

# Room for jumps on a path when the rate is traced: enough for 350 on average.
_TRACED_ROOM = 512


# A slope in a rate needs jumps of that kind. So under a derivative, at least so many are drawn on average, and weighted.
_FEWEST = 0.05


class JumpPaths(NamedTuple):
    returns: Array  # (paths, steps)
    squares: Array  # (paths, steps)
    compensator: Array  # (steps,)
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
    """From `uniforms` of shape (paths, room, 3). A path that needs more room is NaN."""
    steps = len(lengths)

    def in_step(start: Array, end: Array) -> tuple[Array, Array]:
        law: Any = model.steady(end, start)[0].jumps
        return jnp.array([rate for rate, _ in law.kinds()], float), law.exponent(jnp.ones((), complex)).real

    rates, drift = jax.vmap(in_step)(times[:-1], times[1:])
    expected = lengths[:, None] * rates
    drawn = _drawn(expected, _FEWEST * lengths[:, None] / lengths.sum())
    gaps, picks, shares = jnp.moveaxis(uniforms, -1, 0)
    cells = jnp.searchsorted(jnp.cumsum(drawn.sum(axis=1)), jnp.cumsum(-jnp.log(gaps), axis=1), "right")
    happened, cell = cells < steps, jnp.minimum(cells, steps - 1)
    thresholds = jnp.cumsum(drawn, axis=1)[cell]
    kind = jnp.sum(thresholds[..., :-1] < (picks * thresholds[..., -1])[..., None], axis=-1)
    law: Any = model.steady(times[-1])[0].jumps
    sizes = sum(jnp.where(kind == number, size(shares), 0.0) for number, (_, size) in enumerate(law.kinds()))

    def by_step(values: Any) -> Array:
        sums = jax.vmap(lambda at, row: jnp.zeros(steps).at[at].add(row, mode="drop"))(cells, values)
        return jnp.where(happened[:, -1:], jnp.nan, sums)

    # A count has no derivative along a path, so the ratio of its probabilities carries it.
    ratios = jnp.where(happened, (expected / jnp.where(drawn > 0, drawn, 1.0))[cell, kind], 1.0)
    weight = jnp.prod(ratios, axis=1) * jnp.exp(jnp.sum(drawn - expected))
    return JumpPaths(by_step(sizes), by_step(sizes**2), lengths * drift, weight)


@jax.custom_jvp
def _drawn(expected: Array, fewest: Array) -> Array:
    return expected


@_drawn.defjvp
def _drawn_under_a_derivative(primals: tuple[Array, Array], _: Any) -> tuple[Array, Array]:
    return lax.stop_gradient(jnp.maximum(*primals)), jnp.zeros_like(primals[0])
