"""Steps of any optax optimiser that needs only values and gradients."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxstein.base.arrays import floats, lenient, select
from jaxstein.base.messages import Refusal
from jaxstein.calibration.gauss_newton import GaussNewtonState, is_default
from jaxstein.runtime.identity import Hook, hooks

ROUND = 10  # steps between two checks for convergence
_USUAL = ("value", "grad", "value_fn")
_KEYWORD_SETS = (_USUAL, (*_USUAL, "obj_fn"), ("obj_fn",), ("grad_fn",), ("value",), ())


class Walker(NamedTuple):
    """An optimiser and its position, in coordinates that have no bounds."""

    position: Any  # a vector, or for `optax.lookahead` a fast and a slow one
    last_finite: Any
    optimizer_state: Any


@functools.lru_cache(maxsize=32)
@lenient
def keywords(optimizer: optax.GradientTransformation) -> tuple[str, ...]:
    """What `update` must be passed. Optax has no way to ask, so this finds the first set that traces."""
    causes = []
    for names in _KEYWORD_SETS:

        def step(z: Array, names: tuple[str, ...] = names) -> Walker:
            return _step(optimizer, names, lambda z: jnp.sum(z * z), _walker(optimizer, z))[0]

        try:
            jax.eval_shape(step, floats(2))
            return names
        except (TypeError, ValueError) as error:
            causes.append(str(error))
    raise Refusal(f"optimizer must work on one vector, from the loss and its gradient alone: {causes[-1]}")


def wants_curvature(optimizer: optax.GradientTransformation | None) -> bool:
    """Is this the default optimiser, or a chain that holds it?"""
    return optimizer is None or (
        not _holds(optimizer, optax.LookaheadState) and _holds(optimizer, GaussNewtonState)
    )


@functools.lru_cache(maxsize=64)
def _holds(optimizer: optax.GradientTransformation, kind: type) -> bool:
    """Is part of the optimiser's state of this kind?"""
    z = floats(2)
    try:
        state = jax.eval_shape(
            optimizer.init, optax.LookaheadParams(z, z) if kind is optax.LookaheadState else z
        )
    except (TypeError, ValueError, AttributeError):
        return False
    return any(
        isinstance(part, kind) for part in jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kind))
    )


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
    return _walker(optimizer, _from_bounds(point, lower, upper))


def _walker(optimizer: optax.GradientTransformation, z: Array) -> Walker:
    position = optax.LookaheadParams.init_synced(z) if _holds(optimizer, optax.LookaheadState) else z
    return Walker(position, position, optimizer.init(position))


def _vector(position: Any) -> Array:
    return getattr(position, "fast", position)


def _step(
    optimizer: optax.GradientTransformation,
    names: tuple[str, ...],
    objective: Callable[[Array], Array],
    walker: Walker,
) -> tuple[Walker, Array]:
    """The next position, which after a NaN is halfway back, and the value at this one."""
    position, last_finite, state = walker
    value, gradient = jax.value_and_grad(objective)(_vector(position))
    offered = {
        "value": value,
        "grad": gradient,
        "value_fn": objective,
        "obj_fn": objective,
        "grad_fn": lambda z, _: jax.grad(objective)(z),
    }
    move, moved_state = optax.with_extra_args_support(optimizer).update(
        gradient, state, position, **{name: offered[name] for name in names}
    )
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient) & jnp.isfinite(_vector(move)))
    retreat = Walker(jax.tree.map(lambda a, b: (a + b) / 2, position, last_finite), last_finite, state)
    return select(finite, Walker(optax.apply_updates(position, move), position, moved_state), retreat), value


def walk(
    optimizer: optax.GradientTransformation,
    loss: Callable[[Array], Array],
    walker: Walker,
    lower: Array,
    upper: Array,
    steps: Array,
) -> tuple[Array, Walker]:
    """Take `steps` steps. Returns the best point passed on the way."""

    def step(_: Array, carry: tuple[Walker, Array, Array]) -> tuple[Walker, Array, Array]:
        walker, best, best_value = carry
        moved, value = _step(
            optimizer, keywords(optimizer), lambda z: loss(_to_bounds(z, lower, upper)), walker
        )
        best, best_value = select(value < best_value, (_vector(walker.position), value), (best, best_value))
        return moved, best, best_value

    start = walker, _vector(walker.position), jnp.array(jnp.inf, float)
    walker, best, _ = lax.fori_loop(0, steps, step, start)
    return _to_bounds(best, lower, upper), walker


@hooks.register
def _hooks(optimizer: optax.GradientTransformation) -> dict[str, Hook]:
    """A schedule may read a value from outside."""

    def update(optimizer: Any, z: Array) -> Any:
        if not wants_curvature(optimizer):
            return _step(optimizer, keywords(optimizer), lambda z: jnp.sum(z * z), _walker(optimizer, z))
        given = {"value": z[0], "curvature": jnp.diag(z), "lower": -z, "upper": z}
        return optimizer.update(z, optimizer.init(z), z, **given)

    return {} if is_default(optimizer) else {"update": update}
