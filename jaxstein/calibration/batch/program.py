"""The one program that takes some surfaces from their starts to their fits, whatever their sizes.

They share a pool of rows. Each gets a first descent from each start, coarsely if it can, and then the full one from the best.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import select
from jaxstein.base.mapping import in_blocks, mapped
from jaxstein.base.module import with_fields
from jaxstein.base.packing import Packing, packed
from jaxstein.calibration.descent import loop
from jaxstein.calibration.descent.solve import Staged, descend
from jaxstein.calibration.fit import Fit, Status, fit_like
from jaxstein.calibration.problem import Problem
from jaxstein.calibration.targets.quote_rows import QuoteRows
from jaxstein.calibration.targets.tails import unseen_variance
from jaxstein.calibration.targets.volatilities import each_row, row_errors
from jaxstein.engine.inversion.graded import Graded
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.pricer import Pricer
from jaxstein.transform.determinant import Determinant
from jaxstein.transform.legendre.basis import Legendre

# Within a few bp, at a third of the cost.
COARSE = Pricer(Determinant(Legendre(8)), Graded())
# A first descent stops once a step promises this share of the loss, about 0.0002 bp of 40.
_FIRST_TOLERANCE = 1e-5
# Of the iterations allowed, so that some are left to finish with.
_COARSE_SHARE = 0.75
# With fewer allowed, the full pricer might not get back to a good start that the coarse one has left.
_FEWEST_TO_SHARE = 20
# A further start must lead the first by this share of the loss, or by this much outright: rounding does not.
_LEAD, _EXACT = 1e-4, 1e-14


class Sizes(NamedTuple):
    """Of a program."""

    surfaces: int
    rows: int  # of the pool
    starts: int
    block: int  # a surface's rows that are worked at once
    in_step: bool  # Do all surfaces take each step together? If not, each is finished in its turn.


class Call(NamedTuple):
    """One device's arguments. They are all floats."""

    counts: Any  # the surfaces, rows and starts that are in use, and whether first descents are coarse
    problems: Any  # packed, without their rows
    starts: Any  # [surfaces, starts, free parameters]
    edges: Any  # each surface's first row, and the end of the last
    owners: Any  # each row's surface
    rows: QuoteRows

    @staticmethod
    def of(leaves: Sequence[Any]) -> "Call":
        return Call._make([*leaves[:5], QuoteRows(*leaves[5:])])


class RowResults(NamedTuple):
    errors: Any
    pricing_error: Any  # the largest; NaN unless it is checked
    unseen_variance: Any


def has_coarse_level(problem: Problem, pricer: Pricer) -> bool:
    is_usual = pricer.method.takes_projected_curve and pricer.method.size >= 16
    return is_usual and isinstance(pricer.quadrature, Midpoint) and problem.optimizer is None


def begins_coarsely(problem: Problem, pricer: Pricer) -> bool:
    return has_coarse_level(problem, pricer) and int(problem.max_iterations) >= _FEWEST_TO_SHARE


@functools.lru_cache(maxsize=16)
def fit_kind(kind: Packing) -> Packing:
    """Of the fits of such problems."""
    return Packing.of(fit_like(kind.unpack(np.zeros(kind.width)).start))


def fit_all(
    kind: Packing, sizes: Sizes, checked: bool, pricer: Pricer, *arrays: Array
) -> tuple[Array, RowResults]:
    """From the leaves of a `Call`, to the packed fits and what they give on each row."""
    call = Call.of(arrays)
    (surfaces, rows, starts, is_coarse), edges = call.counts.astype(int), call.edges.astype(int)

    def fit_one(numbers: Array, points: Array, first: Array, end: Array) -> tuple[None, Array]:
        problem = kind.unpack(numbers).with_quotes(
            rows=call.rows, span=(first, end - first), block=sizes.block
        )
        return None, packed(_fit(problem, pricer, points, starts, is_coarse > 0))

    together = sizes.surfaces if sizes.in_step else 1
    fits = in_blocks(mapped(fit_one), surfaces, together, call.problems, call.starts, edges[:-1], edges[1:])[
        1
    ]

    def on_row(row: QuoteRows, owner: Array) -> RowResults:
        model = fit_kind(kind).unpack(fits[owner]).model
        errors, gap = row_errors(model, row, pricer).each, jnp.full((), jnp.nan)
        if checked:
            finer, factor = pricer.finer()
            fitted = row._replace(root_weight=jnp.where(row.slack > 0, 0.0, row.root_weight))
            gap = factor * jnp.max(jnp.abs(row_errors(model, fitted, finer).each - errors) * (row.slack == 0))
        return RowResults(errors, gap, unseen_variance(model, row.maturity, row.depth))

    def on_block(rows: QuoteRows, owners: Array) -> tuple[None, RowResults]:
        return None, each_row(on_row, rows, pricer.finer()[0] if checked else pricer, owners.astype(int))

    return fits, in_blocks(on_block, rows, together * sizes.block, call.rows, call.owners)[1]


class _Leader(NamedTuple):
    """The best end of a first descent so far."""

    start: loop.Start
    loss: Array
    is_further: Array  # it does not go back to the model that was given


def _fit(problem: Problem, pricer: Pricer, points: Array, starts: Array, is_coarse: Array) -> Fit:
    # The host has checked all that makes a parameter harmful.
    problem, valid = problem.with_horizon(), (problem.quote_count > 0) & problem.start.is_in_order()
    first_limit = jnp.ceil(jnp.where(is_coarse, _COARSE_SHARE, 1.0) * problem.max_iterations)

    def descent(number: Array, carry: tuple[_Leader, loop.State]) -> tuple[_Leader, loop.State]:
        leader, is_last = carry[0], number == starts
        own = with_fields(
            problem,
            tolerance=jnp.maximum(problem.tolerance, jnp.where(is_last, 0.0, _FIRST_TOLERANCE)),
            # The iterations of a further start do not count against the descent that finishes it.
            max_iterations=jnp.where(
                is_last, problem.max_iterations + leader.is_further * leader.start.iterations, first_limit
            ),
        )
        start = select(is_last, leader.start, loop.Start.at(points[number]))
        staged = Staged(pricer, COARSE, is_coarse & ~is_last) if has_coarse_level(problem, pricer) else pricer
        state = descend(own, loop.begin(own, valid, start, probing=is_last), staged)
        loss = (2 * state.best.loss + _EXACT) * (1 + _LEAD * (number > 0))
        # Where most prices are unresolved, the loss says little.
        leads = (loss < leader.loss) & (state.status != Status.UNRESOLVED.value)
        return select(leads, _Leader(loop.Start.after(state), loss, number > 0), leader), state

    given = loop.Start.at(points[0])
    nothing = (
        _Leader(given, jnp.array(jnp.inf), jnp.array(False)),
        loop.begin(problem, valid, given, probing=False),
    )
    first = jnp.where(is_coarse | (starts > 1), 0, starts)
    return loop.result(problem, lax.fori_loop(first, starts + 1, descent, nothing)[1], float)
