"""Steps of any optax optimiser that needs only values and gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxstein.base.arrays import select

ROUND = 10  # steps between two checks for convergence


class Walker(NamedTuple):
    """An optimiser and its position, in coordinates that have no bounds."""

    position: Array
    last_finite: Array
    optimizer_state: Any


def _to_bounds(z: Array, lower: Array, upper: Array) -> Array:
    """Fold the real line into the bounds. The slope is at most one, and a bound can be reached."""
    has_lower, has_upper, low, high, half = _sides(lower, upper)
    distance = jnp.sqrt(z * z + 0.01) - 0.1
    between = low + half * (1 + jnp.sin(z / jnp.where(half > 0, half, 1.0)))
    return jnp.select(
        [has_lower & has_upper, has_lower, has_upper], [between, low + distance, high - distance], z
    )


def _from_bounds(x: Array, lower: Array, upper: Array) -> Array:
    """The inverse. A start on a bound moves just inside, because the slope there is zero."""
    has_lower, has_upper, low, high, half = _sides(lower, upper)
    between = half * jnp.arcsin(jnp.clip((x - low) / jnp.where(half > 0, half, 1.0) - 1, -0.9999, 0.9999))
    beyond = jnp.sqrt((jnp.maximum(jnp.where(has_lower, x - low, high - x), 1e-4) + 0.1) ** 2 - 0.01)
    return jnp.select([has_lower & has_upper, has_lower | has_upper], [between, beyond], x)


def _sides(lower: Array, upper: Array) -> tuple[Array, ...]:
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    low, high = jnp.where(has_lower, lower, 0.0), jnp.where(has_upper, upper, 0.0)
    return has_lower, has_upper, low, high, (high - low) / 2


def begin(optimizer: optax.GradientTransformation, point: Array, lower: Array, upper: Array) -> Walker:
    position = _from_bounds(point, lower, upper)
    return Walker(position, position, optimizer.init(position))


def walk(
    optimizer: optax.GradientTransformation,
    loss: Callable[[Array], Array],
    walker: Walker,
    lower: Array,
    upper: Array,
    steps: Array,
) -> tuple[Array, Walker]:
    """Take `steps` steps. Returns the best point passed on the way."""

    def objective(position: Array) -> Array:
        return loss(_to_bounds(position, lower, upper))

    def step(_: Array, carry: tuple[Walker, Array, Array]) -> tuple[Walker, Array, Array]:
        (position, last_finite, state), best, best_value = carry
        value, gradient = jax.value_and_grad(objective)(position)
        move, moved_state = optax.with_extra_args_support(optimizer).update(
            gradient, state, position, value=value, grad=gradient, value_fn=objective
        )
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient) & jnp.isfinite(move))
        retreat = Walker((position + last_finite) / 2, last_finite, state)
        walker = select(finite, Walker(position + move, position, moved_state), retreat)
        return walker, *select(value < best_value, (position, value), (best, best_value))

    walker, best, _ = lax.fori_loop(0, steps, step, (walker, walker.position, jnp.array(jnp.inf, float)))
    return _to_bounds(best, lower, upper), walker
