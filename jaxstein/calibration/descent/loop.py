"""One iteration of a calibration, and the test of convergence. Every function takes a sanitised problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot, precision, safe_sqrt, select
from jaxstein.base.packing import Packing, packed
from jaxstein.calibration.descent import first_order
from jaxstein.calibration.descent.coordinates import Coordinates
from jaxstein.calibration.descent.first_order import wants_curvature
from jaxstein.calibration.descent.flat import Probing, no_probes, review, with_noise
from jaxstein.calibration.fit import Fit, Status
from jaxstein.calibration.gauss_newton import GaussNewtonState, Linearisation, gauss_newton
from jaxstein.calibration.parameters import canonical, natural_size, unpack
from jaxstein.calibration.problem import Problem
from jaxstein.calibration.targets.volatilities import Measure, Tally
from jaxstein.native.definite import damped_solve, held_by_bounds

_GAUSS_NEWTON = gauss_newton()
# A step that lowers the root of the loss by less than this, 0.001 bp, is below the pricer's accuracy.
_NEGLIGIBLE = 1e-7
# Steps that gain more than this share of the loss have not stalled, however loose the tolerance.
_NO_GAIN = 1e-5
# Damping that a stall has driven higher than this says nothing about the next descent.
_HANDED_DAMPING = 1e-3


class State(NamedTuple):
    trial: Array
    best: Linearisation
    tally: Tally  # at the best point
    optimizer_state: Any
    iterations: Array
    idle: Array  # checks since the loss last fell at all, and since it fell by more than a negligible amount
    status: Array
    probing: Probing


class Start(NamedTuple):
    """Where a descent begins, and what an earlier one has learned on its way there, perhaps with a coarser pricer."""

    point: Any
    iterations: Any
    damping: Any  # zero if nothing has been learned
    secant: Any

    @staticmethod
    def at(point: Any) -> "Start":
        zero = np.zeros(())
        return Start(point, zero, zero, np.zeros((len(point),) * 2))

    @staticmethod
    def after(state: State) -> "Start":
        found, learned = (
            Start.at(state.best.point)._replace(iterations=state.iterations),
            state.optimizer_state,
        )
        if not isinstance(learned, GaussNewtonState):
            return found
        return found._replace(damping=jnp.minimum(learned.damping, _HANDED_DAMPING), secant=learned.secant)


def begin(problem: Problem, valid: Array, start: Start, probing: Array | bool) -> State:
    """Without `probing`, a flat point ends the descent."""
    state = _descent(problem, jnp.where(start.iterations > 0, start.point, with_noise(problem, start.point)))
    if isinstance(learned := state.optimizer_state, GaussNewtonState):
        taught = learned._replace(damping=start.damping, secant=start.secant, used_secant=jnp.array(True))
        state = state._replace(optimizer_state=select(start.damping > 0, taught, learned))
    return state._replace(
        iterations=start.iterations.astype(int),
        status=jnp.where(valid, state.status, Status.INVALID.value),
        probing=no_probes(start.point, probing),
    )


def _descent(problem: Problem, point: Array) -> State:
    point = jnp.clip(point, problem.lower, problem.upper)
    optimizer = problem.optimizer or _GAUSS_NEWTON
    if wants_curvature(problem.optimizer):
        optimizer_state = optimizer.init(Coordinates.of(problem.start, problem.free).of_point(point))
    else:
        optimizer_state = first_order.begin(optimizer, point, problem.lower, problem.upper)
    zero, nan = jnp.zeros((), int), jnp.full((), jnp.nan, float)
    unseen = Linearisation(point, nan, jnp.full_like(point, jnp.nan), jnp.zeros((len(point),) * 2))
    return State(
        point,
        unseen,
        Tally(nan, nan, jnp.zeros(()), nan),
        optimizer_state,
        zero,
        jnp.zeros(2, int),
        zero + Status.RUNNING.value,
        no_probes(point, False),
    )


def iterate(problem: Problem, state: State, measure: Measure, loss: Callable[[Array], Array]) -> State:
    """Keep the trial point if it is the best, and find the next one.

    An optimiser other than Gauss-Newton needs the `loss` as a function.
    """
    here = Linearisation(state.trial, measure.loss, measure.gradient, measure.curvature)
    finite = jnp.isfinite(here.loss) & jnp.all(jnp.isfinite(here.curvature))
    improved = finite & ~(here.loss >= state.best.loss)
    best, tally = select(improved, (here, measure.tally), (state.best, state.tally))
    second_order = wants_curvature(problem.optimizer)
    gain = state.best.loss - best.loss
    negligible = problem.tolerance * state.best.loss + _NEGLIGIBLE * jnp.sqrt(
        2 * best.loss * problem.weight_evenness
    )
    least = jnp.stack([jnp.minimum(problem.tolerance, _NO_GAIN) * state.best.loss, negligible])
    idle = jnp.where(gain <= least, state.idle + 1, 0)
    stalled, creeping = idle >= (10 if second_order else 20)
    limit = problem.max_iterations.astype(int)
    out_of_steps = state.iterations >= limit
    converged = _converged(problem, best, tally, creeping) | state.probing.returning
    status = _status(problem, best, tally, converged, stalled, out_of_steps)

    optimizer = problem.optimizer or _GAUSS_NEWTON
    steps = jnp.where(status == Status.RUNNING.value, 1 if second_order else first_order.ROUND, 0)
    steps = jnp.minimum(steps, limit - state.iterations)
    if second_order:
        trial, optimizer_state = _second_order_step(problem, optimizer, state, here)
        trial = jnp.where(jnp.isfinite(trial), trial, best.point)
    else:
        trial, optimizer_state = first_order.walk(
            optimizer, loss, state.optimizer_state, problem.lower, problem.upper, steps
        )
    onward = State(
        _snapped(problem, trial),
        best,
        tally,
        optimizer_state,
        state.iterations + steps,
        idle,
        status,
        state.probing,
    )

    has_ended = status != Status.RUNNING.value
    probing, restart, elsewhere = review(
        state.probing, best, problem.is_real, converged, has_ended, out_of_steps
    )
    anew = _descent(problem, elsewhere)._replace(iterations=jnp.minimum(state.iterations + 1, limit))
    return select(restart, anew, onward)._replace(probing=probing)


def _second_order_step(
    problem: Problem, optimizer: Any, state: State, here: Linearisation
) -> tuple[Array, Any]:
    coordinates = Coordinates.of(problem.start, problem.free)
    position, slope = coordinates.of_point(here.point), coordinates.slope(here.point)
    move, optimizer_state = optimizer.update(
        here.gradient * slope,
        state.optimizer_state,
        position,
        value=here.loss,
        curvature=here.curvature * jnp.outer(slope, slope),
        lower=coordinates.of_point(problem.lower),
        upper=coordinates.of_point(problem.upper),
    )
    return coordinates.to_point(position + move), optimizer_state


def _snapped(problem: Problem, point: Array) -> Array:
    """A point within rounding of a bound is on it."""
    slack = precision().eps ** 0.6 * jnp.abs(point).clip(1e-2)
    point = jnp.where(point < problem.lower + slack, problem.lower, point)
    return jnp.where(point > problem.upper - slack, problem.upper, point)


def _converged(problem: Problem, best: Linearisation, tally: Tally, creeping: Array) -> Array:
    """Whatever the optimiser, a fit has converged if a Gauss-Newton step promises next to nothing."""
    eps, gradient, curvature = precision().eps, best.gradient, best.curvature
    free = ~held_by_bounds(best.point, gradient, problem.lower, problem.upper)

    def promise(curvature: Array, damping: Array) -> Array:
        return dot(gradient, damped_solve(curvature, jnp.diagonal(curvature), damping, free, gradient)) / 2

    # Where a column of the Jacobian vanishes, the linear model promises much from an enormous step.
    restrained = curvature + jnp.diag(best.loss / natural_size(best.point) ** 2)
    # Damping is relative to the heaviest quotes' curvature, and must not hide what the others want.
    dampings = jnp.maximum(np.array([1e-7, 1e-3]) * problem.weight_evenness, 30 * eps)
    bold, cautious = jax.vmap(promise)(jnp.stack([curvature, restrained]), dampings)
    tight = bold <= problem.tolerance * best.loss + 1e-16 * problem.weight_evenness
    # Once steps hardly help, what is left of the promise may be the pricer's own noise.
    noise = (
        jnp.sqrt(2 * best.loss * problem.weight_evenness)
        * (jnp.sqrt(tally.squared_noise / problem.quote_count) + _NEGLIGIBLE)
        + (1e-6 + 200 * eps) ** 2 * problem.weight_evenness
    )
    loose = cautious <= (jnp.maximum(problem.tolerance, 1e-5) + 1e4 * eps) * best.loss + noise
    # A reduction, as in `_status`.
    return jnp.any(jnp.stack([tight, creeping & loose]))


def _status(
    problem: Problem,
    best: Linearisation,
    tally: Tally,
    converged: Array,
    stalled: Array,
    out_of_steps: Array,
) -> Array:
    outcomes = {
        Status.INVALID: ~jnp.isfinite(best.loss),
        Status.RUNNING: ~(converged | stalled | out_of_steps),
        Status.UNRESOLVED: 2 * tally.unresolved > problem.quote_count,
        Status.UNDERDETERMINED: problem.equations < jnp.sum(problem.is_real),
        Status.CONVERGED: converged,
        Status.STALLED: stalled,
        Status.MAX_ITERATIONS: jnp.array(True),
    }
    # The first that holds. XLA would copy a chain of choices into each of the many kernels that read it.
    first = jnp.argmax(jnp.stack(list(outcomes.values())))
    return jnp.array([outcome.value for outcome in outcomes], int)[first]


def on_bound(problem: Problem, point: Array) -> Array:
    return (point <= problem.lower) | (point >= problem.upper)


def result(problem: Problem, state: State, flag: type = bool) -> Fit:
    """A fit that is to be packed takes floats for its flags, so that XLA can leave each vector whole."""
    best, bound = state.best, on_bound(problem, state.best.point)
    curvature = jax.lax.stop_gradient(best.curvature)
    inverse = damped_solve(
        curvature, jnp.diagonal(curvature), 100 * precision().eps, ~bound, jnp.eye(len(bound))
    )
    spare = problem.equations - jnp.sum(~bound)
    # With no quote to spare the residuals say nothing about the noise, so assume 1% of volatility.
    noise = jnp.where(spare > 0, 2 * jax.lax.stop_gradient(best.loss) / jnp.maximum(spare, 1), 1e-4)
    model = canonical(problem.model(best.point), problem.free, problem.lower, problem.upper)
    zeros, numbers = jax.tree.map(jnp.zeros_like, model), packed(model)
    return Fit(
        model=Packing.of_floats(model).unpack(
            jnp.where(state.status == Status.INVALID.value, jnp.nan, numbers)
        ),
        rmse=safe_sqrt(state.tally.squared_errors / jnp.maximum(problem.quote_count, 1)),
        max_error=state.tally.largest_error,
        loss=2 * best.loss,
        status=state.status,
        iterations=state.iterations,
        unresolved=state.tally.unresolved.astype(int),
        standard_error=unpack(zeros, problem.free, jnp.sqrt(noise * jnp.diagonal(inverse))),
        at_bound=unpack(jax.tree.map(lambda x: x.astype(flag), zeros), problem.free, bound.astype(flag)),
    )
