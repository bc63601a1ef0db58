"""How X's past, up to a start s, acts on what comes later.

All that the past adds to the curve at a later time t is ∫K(t, r)·(κX dr + ν dW). Solving for X inside it gives
∫χ(r)·(κg₀ dr + ν dW), where the response χ = (I − κK*)⁻¹K(t, ·) is deterministic.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.base.linalg import solve
from jaxstein.model.curves import past_drive
from jaxstein.model.stein_stein import SteinStein
from jaxstein.model.volterra import Mesh, adjoint_matrix, missed_square, tables_of


class Past(NamedTuple):
    """For some later times. A start of zero gives zeros."""

    # What the past adds to g₀(s + t) on average. It adds to a `Drift` with time counted anew, whose θ is inside
    # the response: under strong reversion g₀ and the past's pull nearly cancel.
    shift: Array  # (times,)
    loadings: Array  # (times, nodes): the rest is ν times these, applied to independent standard normals


def past(model: SteinStein, start: Array, lags: Array, mesh: Mesh) -> Past:
    """At the times `lags` after a start, all in business time."""
    tables, kernel, span = tables_of(*mesh), model.kernel, jnp.where(start > 0, start, 1.0)
    ages = tables.ages[:, None]
    system = jnp.eye(len(ages)) - model.kappa * adjoint_matrix(kernel, span, mesh)
    response = solve(system, kernel.at_lag(span * (1 - ages), span * ages + lags)).T * (start > 0)
    drive = past_drive(model.curve, kernel, model.kappa, span, mesh)
    return Past(dot(response, drive), response * jnp.sqrt(span * tables.weights))


def mean_square(model: SteinStein, time: Array, mesh: Mesh) -> Array:
    """E X² at a business time. Next to the diagonal χ is K."""
    shift, loadings = past(model, time, jnp.zeros(1), mesh)
    missed = time * missed_square(model.kernel, jnp.where(time > 0, time, 1.0), mesh)
    mean = model.input_curve(jnp.zeros(()) if model.has_drift_curve else time) + shift[0]
    return mean**2 + model.nu**2 * (jnp.sum(loadings**2) + missed)
