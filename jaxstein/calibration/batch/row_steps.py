"""The four programs of an iteration on rows. Only the second is large, and it knows nothing of surfaces.

A seat holds one descent. A sheet holds rows, each owned by a seat. Jobs, states and sums cross between
programs as rows of floats.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import dot, einsum, select
from jaxstein.base.blocks import Geometry, over_rows, over_tiles
from jaxstein.base.packing import Packing, packed
from jaxstein.calibration.batch.jobs import End
from jaxstein.calibration.descent import loop
from jaxstein.calibration.fit import Status
from jaxstein.calibration.parameters import Mask, pack, unpack
from jaxstein.calibration.targets.volatilities import Errors, quote_errors, softened
from jaxstein.engine.inversion.graded import Graded
from jaxstein.engine.local import localise
from jaxstein.engine.rows import Pricer
from jaxstein.engine.smile import bounded_smile


class Quoted(NamedTuple):
    """A row's cells. Empty ones hold zeros."""

    log_strike: Any
    implied_vol: Any
    root_weight: Any  # of a quote's share of its surface's weight


class Evaluation(NamedTuple):
    """A sheet at one point of each seat."""

    errors: Any  # (rows, width)
    slopes: Any  # (rows, directions, width): of the residuals, in the local numbers that move
    chain: Any  # (rows, directions, parameters): of those numbers, in the point


class Report(NamedTuple):
    """What the host reads of each seat after a step."""

    ended: Any
    improved: Any
    rmse: Any


def localise_rows(
    job: Packing,
    state: Packing,
    modes: int | None,
    moving: Mask,
    block: int,
    _: None,
    jobs: Array,
    states: Array,
    fresh: Array,
    owners: Array,
    widths: Array,
    maturity: Array,
) -> tuple[Array, Array]:
    """Each row's local numbers at its owner's trial point, and their `chain`."""

    def trial(job_row: Array, state_row: Array, fresh: Array) -> tuple[Any, Array]:
        search, first = job.unpack(job_row).begin()
        return search, jnp.where(fresh, first.trial, state.unpack(state_row).trial)

    searches, points = jax.vmap(trial)(jobs, states, fresh)

    def on_row(width: Array, owner: Array, maturity: Array) -> tuple[Array, Array]:
        search = jax.tree.map(lambda leaf: leaf[owner], searches)

        def local_numbers(point: Array) -> tuple[Array, Array]:
            local = localise(search.model(point), maturity, modes)
            return pack(local, moving), packed(local)

        return jax.jacfwd(local_numbers, has_aux=True)(points[owner])[::-1]

    return over_rows(on_row, widths, block, owners, maturity)


def evaluate_rows(
    local: Packing,
    moving: Mask,
    geometry: Geometry,
    shared: tuple[Pricer, Array],
    widths: Array,
    numbers: Array,
    maturity: Array,
    quoted: Array,
) -> tuple[Array, Array, Errors]:
    """The weighted residuals, their `slopes`, and the errors. `shared` ends with the scale of the robust loss."""
    (method, quadrature), robust = shared

    def on_row(width: Array, numbers: Array, maturity: Array, cells: Array) -> tuple[Array, Array, Errors]:
        model, quoted = local.unpack(numbers), Quoted(*cells)
        rule = quadrature.for_strikes(quoted.log_strike) if isinstance(quadrature, Graded) else quadrature

        def residuals(point: Array) -> tuple[Array, Errors]:
            smile = bounded_smile(unpack(model, moving, point), maturity, method, rule)

            def on_tile(log_strike: Array, implied_vol: Array, root_weight: Array) -> tuple[Array, Errors]:
                errors = quote_errors(smile(log_strike), log_strike, maturity, implied_vol)
                return softened(errors.each, robust) * root_weight, errors

            return over_tiles(on_tile, width, geometry.tile, *quoted)

        def along(direction: Array) -> tuple[Array, Array, Errors]:
            return jax.jvp(residuals, (point,), (direction,), has_aux=True)

        point = pack(model, moving)
        return jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(point)))

    return over_rows(on_row, widths, geometry.block, numbers, maturity, quoted)


def sum_rows(
    _: None,
    sums: Array,
    improved: Array,
    owners: Array,
    widths: Array,
    evaluated: tuple[Array, Array, Errors],
    chain: Array,
    last: Evaluation,
    best: Evaluation,
) -> tuple[Array, Evaluation]:
    """Add each row's share to its owner's `Measure`, by the chain rule. `last` replaces `best` where it `improved`."""

    def on_row(improved: Array, evaluated: Any, chain: Array, last: Evaluation, best: Evaluation) -> Any:
        (residuals, slopes, errors), best = evaluated, select(improved, last, best)
        measure = loop.Measure(
            loss=jnp.sum(residuals**2) / 2,
            gradient=dot(dot(slopes, residuals), chain),
            curvature=dot(chain.T, dot(einsum("iq,jq->ij", slopes, slopes), chain)),
            previous_gradient=dot(dot(best.slopes, residuals), best.chain),
            tally=errors.tally(),
        )
        return packed(measure), best

    shares, best = jax.vmap(on_row)(improved[owners], evaluated, chain, last, best)
    return sums.at[jnp.where(widths > 0, owners, len(sums))].add(shares, mode="drop"), best


def step_seats(
    job: Packing,
    state: Packing,
    measure: Packing,
    block: int,
    _: None,
    jobs: Array,
    states: Array,
    fresh: Array,
    occupied: Array,
    sums: Array,
) -> tuple[Array, Array]:
    """The optimiser's step. Returns the states, and each seat's `Report` with the `End` that it would have now."""

    def on_seat(
        width: Array, job_row: Array, state_row: Array, fresh: Array, sums: Array
    ) -> tuple[Array, Array]:
        search, first = job.unpack(job_row).begin()
        current = state.unpack(jnp.where(fresh, packed(first), state_row))
        current, improved = loop.iterate(search, current, measure.unpack(sums))
        # The largest error is no sum, so the host reads it off the errors.
        end = End.of(search, current, max_error=jnp.zeros(()))
        return packed(current), packed(
            (Report(current.status != Status.RUNNING.value, improved, end.fit.rmse), end)
        )

    return over_rows(on_seat, occupied, block, jobs, states, fresh, sums)
