"""Volterra equations in the kernel, by collocation on panels that shrink towards one end of an interval.

A solution changes fastest at that end, on scales that depend on the kernel and on κ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import constants, dot, einsum
from jaxstein.base.rules import gauss, tanh_sinh
from jaxstein.base.special import horner
from jaxstein.model.kernel import Kernel, squared_rule

# Each panel ends this many times further from that end than it begins.
_RATIO = 4.0
# A curve may have kinks, and a root at time zero, so it is read at this many points for each of the solution's.
_CURVE_POINTS = 8


class Mesh(NamedTuple):
    panels: int
    order: int  # Gauss nodes in each

    @staticmethod
    def for_modes(modes: int, singular: bool = False) -> "Mesh":
        """As accurate as so many Legendre modes. The response at the start itself is `singular`, and needs more panels."""
        doublings = max(0, round(np.log2(modes / 16)))
        return Mesh((20 if singular else 10) + 2 * doublings, 6 + 3 * doublings)


class Tables(NamedTuple):
    """In the age x = (s − r)/s."""

    ages: np.ndarray
    weights: np.ndarray
    edges: np.ndarray
    # The integral from 0 to each node. Far panels use their own nodes; the node's panel and the one before need more.
    far_weights: np.ndarray  # (nodes, nodes)
    near_lags: np.ndarray  # (nodes, points)
    near_weights: np.ndarray  # (nodes, points, 2·order), for the values on those two panels
    near_columns: np.ndarray  # (nodes, nodes): each node's place among those values, or 2·order
    curve_ages: np.ndarray  # (panels, points)
    curve_weights: np.ndarray  # (panels, points, order)


@constants
def tables_of(panels: int, order: int) -> Tables:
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
    return Tables(
        ages,
        age_weights,
        edges,
        far_weights=np.where(columns < 0, age_weights, 0.0),
        near_lags=near_lags,
        near_weights=near_weights,
        near_columns=np.where((columns >= 0) & (columns < 2 * order), columns, 2 * order),
        curve_ages=edges[1:, None] - widths[:, None] * roots**2,
        curve_weights=widths[:, None, None] * (2 * roots * root_weights)[:, None] * lagrange(1 - roots**2),
    )


def adjoint_matrix(kernel: Kernel, span: Array, mesh: Mesh) -> Array:
    """K* on [0, span], at the ages. For a convolution it is also K, with the ages read as times."""
    tables = tables_of(*mesh)
    source = span * (1 - tables.ages)[:, None]
    far_lags = np.where(
        tables.far_weights > 0, np.subtract.outer(tables.ages, tables.ages), tables.ages[:, None]
    )
    near = einsum("ip,ipk->ik", kernel.at_lag(source, span * tables.near_lags), tables.near_weights)
    far = kernel.at_lag(source, span * far_lags) * tables.far_weights
    return span * (far + jnp.take_along_axis(jnp.pad(near, ((0, 0), (0, 1))), tables.near_columns, axis=1))


def missed_square(kernel: Kernel, span: Array, mesh: Mesh) -> Array:
    """For a small H, much of K² lies so near the diagonal that the first panel misses it. This is that part, over the span."""
    tables, (nodes, weights), first = tables_of(*mesh), squared_rule(kernel.alpha, 16), slice(mesh.order)
    exact, seen = (
        dot(kernel.at_lag(span * (1 - ages), span * ages) ** 2, shares)
        for ages, shares in (
            (tables.edges[1] * nodes, tables.edges[1] * weights),
            (tables.ages[first], tables.weights[first]),
        )
    )
    return exact - seen


def interpolate(values: Array, ages: Array | np.ndarray, mesh: Mesh) -> Array:
    """From a solution at the nodes, its values at any ages from 0 to 1."""
    edges, to_powers = (
        jnp.asarray(tables_of(*mesh).edges),
        np.linalg.inv(np.vander(2 * gauss(mesh.order).nodes - 1)),
    )
    panel = jnp.sum(lax.stop_gradient(ages)[..., None] > edges[1:-1], axis=-1)
    place = 2 * (ages - edges[panel]) / jnp.diff(edges)[panel] - 1
    coefficients = dot(to_powers[::-1], values.reshape(mesh).T)
    return horner(place, list(coefficients[:, panel]))
