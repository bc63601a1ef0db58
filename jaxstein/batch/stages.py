"""What the device does for a surface: scout from each start, then finish the best."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import select
from jaxstein.calibration import loop
from jaxstein.calibration.fit import Fit, Status
from jaxstein.calibration.problem import Problem
from jaxstein.fourier.determinant import Determinant
from jaxstein.operators.legendre import Legendre
from jaxstein.pricing.midpoint import Midpoint, RoughMidpoint

# Scouts stop once a step promises this share of the loss, about 0.0002 bp of 40.
_SCOUT_TOLERANCE = 1e-5
# Within a few bp, at a tenth of the cost.
_COARSE = Determinant(Legendre(8)), RoughMidpoint()
# Of the iterations allowed, so that some are left to finish with.
_COARSE_SHARE = 0.75


class Job(NamedTuple):
    fresh: Any  # has it just taken its slot?
    scouting: Any
    renewed: Any  # the iterations of a further start do not count against the run that finishes it
    approach: loop.Approach
    problem: Problem


class Progress(NamedTuple):
    """The numbers come first in a row, in this order, so that the host can read them without unpacking."""

    ended: Array
    loss: Array
    rmse: Array
    approach: loop.Approach
    fit: Fit | None
    errors: Any


def has_coarse_level(problem: Problem) -> bool:
    method = problem.method
    usual = (
        type(method) is Determinant
        and method == Determinant(method.basis)
        and type(problem.quadrature) is Midpoint
    )
    return usual and problem.optimizer is None and type(method.basis) is Legendre and method.size >= 16  # type: ignore[attr-defined]


def begin(job: Job) -> loop.State:
    return loop.begin(*job.problem.sanitised())


def advance(job: Job, state: loop.State) -> tuple[Progress, loop.State]:
    """One iteration."""
    problem, state = _iterated(job, state)
    return _progress(state)._replace(fit=loop.result(problem, state), errors=state.errors.each), state


def advance_coarsely(job: Job, state: loop.State) -> tuple[Progress, loop.State]:
    limit = jnp.ceil(_COARSE_SHARE * loop.iteration_limit(job.problem))
    problem = job.problem.replace(method=_COARSE[0], quadrature=_COARSE[1], max_iterations=limit)
    state = _iterated(job._replace(problem=problem), state)[1]
    return _progress(state), state


def _iterated(job: Job, state: loop.State) -> tuple[Problem, loop.State]:
    problem, valid = job.problem.sanitised()
    problem = problem.replace(
        tolerance=jnp.maximum(problem.tolerance, _SCOUT_TOLERANCE * job.scouting),
        max_iterations=loop.iteration_limit(problem) + job.renewed * job.approach.iterations,
    )
    first = loop.resumed(problem, valid, job.approach, probing=~job.scouting)
    return problem, loop.iterate(problem, select(job.fresh, first, state))


def _progress(state: loop.State) -> Progress:
    # Where most prices are unresolved, the loss says little.
    loss = jnp.where(state.status == Status.UNRESOLVED.value, jnp.nan, state.best.loss)
    return Progress(
        state.status != Status.RUNNING.value, loss, state.errors.rmse, loop.approach(state), None, None
    )
