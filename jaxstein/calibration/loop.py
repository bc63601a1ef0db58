"""One iteration of a calibration, and the test of convergence. Every function takes a sanitised problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot, precision, select
from jaxstein.calibration import first_order
from jaxstein.calibration.first_order import wants_curvature
from jaxstein.calibration.fit import Fit, Status
from jaxstein.calibration.flat import Probing, no_probes, review
from jaxstein.calibration.gauss_newton import (
    GaussNewtonState,
    Linearisation,
    damped_solve,
    gauss_newton,
    held_by_bounds,
)
from jaxstein.calibration.loss import Errors
from jaxstein.calibration.parameters import canonical, natural_size, pack, unpack
from jaxstein.calibration.problem import Problem

_GAUSS_NEWTON = gauss_newton()
# A step that lowers the root of the loss by less than this, 0.001 bp, is below the pricer's accuracy.
_NEGLIGIBLE = 1e-7
# Damping that a stall has driven higher than this says nothing about the next descent.
_HANDED_DAMPING = 1e-3


class State(NamedTuple):
    trial: Array
    best: Linearisation
    errors: Errors  # at the best point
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


def resumed(problem: Problem, valid: Array, approach: Approach, probing: Array) -> State:
    """`begin`, at the end of an approach. Without `probing`, a flat point ends the descent."""
    state = _descent(problem, approach.point)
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


def iteration_limit(problem: Problem) -> Array:
    default = 200 if wants_curvature(problem.optimizer) else 2000
    return jnp.where(problem.max_iterations > 0, problem.max_iterations, default).astype(int)


def begin(problem: Problem, valid: Array) -> State:
    return resumed(problem, valid, no_approach(pack(problem.start, problem.free)), jnp.array(True))


def _descent(problem: Problem, point: Array) -> State:
    point = jnp.clip(point, problem.lower, problem.upper)
    optimizer = problem.optimizer or _GAUSS_NEWTON
    if wants_curvature(problem.optimizer):
        optimizer_state = optimizer.init(point)
    else:
        optimizer_state = first_order.begin(optimizer, point, problem.lower, problem.upper)
    size = problem.surface.weight.size + sum(len(terms) for _, terms in problem.penalties(point))
    unseen = Linearisation(point, jnp.full(size, jnp.nan, float), jnp.zeros((size, len(point))))
    zero, nan = jnp.zeros((), int), jnp.full((), jnp.nan, float)
    errors = Errors(nan, nan, zero, jnp.full(problem.surface.shape, jnp.nan, float), nan)
    return State(
        point,
        unseen,
        errors,
        optimizer_state,
        zero,
        jnp.zeros(2, int),
        zero + Status.RUNNING.value,
        no_probes(point, jnp.array(True)),
    )


def iterate(problem: Problem, state: State) -> State:
    """Evaluate the trial point, keep it if it is the best, and find the next one."""

    def residuals(point: Array) -> tuple[Array, tuple[Array, Errors]]:
        values, errors = problem.residuals(point)
        return values, (values, errors)

    jacobian, (values, errors) = jax.jacfwd(residuals, has_aux=True)(state.trial)
    here = Linearisation(state.trial, values, jacobian)
    finite = (
        jnp.isfinite(here.loss)
        & jnp.all(jnp.isfinite(here.curvature))
        & (state.status != Status.INVALID.value)
    )
    best, errors = select(
        finite & ~(here.loss >= state.best.loss), (here, errors), (state.best, state.errors)
    )
    second_order = wants_curvature(problem.optimizer)
    gain = state.best.loss - best.loss
    least = problem.tolerance * state.best.loss + np.array([0.0, _NEGLIGIBLE]) * jnp.sqrt(2 * best.loss)
    idle = jnp.where(gain <= least, state.idle + 1, 0)
    stalled, creeping = idle >= (10 if second_order else 20)
    limit = iteration_limit(problem)
    out_of_steps = state.iterations >= limit
    converged = _converged(problem, best, errors, creeping) | state.probing.returning
    status = _status(problem, best, errors, converged, stalled, out_of_steps)
    probing, restart, elsewhere = review(
        state.probing, best, converged, status != Status.RUNNING.value, out_of_steps
    )
    # A slot of a batch goes on being advanced after it has ended.
    restart &= state.status == Status.RUNNING.value

    optimizer = problem.optimizer or _GAUSS_NEWTON
    steps = jnp.where(status == Status.RUNNING.value, 1 if second_order else first_order.ROUND, 0)
    steps = jnp.minimum(steps, limit - state.iterations)
    if second_order:
        move, optimizer_state = optimizer.update(
            here.gradient,
            state.optimizer_state,
            state.trial,
            value=here.loss,
            curvature=here.curvature,
            previous_gradient=dot(values, state.best.jacobian),
            lower=problem.lower,
            upper=problem.upper,
        )
        trial = jnp.where(jnp.isfinite(move), state.trial + move, best.point)
    else:
        trial, optimizer_state = first_order.walk(
            optimizer, problem.loss, state.optimizer_state, problem.lower, problem.upper, steps
        )
    onward = State(
        _snapped(problem, trial),
        best,
        errors,
        optimizer_state,
        state.iterations + steps,
        idle,
        status,
        probing,
    )
    anew = _descent(problem, elsewhere)._replace(
        iterations=jnp.minimum(state.iterations + 1, limit), probing=probing
    )
    return select(restart, anew, onward)


def _snapped(problem: Problem, point: Array) -> Array:
    """A point within rounding of a bound is on it."""
    slack = precision().eps ** 0.6 * jnp.abs(point).clip(1e-2)
    point = jnp.where(point < problem.lower + slack, problem.lower, point)
    return jnp.where(point > problem.upper - slack, problem.upper, point)


def _converged(problem: Problem, best: Linearisation, errors: Errors, creeping: Array) -> Array:
    """Whatever the optimiser, a fit has converged if a Gauss-Newton step promises next to nothing."""
    eps, gradient, curvature = precision().eps, best.gradient, best.curvature
    free = ~held_by_bounds(best.point, gradient, problem.lower, problem.upper)

    def promise(curvature: Array, damping: Array) -> Array:
        return dot(gradient, damped_solve(curvature, jnp.diagonal(curvature), damping, free, gradient)) / 2

    # Where a column of the Jacobian vanishes, the linear model promises much from an enormous step.
    restrained = curvature + jnp.diag(best.loss / natural_size(best.point) ** 2)
    bold, cautious = jax.vmap(promise)(
        jnp.stack([curvature, restrained]), jnp.array([max(1e-7, 30 * eps), 1e-3], float)
    )
    tight = bold <= problem.tolerance * best.loss + 1e-16
    # Once steps hardly help, what is left of the promise may be the pricer's own noise.
    noise = jnp.sqrt(2 * best.loss) * (errors.noise + _NEGLIGIBLE) + (1e-6 + 200 * eps) ** 2
    loose = cautious <= (jnp.maximum(problem.tolerance, 1e-5) + 1e4 * eps) * best.loss + noise
    return tight | (creeping & loose)


def _status(
    problem: Problem,
    best: Linearisation,
    errors: Errors,
    converged: Array,
    stalled: Array,
    out_of_steps: Array,
) -> Array:
    quotes, penalties = _equations(problem)
    outcomes = {
        Status.INVALID: ~jnp.isfinite(best.loss),
        Status.RUNNING: ~(converged | stalled | out_of_steps),
        Status.UNRESOLVED: 2 * errors.unresolved > quotes,
        Status.UNDERDETERMINED: quotes + penalties < len(best.point),
        Status.CONVERGED: converged,
        Status.STALLED: stalled,
    }
    status = jnp.asarray(Status.MAX_ITERATIONS.value, int)
    for outcome, condition in reversed(outcomes.items()):
        status = jnp.where(condition, outcome.value, status)
    return status


def _equations(problem: Problem) -> tuple[Array, Any]:
    """How many quotes there are, and how many penalty terms."""
    penalties = problem.penalties(pack(problem.start, problem.free))
    return jnp.sum(problem.surface.weight > 0), sum((weight > 0) * len(terms) for weight, terms in penalties)


def on_bound(problem: Problem, point: Array) -> Array:
    return (point <= problem.lower) | (point >= problem.upper)


def result(problem: Problem, state: State) -> Fit:
    best, bound = state.best, on_bound(problem, state.best.point)
    curvature = jax.lax.stop_gradient(best.curvature)
    inverse = damped_solve(
        curvature, jnp.diagonal(curvature), 100 * precision().eps, ~bound, jnp.eye(len(bound))
    )
    spare = sum(_equations(problem)) - jnp.sum(~bound)
    # With no quote to spare the residuals say nothing about the noise, so assume 1% of volatility.
    noise = jnp.where(spare > 0, 2 * jax.lax.stop_gradient(best.loss) / jnp.maximum(spare, 1), 1e-4)
    model = canonical(problem.model(best.point), problem.free, problem.lower, problem.upper)
    zeros = jax.tree.map(jnp.zeros_like, model)
    return Fit(
        model=jax.tree.map(lambda x: jnp.where(state.status == Status.INVALID.value, jnp.nan, x), model),
        rmse=state.errors.rmse,
        max_error=state.errors.max_error,
        loss=2 * best.loss,
        status=state.status,
        iterations=state.iterations,
        unresolved=state.errors.unresolved,
        standard_error=unpack(zeros, problem.free, jnp.sqrt(noise * jnp.diagonal(inverse))),
        at_bound=unpack(jax.tree.map(lambda x: x.astype(bool), zeros), problem.free, bound),
    )
