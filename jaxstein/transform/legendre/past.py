"""How X's past, up to a start s, acts on what comes later.

All that the past adds to the curve at a later time t is ∫K(t, r)·(κX dr + ν dW). Solving for X inside it gives
∫χ(r)·(κg₀ dr + ν dW), where the response χ = (I − κK*)⁻¹K(t, ·) is deterministic. It changes fastest just before the
start, at scales that depend on t and κ. So it is found by collocation, on panels that shrink towards the start.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import constants, dot, einsum
from jaxstein.base.linalg import solve
from jaxstein.base.rules import gauss, tanh_sinh
from jaxstein.model.curves import Drift
from jaxstein.model.kernel import squared_rule
from jaxstein.model.stein_stein import SteinStein

# Each panel ends this many times further from the start than it begins.
_RATIO = 4.0
# A curve may have kinks, and a root at time zero, so it is read at this many points for each of the response's.
_CURVE_POINTS = 8


class Mesh(NamedTuple):
    panels: int
    order: int  # Gauss nodes in each

    @staticmethod
    def for_modes(modes: int, singular: bool = False) -> "Mesh":
        """As accurate as so many Legendre modes. The response at the start itself is `singular`, and needs more panels."""
        doublings = max(0, round(np.log2(modes / 16)))
        return Mesh((20 if singular else 10) + 2 * doublings, 6 + 3 * doublings)


class _Tables(NamedTuple):
    """In the age x = (s − r)/s."""

    ages: np.ndarray
    weights: np.ndarray
    first_edge: np.ndarray
    # The integral from 0 to each node. Far panels use their own nodes; the node's panel and the one before need more.
    far_weights: np.ndarray  # (nodes, nodes)
    near_lags: np.ndarray  # (nodes, points)
    near_weights: np.ndarray  # (nodes, points, 2·order), for the values on those two panels
    near_columns: np.ndarray  # (nodes, nodes): each node's place among those values, or 2·order
    curve_ages: np.ndarray  # (panels, points)
    curve_weights: np.ndarray  # (panels, points, order)


@constants
def _tables(panels: int, order: int) -> _Tables:
    edges = np.append(0.0, _RATIO ** np.arange(1.0 - panels, 1.0))
    (nodes, weights), widths, panel = gauss(order), np.diff(edges), np.repeat(np.arange(panels), order)
    ages, age_weights = (
        (edges[:-1, None] + widths[:, None] * nodes).ravel(),
        np.outer(widths, weights).ravel(),
    )

    def lagrange(x: np.ndarray) -> np.ndarray:
        vander = np.polynomial.legendre.legvander
        return vander(2 * x - 1, order - 1) @ np.linalg.inv(vander(2 * nodes - 1, order - 1))

    (own, own_weights), (before, before_weights) = tanh_sinh(order - 6), gauss(2 * order + 4)
    reach, earlier_width = (ages - edges[panel])[:, None], np.append(0.0, widths)[panel, None]
    near_lags = np.hstack([reach + earlier_width * (1 - before), reach * own])
    near_weights = np.zeros((*near_lags.shape, 2 * order))
    near_weights[:, : len(before), :order] = (earlier_width * before_weights)[..., None] * lagrange(before)
    places = np.tile(nodes, panels)[:, None] * (1 - own)
    near_weights[:, len(before) :, order:] = (reach * own_weights)[..., None] * lagrange(places)
    columns = np.arange(len(ages)) - order * (panel[:, None] - 1)

    roots, root_weights = gauss(_CURVE_POINTS * order)
    return _Tables(
        ages,
        age_weights,
        edges[1],
        far_weights=np.where(columns < 0, age_weights, 0.0),
        near_lags=near_lags,
        near_weights=near_weights,
        near_columns=np.where((columns >= 0) & (columns < 2 * order), columns, 2 * order),
        curve_ages=edges[1:, None] - widths[:, None] * roots**2,
        curve_weights=widths[:, None, None] * (2 * roots * root_weights)[:, None] * lagrange(1 - roots**2),
    )


class Past(NamedTuple):
    """For some later times. A start of zero gives zeros."""

    # What the past adds to g₀(s + t) on average. It adds to a `Drift` with time counted anew, whose θ is inside
    # the response: under strong reversion g₀ and the past's pull nearly cancel.
    shift: Array  # (times,)
    loadings: Array  # (times, nodes): the rest is ν times these, applied to independent standard normals


def past(model: SteinStein, start: Array, lags: Array, mesh: Mesh) -> Past:
    """At the times `lags` after a start, all in business time."""
    tables, kernel, span = _tables(*mesh), model.kernel, jnp.where(start > 0, start, 1.0)
    source = span * (1 - tables.ages)[:, None]
    far_lags = np.where(
        tables.far_weights > 0, np.subtract.outer(tables.ages, tables.ages), tables.ages[:, None]
    )
    near = einsum("ip,ipk->ik", kernel.at_lag(source, span * tables.near_lags), tables.near_weights)
    adjoint = kernel.at_lag(source, span * far_lags) * tables.far_weights
    adjoint += jnp.take_along_axis(jnp.pad(near, ((0, 0), (0, 1))), tables.near_columns, axis=1)
    direct = kernel.at_lag(source, span * tables.ages[:, None] + lags)
    response = solve(jnp.eye(len(source)) - model.kappa * span * adjoint, direct).T * (start > 0)
    if isinstance(model.curve, Drift) and model.has_drift_curve:
        drive = (model.curve.theta + model.kappa * model.curve.x0) * tables.weights
    else:
        curve = model.input_curve(span * (1 - tables.curve_ages))
        drive = model.kappa * einsum("pq,pqk->pk", curve, tables.curve_weights).ravel()
    return Past(span * dot(response, drive), response * jnp.sqrt(span * tables.weights))


def mean_square(model: SteinStein, time: Array, mesh: Mesh) -> Array:
    """E X² at a business time."""
    tables, kernel, span = _tables(*mesh), model.kernel, jnp.where(time > 0, time, 1.0)
    shift, loadings = past(model, time, jnp.zeros(1), mesh)
    # For a small H, much of K² lies so near the diagonal that the first panel misses it. There χ is K.
    (nodes, weights), first = squared_rule(kernel.alpha, 16), slice(mesh.order)
    exact, seen = (
        dot(kernel.at_lag(span * (1 - ages), span * ages) ** 2, shares)
        for ages, shares in (
            (tables.first_edge * nodes, tables.first_edge * weights),
            (tables.ages[first], tables.weights[first]),
        )
    )
    mean = model.input_curve(jnp.zeros(()) if model.has_drift_curve else time) + shift[0]
    return mean**2 + model.nu**2 * (jnp.sum(loadings**2) + time * (exact - seen))
