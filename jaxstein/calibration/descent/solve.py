"""A descent to its end, as a pure function that is differentiable through its optimum."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, lenient, precision, select
from jaxstein.base.linalg import inverse
from jaxstein.calibration.descent import loop
from jaxstein.calibration.fit import Fit, Status
from jaxstein.calibration.parameters import pack
from jaxstein.calibration.problem import Problem
from jaxstein.calibration.targets.volatilities import Measure, RowSlopes
from jaxstein.engine.pricer import Pricer

# Of the quotes' residuals, and of the other targets'.
Slopes = tuple[RowSlopes, Array]


class Descent(NamedTuple):
    state: loop.State
    # At the best point.
    errors: Array  # of the quotes
    slopes: Slopes


def measured(
    problem: Problem, pricer: Pricer, block: int | None, point: Array, best: Slopes
) -> tuple[Measure, Array, Slopes]:
    """All targets at a point; also the quotes' errors, and the Jacobian."""
    measure, (errors, row_slopes) = problem.quotes.measure(
        problem.model(point), problem.free, pricer, block, best[0]
    )
    slopes, residuals = jax.jacfwd(lambda point: (problem.other_residuals(point, pricer),) * 2, has_aux=True)(
        point
    )
    measure = measure._replace(
        loss=measure.loss + dot(residuals, residuals) / 2,
        gradient=measure.gradient + dot(residuals, slopes),
        curvature=measure.curvature + dot(slopes.T, slopes),
        previous_gradient=measure.previous_gradient + dot(residuals, best[1]),
    )
    return measure, errors, (row_slopes, slopes)


def no_slopes(problem: Problem, pricer: Pricer) -> Slopes:
    others = jax.eval_shape(lambda point: problem.other_residuals(point, pricer), problem.lower)
    return problem.quotes.no_slopes(problem.start, problem.free, pricer), jnp.zeros(
        (*others.shape, len(problem.lower))
    )


def descend(problem: Problem, pricer: Pricer, state: loop.State, block: int | None = None) -> Descent:
    """For a sanitised problem, whose quotes are worked in blocks of so many rows."""

    def step(best: Descent) -> Descent:
        measure, errors, slopes = measured(problem, pricer, block, best.state.trial, best.slopes)
        state, improved = loop.iterate(
            problem, best.state, measure, functools.partial(problem.loss, pricer=pricer)
        )
        return Descent(state, *select(improved, (errors, slopes), best[1:]))

    first = Descent(
        state, jnp.full(problem.quotes.rows.weight.shape, jnp.nan, float), no_slopes(problem, pricer)
    )
    return lax.while_loop(lambda descent: descent.state.status == Status.RUNNING.value, step, first)


@jax.jit
@lenient
def solve(problem: Problem, pricer: Pricer) -> Fit:
    problem, valid = problem.sanitised()
    return loop.result(problem, *_solve(problem, pricer, valid))


@jax.custom_jvp
def _solve(problem: Problem, pricer: Pricer, valid: Array) -> tuple[loop.State, Array]:
    start = loop.Start.at(pack(problem.start, problem.free))
    return descend(problem, pricer, loop.begin(problem, valid, start, probing=True))[:2]


@_solve.defjvp
@lenient
def _solve_jvp(
    primals: tuple[Problem, Pricer, Array], tangents: tuple[Problem, Pricer, Array]
) -> tuple[tuple, tuple]:
    """The implicit function theorem: the gradient stays zero, and a parameter on a bound moves with it."""
    (problem, pricer, valid), d_problem = primals, tangents[0]
    found = _solve(problem, pricer, valid)
    point = found[0].best.point

    def conditions(point: Array, problem: Problem) -> tuple[Array, Array]:
        """The gradient, and the two sums that a fit reports."""

        def sums(point: Array) -> tuple[Array, Array]:
            residuals, errors = problem.quotes.residuals_and_errors(problem.model(point), pricer)
            loss = (jnp.sum(residuals**2) + jnp.sum(problem.other_residuals(point, pricer) ** 2)) / 2
            return loss, jnp.stack([loss, jnp.sum(errors**2)])

        return jax.grad(sums, has_aux=True)(point)

    # The full Hessian: JᵀJ alone would be wrong wherever the residuals are not zero.
    slopes, sum_slopes = jax.jacfwd(conditions)(point, problem)
    d_gradient, d_sums = jax.jvp(lambda data: conditions(point, data), (problem,), (d_problem,))[1]
    bound = loop.on_bound(problem, point) | ~valid
    d_bound = jnp.where(point <= problem.lower, d_problem.lower, d_problem.upper)
    # The ridge keeps a parameter that the quotes do not determine from making the rest NaN.
    ridge = 10 * precision().eps * lax.stop_gradient(jnp.max(jnp.abs(slopes))) + precision().tiny ** 0.5
    system = jnp.where(bound[:, None], jnp.eye(len(point)), slopes + ridge * jnp.eye(len(point)))
    d_point = dot(inverse(system), jnp.where(bound, d_bound, -d_gradient))
    d_loss, d_squared_errors = d_sums + dot(sum_slopes, d_point)

    zero, d_errors = jax.tree.map(_zero_tangent, found)
    d_state = zero._replace(
        best=zero.best._replace(point=d_point, loss=d_loss),
        tally=zero.tally._replace(squared_errors=d_squared_errors),
    )
    return found, (d_state, d_errors)


def _zero_tangent(value: Array) -> Array | np.ndarray:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if inexact else np.zeros(value.shape, jax.dtypes.float0)
