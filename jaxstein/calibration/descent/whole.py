"""A descent on one whole surface, as a pure function that is differentiable through its optimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, lenient, precision, select
from jaxstein.base.linalg import inverse
from jaxstein.calibration.descent import loop
from jaxstein.calibration.fit import Fit, Status
from jaxstein.calibration.gauss_newton import Linearisation
from jaxstein.calibration.parameters import pack
from jaxstein.calibration.problem import Problem
from jaxstein.calibration.targets.volatilities import Errors


class Descent(NamedTuple):
    state: loop.State
    # Of the quotes, at the best point.
    errors: Array
    jacobian: Array


@jax.jit
@lenient
def fit_whole(problem: Problem) -> Fit:
    problem, valid = problem.sanitised()
    state, errors, _ = _solve(problem, valid)
    return loop.result(problem.search, state, jnp.max(jnp.abs(errors)))


def descend(problem: Problem, state: loop.State) -> Descent:
    """To the end, for a sanitised problem."""

    def residuals(point: Array) -> tuple[Array, tuple[Array, Errors]]:
        values, errors = problem.quote_residuals(point)
        return values, (values, errors)

    def step(descent: Descent) -> Descent:
        trial = descent.state.trial
        jacobian, (values, errors) = jax.jacfwd(residuals, has_aux=True)(trial)
        here = Linearisation.of(trial, values, jacobian)
        measure = loop.Measure(
            here.loss, here.gradient, here.curvature, dot(values, descent.jacobian), errors.tally()
        )
        state, improved = loop.iterate(problem.search, descent.state, measure, problem.loss)
        return Descent(state, *select(improved, (errors.each, jacobian), descent[1:]))

    unknown = jnp.full(problem.surface.shape, jnp.nan, float)
    first = Descent(state, unknown, jnp.zeros((unknown.size, len(state.trial))))
    return lax.while_loop(lambda descent: descent.state.status == Status.RUNNING.value, step, first)


@jax.custom_jvp
def _solve(problem: Problem, valid: Array) -> Descent:
    search = problem.search
    approach = loop.no_approach(pack(search.start, search.free))
    return descend(problem, loop.begin(search, valid, approach, probing=jnp.array(True)))


@_solve.defjvp
@lenient
def _solve_jvp(primals: tuple[Problem, Array], tangents: tuple[Problem, Array]) -> tuple[Descent, Descent]:
    """The implicit function theorem: the gradient stays zero, and a parameter on a bound moves with it."""
    (problem, valid), d_problem = primals, tangents[0]
    descent = _solve(problem, valid)
    point = descent.state.best.point

    def conditions(point: Array, problem: Problem) -> tuple[Array, Array]:
        """The gradient, and the two sums that a fit reports."""
        residuals, pull_back, errors = jax.vjp(problem.residuals, point, has_aux=True)
        return pull_back(residuals)[0], jnp.stack([dot(residuals, residuals) / 2, jnp.sum(errors.each**2)])

    # The full Hessian: JᵀJ alone would be wrong wherever the residuals are not zero.
    slopes, sum_slopes = jax.jacfwd(conditions)(point, problem)
    d_gradient, d_sums = jax.jvp(lambda data: conditions(point, data), (problem,), (d_problem,))[1]
    bound = loop.on_bound(problem.search, point) | ~valid
    d_bound = jnp.where(point <= problem.search.lower, d_problem.search.lower, d_problem.search.upper)
    # The ridge keeps a parameter that the quotes do not determine from making the rest NaN.
    ridge = 10 * precision().eps * lax.stop_gradient(jnp.max(jnp.abs(slopes))) + precision().tiny ** 0.5
    system = jnp.where(bound[:, None], jnp.eye(len(point)), slopes + ridge * jnp.eye(len(point)))
    d_point = dot(inverse(system), jnp.where(bound, d_bound, -d_gradient))
    d_loss, d_squared_errors = d_sums + dot(sum_slopes, d_point)

    zero = jax.tree.map(_zero_tangent, descent)
    d_state = zero.state._replace(
        best=zero.state.best._replace(point=d_point, loss=d_loss),
        tally=zero.state.tally._replace(squared_errors=d_squared_errors),
    )
    return descent, zero._replace(state=d_state)


def _zero_tangent(value: Array) -> Array | np.ndarray:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if inexact else np.zeros(value.shape, jax.dtypes.float0)
