"""What happens in each step of some paths.

Each step draws ΔW. Given those, X's average over each step is Gaussian and known exactly, the step's own
ΔW included. The stochastic integral takes that average with its Itô correction, and the variance that
averaging loses is put back at its mean, as κ leaves it. The error in a price is then of order n^(1−3α) in ν³ alone,
where Euler's scheme has an error of order n^(−α) in ν.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, safe_sqrt
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.paths.grid import Grid
from jaxstein.products.paths.jump_paths import draw_jumps
from jaxstein.products.paths.numbers import OVERLAY, Numbers
from jaxstein.products.paths.scheme import Scheme
from jaxstein.products.paths.spike_paths import draw_spikes

# Along a path, the slope in ρ is infinite at ±1, though its mean is not. So it is taken here.
MOST_CORRELATION = 0.998
# Up to so many sums, a product with a matrix is quicker than a running sum.
_FEW_SUMS = 64


class Steps(NamedTuple):
    """A row for each path, and a column for each step."""

    dw: Array
    average: Array  # of X
    variance: Array
    leverage: Array  # half the slope of a step's variance in the logarithm of the spot
    returns: Array  # of the logarithm of the spot over its mean, with the jumps
    jumps: Array | None  # with the falls of spikes, and an overlay's moves
    squared_jumps: Array | None
    overlay: Array | None  # its level at each edge
    weight: Array | None  # one for each path
    spike_variance: Array | None  # V at each edge


def draw_steps(model: SteinStein, scheme: Scheme, numbers: Numbers, room: int, grid: Grid) -> Steps:
    step, overlay, model = scheme.lengths, model.overlay, model.beneath_overlay()
    rho = _inside(jnp.asarray(model.rho, float))
    first, second = numbers.brownian(grid, rho)
    dw = jnp.sqrt(step) * first
    average = scheme.mean + dot(dw, scheme.response.T)
    variance = step * average**2 + scheme.lost_variance
    own = step * jnp.diagonal(scheme.response)
    # The part of ∫X dW that the ΔW do not determine joins the independent noise.
    unexplained = (1 - rho**2) * variance + rho**2 * (scheme.lost_variance - own**2)
    returns = rho * (average * dw - own) + safe_sqrt(unexplained) * second - variance / 2
    moves, weight, factor, level, leverage = [], None, None, None, rho * own * jnp.sign(average)
    if (spikes := model.spikes) is not None:
        second_part = draw_spikes(spikes, step, numbers)
        moves.append((second_part.falls, second_part.squares))
        level = jnp.concatenate([jnp.full((len(dw), 1), spikes.level), second_part.level], axis=1)
        returns, variance = returns + second_part.returns, variance + second_part.variance
        leverage += (spikes.leverage * spikes.noise * step / 4 - leverage) * second_part.variance / variance
    if model.jumps is not None:
        drawn = draw_jumps(model, scheme.times, step, numbers.jump_uniforms(3 * room).reshape(-1, room, 3))
        moves.append((drawn.returns, drawn.squares))
        returns, weight = returns - drawn.compensator, drawn.weight
    if overlay is not None:
        uniforms = numbers.uniforms(OVERLAY, 2 * len(overlay.expiries)).reshape(len(dw), -1, 2)
        factor, squares = lax.stop_gradient(overlay).sample(scheme.times, uniforms)
        moves.append((jnp.diff(jnp.log(factor)), jnp.diff(squares)))
    if not moves:
        return Steps(dw, average, variance, leverage, returns, None, None, None, None, None)
    jumps, squared_jumps = (sum(each[1:], each[0]) for each in zip(*moves, strict=True))
    return Steps(
        dw, average, variance, leverage, returns + jumps, jumps, squared_jumps, factor, weight, level
    )


def summed(increments: Array, edges: np.ndarray) -> Array:
    """From the start up to each of these edges."""
    if len(edges) <= _FEW_SUMS:
        return dot(increments, jnp.asarray(np.arange(increments.shape[1])[:, None] < edges, float))
    sums = jnp.pad(jnp.cumsum(increments, axis=1), ((0, 0), (1, 0)))
    return sums if np.array_equal(edges, np.arange(sums.shape[1])) else sums[:, edges]


@jax.custom_jvp
def _inside(rho: Array) -> Array:
    return rho


@_inside.defjvp
def _inside_under_a_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    [rho] = primals
    return rho + lax.stop_gradient(rho.clip(-MOST_CORRELATION, MOST_CORRELATION) - rho), tangents[0]
