"""A descent to its end, as a pure function that is differentiable through its optimum."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, lenient, precision
from jaxstein.base.double import in_double
from jaxstein.base.linalg import inverse
from jaxstein.calibration.descent import loop
from jaxstein.calibration.fit import Fit, Status
from jaxstein.calibration.parameters import pack
from jaxstein.calibration.problem import Problem
from jaxstein.calibration.targets.quote_rows import RawRows
from jaxstein.calibration.targets.variance import TermQuotes
from jaxstein.calibration.targets.volatilities import Measure
from jaxstein.engine.pricer import Pricer
from jaxstein.engine.smile import Implied


class Staged(NamedTuple):
    """One of two pricers, as a traced flag says. It stands for a `Pricer` where the two have the same local model."""

    full: Pricer
    coarse: Pricer
    is_coarse: Array

    def either(self, work: Callable[[Pricer], Any]) -> Any:
        return lax.cond(self.is_coarse, lambda: work(self.coarse), lambda: work(self.full))

    def implied(self, *arguments: Any) -> Implied:
        return self.either(lambda pricer: pricer.implied(*arguments))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.full, name)


def _measure(problem: Problem, point: Array, pricer: Any) -> Measure:
    """The less that the two pricers each have of their own, the sooner it compiles."""
    is_shared = problem.start.has_drift_curve and not any(
        isinstance(each, TermQuotes) for each in problem.others
    )
    if isinstance(pricer, Staged) and not is_shared:
        return pricer.either(functools.partial(problem.measure, point))
    return problem.measure(point, pricer)


def descend(problem: Problem, state: loop.State, pricer: Any) -> loop.State:
    """For a sanitised problem, and a `Pricer` or a `Staged`."""

    def is_running(state: loop.State) -> Array:
        return state.status == Status.RUNNING.value

    def step(state: loop.State) -> loop.State:
        own = problem
        if (span := problem.quotes.span) is not None:
            # Under `vmap`, a fit that has ended still takes steps, but not on any rows.
            own = problem.with_quotes(span=(span[0], span[1] * is_running(state)))
        return loop.iterate(
            own, state, _measure(own, state.trial, pricer), functools.partial(own.loss, pricer=pricer)
        )

    return lax.while_loop(is_running, step, state)


@jax.jit
@lenient
@in_double
def solve(problem: Problem, rows: RawRows, pricer: Pricer) -> Fit:
    problem, valid = problem.on(rows).sanitised()
    return loop.result(problem, _solve(problem, pricer, valid))


@jax.custom_jvp
def _solve(problem: Problem, pricer: Pricer, valid: Array) -> loop.State:
    start = loop.Start.at(pack(problem.start, problem.free))
    return descend(problem, loop.begin(problem, valid, start, probing=True), pricer)


@_solve.defjvp
@lenient
def _solve_jvp(
    primals: tuple[Problem, Pricer, Array], tangents: tuple[Problem, Pricer, Array]
) -> tuple[loop.State, loop.State]:
    """The implicit function theorem: the gradient stays zero, and a parameter on a bound moves with it."""
    (problem, pricer, valid), d_problem = primals, tangents[0]
    found = _solve(problem, pricer, valid)
    point = found.best.point

    def conditions(point: Array, problem: Problem) -> tuple[Array, Array]:
        """The gradient, and the two sums that a fit reports."""

        def sums(point: Array) -> tuple[Array, Array]:
            residuals, errors = problem.quotes.residuals_and_errors(
                problem.model(point), problem.quotes.rows, pricer
            )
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

    zero = jax.tree.map(_zero_tangent, found)
    d_state = zero._replace(
        best=zero.best._replace(point=d_point, loss=d_loss),
        tally=zero.tally._replace(squared_errors=d_squared_errors),
    )
    return found, d_state


def _zero_tangent(value: Array) -> Array | np.ndarray:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if inexact else np.zeros(value.shape, jax.dtypes.float0)
