"""Strong mean reversion, moved into the fractional kernel and its curve (the paper's remark on κ = 0).

With λ = κT^α far below zero, X forgets on a time scale that a few polynomials cannot follow. But the same
model has no κ, the kernel (I − κK)⁻¹K and the curve (I − κK)⁻¹g₀. Those are Mittag-Leffler functions, whose
norms are found here on a graded grid, so that the basis need not resolve them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import constants, dot, einsum, lenient, precision
from jaxstein.base.elementary import Split, cis, inverse_gamma
from jaxstein.base.rules import gauss, tanh_sinh
from jaxstein.model.curves import Drift
from jaxstein.model.kernels import Fractional
from jaxstein.model.stein_stein import SteinStein
from jaxstein.operators import polynomials
from jaxstein.operators.galerkin import Galerkin, Projection

# None of κ moves while |λ| is below the first, where 16 modes need no help, and all of it from the second on.
_WEAK, _STRONG = 8.0, 14.0
# The hyperbola of the inverse Laplace transform: its nodes, angle, step and size. They give 3e-7 for all H.
_NODES, _ANGLE, _STEP, _SIZE = 16, 0.604, 0.1405, 8.98
# The degree of a rule that resolves the kernel's own time scale, wherever that is.
_LEAST_DEGREE = 64


class _Response(NamedTuple):
    """On [0, 1], of the kernel k with Laplace transform 1/(z^α − λ), and of its integral s."""

    weights: Array  # at 2n Gauss nodes; they integrate k times any polynomial of lower degree
    squared_norm: Array
    step: Array  # the coordinates of s
    step_variance: Array


def can_move(model: SteinStein) -> bool:
    return type(model.kernel) is Fractional and type(model.curve) is Drift


def movable_kappa(model: SteinStein, maturity: Array) -> Array:
    """The mean reversion to move, which rises smoothly from none to all that there is on Lewis's line."""
    reversion = model.kappa + model.rho * model.nu / 2
    strength = -reversion * jnp.exp(model.kernel.alpha * jnp.log(maturity))
    x = jnp.clip((strength - _WEAK) / (_STRONG - _WEAK), 0.0, 1.0)
    return reversion * x**3 * (10 + x * (6 * x - 15))


def moved(model: SteinStein, maturity: Array, kappa: Array, plain: Projection) -> Projection:
    """The projection with `kappa` inside the kernel and the curve, given the one without."""
    assert isinstance(model.curve, Drift)
    alpha, n, before = model.kernel.alpha, len(plain.curve), plain.kernel
    power = jnp.exp(alpha * jnp.log(maturity))
    response, unit = _response(n, jnp.stack([alpha, kappa * power])), power / before.scale
    k = einsum("g,gij->ij", response.weights * unit, _overlaps(n))
    # What KK* owes to the modes above n is damped as those modes are.
    symbol = Split.of(model.kernel.fourier_symbol(0.0, 2.0 * n / maturity))
    c = dot(k, k.T) + (before.c - dot(before.k, before.k.T)) / (symbol * -kappa + 1).squared_modulus()
    rise = (model.curve.theta + kappa * model.curve.x0) * power
    return Projection(
        Galerkin(k, c, response.squared_norm * unit**2, before.scale),
        jnp.sqrt(maturity) * (model.curve.x0 * np.eye(n)[0] + rise * response.step),
        maturity * rise**2 * response.step_variance,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _response(n: int, point: Array) -> _Response:
    """At α and λ."""
    return _computed_response(n, point)


@_response.defjvp
@lenient
def _response_jvp(n: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Response, _Response]:
    """Two slopes serve all directions."""
    slopes, values = jax.jacfwd(lambda point: (_computed_response(n, point),) * 2, has_aux=True)(*primals)
    return values, jax.tree.map(
        lambda slope: jnp.sum(slope * jnp.broadcast_to(tangents[0], slope.shape), axis=-1), slopes
    )


def _computed_response(n: int, point: Array) -> _Response:
    alpha, strength = point
    log_t, weights, to_gauss, table = _tables(n, precision().bits)
    powers = jnp.exp(alpha * log_t)
    first, second = _mittag_leffler(alpha, jnp.pad(strength * powers, (0, 1)))
    # Both are exact at zero, so that a κ of zero changes nothing.
    k = powers * np.exp(-log_t) * first[:-1] * (inverse_gamma(alpha) / first[-1])
    s = powers * second[:-1] * (inverse_gamma(alpha) / alpha / second[-1])
    # For a small H, k² has mass below any node. There it is a pure power.
    lags = -np.expm1(log_t) * weights
    missed = 1 / (2 * alpha * (2 * alpha - 1)) - dot((powers * np.exp(-log_t)) ** 2, lags)
    step = dot(s, table)
    return _Response(
        dot(s, to_gauss),
        dot(k * k, lags) + missed * inverse_gamma(alpha) ** 2,
        step,
        dot((s - step[0]) ** 2, weights),
    )


def _mittag_leffler(alpha: Array, x: Array) -> tuple[Array, Array]:
    """E(α, α) and E(α, α + 1) at x ≤ 0: the inverse Laplace transforms of 1/(z^α − x), and of that over z."""
    angle = 1j * _STEP * (np.arange(_NODES)[:, None] + 0.5) - _ANGLE
    z = _SIZE * (1 + np.sin(angle))
    weights = _STEP * _SIZE / np.pi * np.cos(angle) * np.exp(z)
    terms = (cis(alpha * np.angle(z)) * jnp.exp(alpha * np.log(np.abs(z))) - x[None]).reciprocal()
    first, second = (jnp.sum((terms * Split(w.real, w.imag)).real, axis=0) for w in (weights, weights / z))
    return first, second


@constants
def _tables(n: int, bits: int) -> tuple[np.ndarray, ...]:
    """The logarithms of the grid's times, ending with that of 1; its weights; and two maps from s on it."""
    t, weights = tanh_sinh(max(2 * n, _LEAST_DEGREE))
    kept = t > np.finfo(f"float{bits}").eps ** 1.25
    t, weights = np.append(t[kept], 1.0), np.append(weights[kept], 0.0)
    # By parts, ∫k·p = s(1)·p(1) − ∫s·p′, which needs no accuracy where k is sharp.
    slopes = np.polynomial.legendre.legder(np.diag(np.sqrt(2 * np.arange(2 * n) + 1)), scl=2)
    moments = -weights[:, None] * np.polynomial.legendre.legvander(2 * t - 1, 2 * n - 2) @ slopes
    moments[-1] = polynomials.table(np.ones(1), 2 * n)[0]
    nodes, node_weights = gauss(2 * n)
    to_gauss = moments @ polynomials.table(nodes, 2 * n).T * node_weights
    return np.log(t), weights, to_gauss, polynomials.table(t, n) * weights[:, None]


@constants
def _overlaps(n: int) -> np.ndarray:
    """∫ pᵢ(t) pⱼ(t − τ) dt, for τ at each of 2n Gauss nodes."""
    lags, (x, weights) = gauss(2 * n).nodes[:, None], gauss(n)
    later, earlier = (polynomials.table(start + (1 - lags) * x, n) for start in (lags, 0.0))
    return (later * ((1 - lags) * weights)[..., None]).mT @ earlier
