"""Simulated spikes and their variance V.

Each step draws ∫V from an inverse Gaussian law, as in Abi Jaber's integrated scheme, so that V stays positive and the spot a
martingale. The step's spikes follow from that integral.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxstein.base.arrays import dot, is_traced
from jaxstein.base.messages import Refusal
from jaxstein.base.module import with_fields
from jaxstein.base.special import decayed
from jaxstein.model.spikes import Spikes
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.paths.numbers import SPIKE_NOISE, SPIKES, Numbers


class SpikePaths(NamedTuple):
    """A row for each path, and a column for each step."""

    level: Array  # V at the step's end
    variance: Array  # ∫V
    returns: Array  # without the falls, but with their compensator
    falls: Array
    squares: Array


def draw_spikes(spikes: Spikes, lengths: Array, numbers: Numbers) -> SpikePaths:
    """`without_slopes` has made sure that no derivative is lost here."""
    (spikes, lengths), steps = lax.stop_gradient((spikes, lengths)), len(lengths)
    normals = numbers.normals(SPIKE_NOISE, 2 * steps).T.reshape(steps, 2, -1)
    uniforms = numbers.uniforms(SPIKES, (1 + len(spikes.rate)) * steps).T.reshape(
        steps, -1, len(numbers.paths)
    )
    rate, excitation, fall = (x[:, None] for x in (spikes.rate, spikes.excitation, spikes.fall))

    def step(level: Array, drawn: tuple[Array, Array, Array]) -> tuple[Array, SpikePaths]:
        length, (own, other), uniforms = drawn
        span = jnp.minimum(length * decayed(spikes.net_decay * length)[0], 1 / spikes.decay)
        mean = span * (level + spikes.inflow * length / 2) + 1e-30
        # The two roots of Michael, Schucany and Haas are the mean times this, and over it.
        half = jnp.abs(own) * spikes.noise * span * lax.rsqrt(mean) / 2
        ratio = (half + jnp.sqrt(1 + half**2)) ** 2
        is_high = uniforms[0] * (1 + ratio) < 1
        variance = jnp.where(is_high, mean * ratio, mean / ratio)
        shock = jnp.where(is_high, 1, -1) * jnp.abs(own) * jnp.sqrt(variance)
        total, squares, compensator = _in_units(rate * length + excitation * variance, uniforms[1:], fall)
        level += spikes.inflow * length - spikes.decay * variance + spikes.noise * shock
        level = jnp.maximum(level, 0.0) + dot(spikes.size, total)
        returns = (
            spikes.leverage * shock + jnp.sqrt((1 - spikes.leverage**2) * variance) * other - variance / 2
        )
        return level, SpikePaths(
            level,
            variance,
            returns - compensator.sum(0),
            -dot(spikes.fall, total),
            dot(spikes.fall**2, squares),
        )

    found = lax.scan(step, jnp.full(len(numbers.paths), spikes.level), (lengths, normals, uniforms))[1]
    return SpikePaths(*(x.T for x in found))


def _in_units(expected: Array, uniform: Array, fall: Array) -> tuple[Array, Array, Array]:
    """The sum of so many unit exponentials on average, that of their squares, and log E exp(−fall·sum).

    One exponential with a chance stands for them all. It has their mean and their variance.
    """
    is_many = expected > 2
    scale = jnp.where(is_many, jnp.sqrt(2 * expected), 1 + expected / 2)
    chance, shift = jnp.minimum(expected / scale, 1.0), jnp.where(is_many, expected - scale, 0.0)
    total = shift + scale * jnp.log(jnp.maximum(chance / uniform, 1.0))
    return (
        total,
        total**2 / (1 + expected / 2),
        jnp.log1p(-chance * fall * scale / (1 + fall * scale)) - fall * shift,
    )


def without_slopes(model: SteinStein, maturity: Array) -> tuple[SteinStein, Array]:
    """A derivative is refused in all that moves V's paths, along which it would be wrong."""
    if model.spikes is None or not is_traced((model.spikes, model.clock, maturity)):
        return model, maturity
    held: Any = [_held(x) if is_traced(x) else x for x in (model.spikes, model.clock, maturity)]
    return with_fields(model, spikes=held[0], clock=held[1]), held[2]


@jax.custom_jvp
def _held(tree: Any) -> Any:
    return tree


def _refused(primals: tuple[Any], tangents: tuple[Any]) -> Any:
    if all(isinstance(each, SymbolicZero) for each in jax.tree.leaves(tangents)):
        return primals[0], tangents[0]
    raise Refusal(
        "with spikes, paths have no derivative in the spikes, the clock or the maturity: "
        "close over those, and for their slopes take differences with one key"
    )


_held.defjvp(_refused, symbolic_zeros=True)
