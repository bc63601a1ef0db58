"""One iteration of a calibration, and the test of convergence. Every function takes a sanitised search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot, precision, safe_sqrt, select
from jaxstein.calibration.descent import first_order
from jaxstein.calibration.descent.coordinates import Coordinates
from jaxstein.calibration.descent.first_order import wants_curvature
from jaxstein.calibration.descent.flat import Probing, no_probes, review
from jaxstein.calibration.fit import Fit, Status
from jaxstein.calibration.gauss_newton import (
    GaussNewtonState,
    Linearisation,
    damped_solve,
    gauss_newton,
    held_by_bounds,
)
from jaxstein.calibration.parameters import canonical, natural_size, unpack
from jaxstein.calibration.search import Search
from jaxstein.calibration.targets.volatilities import Tally

_GAUSS_NEWTON = gauss_newton()
# A step that lowers the root of the loss by less than this, 0.001 bp, is below the pricer's accuracy.
_NEGLIGIBLE = 1e-7
# Damping that a stall has driven higher than this says nothing about the next descent.
_HANDED_DAMPING = 1e-3


class Measure(NamedTuple):
    """What the quotes say at a trial point. Each part is a sum over them, so rows can add to it one by one."""

    loss: Array
    gradient: Array
    curvature: Array
    previous_gradient: Array  # Jᵀr with the best point's J
    tally: Tally


class State(NamedTuple):
    trial: Array
    best: Linearisation
    tally: Tally  # at the best point
    optimizer_state: Any
    iterations: Array
    idle: Array  # checks since the loss last fell at all, and since it fell by more than a negligible amount
    status: Array
    probing: Probing


class Approach(NamedTuple):
    """What one descent hands to another that goes on from its end, perhaps with a finer pricer."""

    point: Array
    iterations: Array
    damping: Array  # zero if there is nothing to hand on but the point
    secant: Array


def no_approach(point: Any) -> Approach:
    zero: Any = np.zeros(())
    return Approach(point, zero, zero, np.zeros((len(point),) * 2))  # type: ignore[arg-type]


def approach(state: State) -> Approach:
    found, learned = (
        no_approach(state.best.point)._replace(iterations=state.iterations),
        state.optimizer_state,
    )
    if not isinstance(learned, GaussNewtonState):
        return found
    return found._replace(damping=jnp.minimum(learned.damping, _HANDED_DAMPING), secant=learned.secant)


def begin(search: Search, valid: Array, approach: Approach, probing: Array) -> State:
    """At the end of an approach. Without `probing`, a flat point ends the descent."""
    state = _descent(search, approach.point)
    if isinstance(learned := state.optimizer_state, GaussNewtonState):
        taught = learned._replace(
            damping=approach.damping, secant=approach.secant, used_secant=jnp.array(True)
        )
        state = state._replace(optimizer_state=select(approach.damping > 0, taught, learned))
    return state._replace(
        iterations=approach.iterations.astype(int),
        status=jnp.where(valid, state.status, Status.INVALID.value),
        probing=no_probes(approach.point, probing),
    )


def _descent(search: Search, point: Array) -> State:
    point = jnp.clip(point, search.lower, search.upper)
    optimizer = search.optimizer or _GAUSS_NEWTON
    if wants_curvature(search.optimizer):
        optimizer_state = optimizer.init(Coordinates.of(search.start, search.free).of_point(point))
    else:
        optimizer_state = first_order.begin(optimizer, point, search.lower, search.upper)
    zero, nan = jnp.zeros((), int), jnp.full((), jnp.nan, float)
    unseen = Linearisation(point, nan, jnp.full_like(point, jnp.nan), jnp.zeros((len(point),) * 2))
    return State(
        point,
        unseen,
        Tally(nan, nan, jnp.zeros(())),
        optimizer_state,
        zero,
        jnp.zeros(2, int),
        zero + Status.RUNNING.value,
        no_probes(point, jnp.array(True)),
    )


def iterate(
    search: Search, state: State, measure: Measure, loss: Callable[[Array], Array] | None = None
) -> tuple[State, Array]:
    """Keep the trial point if it is the best, which the second result says, and find the next one.

    An optimiser other than Gauss-Newton needs the `loss` as a function.
    """
    here, previous_gradient = _with_penalties(search, state, measure)
    finite = (
        jnp.isfinite(here.loss)
        & jnp.all(jnp.isfinite(here.curvature))
        & (state.status != Status.INVALID.value)
    )
    improved = finite & ~(here.loss >= state.best.loss)
    best, tally = select(improved, (here, measure.tally), (state.best, state.tally))
    second_order = wants_curvature(search.optimizer)
    gain = state.best.loss - best.loss
    least = search.tolerance * state.best.loss + np.array([0.0, _NEGLIGIBLE]) * jnp.sqrt(
        2 * best.loss * search.weight_evenness
    )
    idle = jnp.where(gain <= least, state.idle + 1, 0)
    stalled, creeping = idle >= (10 if second_order else 20)
    limit = search.max_iterations.astype(int)
    out_of_steps = state.iterations >= limit
    converged = _converged(search, best, tally, creeping) | state.probing.returning
    status = _status(search, best, tally, converged, stalled, out_of_steps)
    probing, restart, elsewhere = review(
        state.probing, best, search.is_real, converged, status != Status.RUNNING.value, out_of_steps
    )
    # An invalid job is advanced once. It is a reduction for the reason given in `_status`.
    restart = jnp.all(jnp.stack([restart, state.status == Status.RUNNING.value]))

    optimizer = search.optimizer or _GAUSS_NEWTON
    steps = jnp.where(status == Status.RUNNING.value, 1 if second_order else first_order.ROUND, 0)
    steps = jnp.minimum(steps, limit - state.iterations)
    if second_order:
        trial, optimizer_state = _second_order_step(search, optimizer, state, here, previous_gradient)
        trial = jnp.where(jnp.isfinite(trial), trial, best.point)
    else:
        assert loss is not None
        trial, optimizer_state = first_order.walk(
            optimizer, loss, state.optimizer_state, search.lower, search.upper, steps
        )
    onward = State(
        _snapped(search, trial),
        best,
        tally,
        optimizer_state,
        state.iterations + steps,
        idle,
        status,
        probing,
    )
    anew = _descent(search, elsewhere)._replace(
        iterations=jnp.minimum(state.iterations + 1, limit), probing=probing
    )
    return select(restart, anew, onward), improved


def _second_order_step(
    search: Search, optimizer: Any, state: State, here: Linearisation, previous_gradient: Array
) -> tuple[Array, Any]:
    coordinates = Coordinates.of(search.start, search.free)
    position, slope = coordinates.of_point(here.point), coordinates.slope(here.point)
    move, optimizer_state = optimizer.update(
        here.gradient * slope,
        state.optimizer_state,
        position,
        value=here.loss,
        curvature=here.curvature * jnp.outer(slope, slope),
        previous_gradient=previous_gradient * coordinates.slope(state.best.point),
        lower=coordinates.of_point(search.lower),
        upper=coordinates.of_point(search.upper),
    )
    return coordinates.to_point(position + move), optimizer_state


def _with_penalties(search: Search, state: State, measure: Measure) -> tuple[Linearisation, Array]:
    """The whole loss at the trial point, and the whole `previous_gradient`."""
    residuals = search.penalty_residuals(state.trial)
    slopes, best_slopes = jax.vmap(jax.jacfwd(search.penalty_residuals))(
        jnp.stack([state.trial, state.best.point])
    )
    own = Linearisation.of(state.trial, residuals, slopes)
    whole = Linearisation(
        state.trial,
        measure.loss + own.loss,
        measure.gradient + own.gradient,
        measure.curvature + own.curvature,
    )
    return whole, measure.previous_gradient + dot(residuals, best_slopes)


def _snapped(search: Search, point: Array) -> Array:
    """A point within rounding of a bound is on it."""
    slack = precision().eps ** 0.6 * jnp.abs(point).clip(1e-2)
    point = jnp.where(point < search.lower + slack, search.lower, point)
    return jnp.where(point > search.upper - slack, search.upper, point)


def _converged(search: Search, best: Linearisation, tally: Tally, creeping: Array) -> Array:
    """Whatever the optimiser, a fit has converged if a Gauss-Newton step promises next to nothing."""
    eps, gradient, curvature = precision().eps, best.gradient, best.curvature
    free = ~held_by_bounds(best.point, gradient, search.lower, search.upper)

    def promise(curvature: Array, damping: Array) -> Array:
        return dot(gradient, damped_solve(curvature, jnp.diagonal(curvature), damping, free, gradient)) / 2

    # Where a column of the Jacobian vanishes, the linear model promises much from an enormous step.
    restrained = curvature + jnp.diag(best.loss / natural_size(best.point) ** 2)
    # Damping is relative to the heaviest quotes' curvature, and must not hide what the others want.
    dampings = jnp.maximum(np.array([1e-7, 1e-3]) * search.weight_evenness, 30 * eps)
    bold, cautious = jax.vmap(promise)(jnp.stack([curvature, restrained]), dampings)
    tight = bold <= search.tolerance * best.loss + 1e-16 * search.weight_evenness
    # Once steps hardly help, what is left of the promise may be the pricer's own noise.
    noise = (
        jnp.sqrt(2 * best.loss * search.weight_evenness)
        * (jnp.sqrt(tally.squared_noise / search.quotes) + _NEGLIGIBLE)
        + (1e-6 + 200 * eps) ** 2 * search.weight_evenness
    )
    loose = cautious <= (jnp.maximum(search.tolerance, 1e-5) + 1e4 * eps) * best.loss + noise
    # A reduction, as in `_status`.
    return jnp.any(jnp.stack([tight, creeping & loose]))


def _status(
    search: Search,
    best: Linearisation,
    tally: Tally,
    converged: Array,
    stalled: Array,
    out_of_steps: Array,
) -> Array:
    outcomes = {
        Status.INVALID: ~jnp.isfinite(best.loss),
        Status.RUNNING: ~(converged | stalled | out_of_steps),
        Status.UNRESOLVED: 2 * tally.unresolved > search.quotes,
        Status.UNDERDETERMINED: search.equations < jnp.sum(search.is_real),
        Status.CONVERGED: converged,
        Status.STALLED: stalled,
        Status.MAX_ITERATIONS: jnp.array(True),
    }
    # The first that holds. XLA would copy a chain of choices into each of the many kernels that read it.
    first = jnp.argmax(jnp.stack(list(outcomes.values())))
    return jnp.array([outcome.value for outcome in outcomes], int)[first]


def on_bound(search: Search, point: Array) -> Array:
    return (point <= search.lower) | (point >= search.upper)


def result(search: Search, state: State, max_error: Array) -> Fit:
    best, bound = state.best, on_bound(search, state.best.point)
    curvature = jax.lax.stop_gradient(best.curvature)
    inverse = damped_solve(
        curvature, jnp.diagonal(curvature), 100 * precision().eps, ~bound, jnp.eye(len(bound))
    )
    spare = search.equations - jnp.sum(~bound)
    # With no quote to spare the residuals say nothing about the noise, so assume 1% of volatility.
    noise = jnp.where(spare > 0, 2 * jax.lax.stop_gradient(best.loss) / jnp.maximum(spare, 1), 1e-4)
    model = canonical(search.model(best.point), search.free, search.lower, search.upper)
    zeros = jax.tree.map(jnp.zeros_like, model)
    return Fit(
        model=jax.tree.map(lambda x: jnp.where(state.status == Status.INVALID.value, jnp.nan, x), model),
        rmse=safe_sqrt(state.tally.squared_errors / jnp.maximum(search.quotes, 1)),
        max_error=max_error,
        loss=2 * best.loss,
        status=state.status,
        iterations=state.iterations,
        unresolved=state.tally.unresolved.astype(int),
        standard_error=unpack(zeros, search.free, jnp.sqrt(noise * jnp.diagonal(inverse))),
        at_bound=unpack(jax.tree.map(lambda x: x.astype(bool), zeros), search.free, bound),
    )
