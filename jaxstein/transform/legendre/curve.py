"""An input curve's coordinates on the Legendre polynomials."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot
from jaxstein.base.parametrised import parameter
from jaxstein.base.rules import Rule, gauss, tanh_sinh
from jaxstein.model.curves import Curve
from jaxstein.model.kernel import Kernel
from jaxstein.model.stein_stein import SteinStein
from jaxstein.transform.legendre import polynomials


class ProjectedCurve(Curve):
    """All that `Legendre` needs of a curve at one maturity, however many parameters the curve has."""

    coordinates: Numeric = parameter(ndim=1)
    variance: Numeric = parameter(ndim=0)  # ∫(g − its mean)²

    def __call__(self, t: Numeric, kernel: Kernel) -> Array:
        raise NotImplementedError("a projected curve has no values in time")


class DampedCurve(ProjectedCurve):
    """Of (I − μK)⁻¹g, for the mean reversion μ that `Legendre` moves into the kernel at that maturity."""


class RandomCurve(ProjectedCurve):
    """A Gaussian curve, which is independent of what follows. The inherited fields are of its mean."""

    covariance: Numeric = parameter(ndim=2)  # of its coordinates, over ν²
    trace: Numeric = parameter(ndim=0)  # of the whole covariance over ν², with the modes above the basis


def project_curve(model: SteinStein, maturity: Array, n: int) -> ProjectedCurve:
    knots = model.curve.knots
    if knots is not None and model.curve.is_linear_between_knots:
        curve, variance = _of_straight_pieces(lambda x: model.input_curve(maturity * x), knots / maturity, n)
    else:
        ends = None if knots is None else knots / maturity
        curve, variance = by_quadrature(
            lambda x: model.input_curve(maturity * x), ends, n, tanh_sinh(n), gauss(n // 2 + 2)
        )
    return ProjectedCurve(jnp.sqrt(maturity) * curve, maturity * variance)


def by_quadrature(
    function: Callable[[Array], Array], knots: Array | None, n: int, first_rule: Rule, later_rule: Rule
) -> tuple[Array, Array]:
    """The coordinates and the variance on [0, 1]. The first piece has its own rule, since it may start with a root."""
    (nodes, weights), (later, later_weights) = first_rule, later_rule
    if knots is None:
        values = function(jnp.asarray(nodes))
        curve = dot(values, polynomials.table(nodes, n) * weights[:, None])
        return curve, dot((values - curve[0]) ** 2, weights)
    first = jnp.min(jnp.where(knots > 0, knots, 1.0), initial=1.0)
    edges = jnp.append(jnp.clip(knots, first, 1.0), 1.0)
    widths = jnp.diff(edges)[:, None]
    x = jnp.append(first * nodes, edges[:-1, None] + widths * later)
    shares, values = jnp.append(first * weights, widths * later_weights), function(x)
    curve = polynomials.project(values * shares, x, n)
    return curve, dot((values - curve[0]) ** 2, shares)


def _of_straight_pieces(function: Callable[[Array], Array], knots: Array, n: int) -> tuple[Array, Array]:
    """Two values fix a piece, which makes a derivative in every knot's value cheap.

    They are inside it, because a derivative at a kink would be the mean of both sides'.
    """
    edges = jnp.concatenate([jnp.zeros(1), jnp.clip(knots, 0.0, 1.0), jnp.ones(1)])
    (nodes, weights), widths = gauss(n // 2 + 2), jnp.diff(edges)[:, None]
    early, late = function(edges[:-1, None] + widths * np.array([0.25, 0.75])).T
    means, rises = (early + late) / 2, 2 * (late - early)
    table = polynomials.traced_table(edges[:-1, None] + widths * nodes, n) * (widths * weights)
    curve = dot(dot(table, np.ones_like(nodes)), means) + dot(dot(table, nodes - 0.5), rises)
    return curve, dot((means - curve[0]) ** 2 + rises**2 / 12, widths[:, 0])
