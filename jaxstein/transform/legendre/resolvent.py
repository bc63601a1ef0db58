"""Strong mean reversion, moved into the kernel and the curve (the paper's remark on κ = 0).

With λ = κT^α far below zero, X forgets on a time scale that a few polynomials cannot follow. But the same
model has no κ, the kernel (I − κK)⁻¹K and the curve (I − κK)⁻¹g₀. Their norms are found on a graded grid, so
that the basis need not resolve them. For the fractional kernel they are Mittag-Leffler functions.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import (
    constants,
    dot,
    einsum,
    lenient,
    precision,
    reciprocal,
    safe_sqrt,
    select,
    squared_modulus,
)
from jaxstein.base.platforms import rarely
from jaxstein.base.rules import gauss, tanh_sinh
from jaxstein.model.kernel import Kernel
from jaxstein.model.kernels import Fractional
from jaxstein.model.stein_stein import SteinStein
from jaxstein.transform.legendre import polynomials
from jaxstein.transform.legendre.dropped_modes import missed_traces
from jaxstein.transform.legendre.galerkin import Galerkin, fractional

# None of κ moves while |λ| is below the first, where 16 modes need no help, and all of it from the second on.
_WEAK, _STRONG = 8.0, 14.0
_DROPPED_FREQUENCY = 32.0
# The hyperbola of the inverse Laplace transform: its nodes, angle, step and size. They give 3e-7 for all H.
_NODES, _ANGLE, _STEP, _SIZE = 16, 0.604, 0.1405, 8.98
# The degree of a rule that resolves the kernel's own time scale, wherever that is.
LEAST_DEGREE = 48


class Response(NamedTuple):
    """On [0, 1], of the kernel k with Laplace transform Γ(α)/(z^α − λ), and of its integral s."""

    corner: Array  # the first two rows and columns of k
    matrices: Array
    traces: Array  # that they miss
    step: Array  # the coordinates of s
    step_variance: Array


def reversion_of(model: SteinStein) -> Array:
    """The mean reversion on Lewis's line."""
    return model.kappa + model.rho * model.nu / 2


def strength_of(kernel: Kernel, maturity: Array, reversion: Array) -> Array:
    """−κT^α. Another kernel counts as the fractional one that is as large on the modes that 16 polynomials drop."""
    if isinstance(kernel, Fractional):
        return -reversion * jnp.exp(kernel.alpha * jnp.log(maturity))
    symbol = kernel.fourier_symbol(maturity / 2, jnp.full(1, _DROPPED_FREQUENCY) / maturity)[0]
    return -reversion * safe_sqrt(squared_modulus(symbol)) * _DROPPED_FREQUENCY**kernel.alpha


def moved(kernel: Kernel, maturity: Array, reversion: Array) -> tuple[Array, Array]:
    """The mean reversion to move, and its share, which rises smoothly from none to all."""
    x = jnp.clip((strength_of(kernel, maturity, reversion) - _WEAK) / (_STRONG - _WEAK), 0.0, 1.0)
    share = x**3 * (10 + x * (6 * x - 15))
    return reversion * share, share


def plain_response(plain: Galerkin, alpha: Array, levels: tuple[int, ...]) -> Response:
    return _response_of(plain, 1 / ((2 * alpha + 1) * (alpha + 1) ** 2), levels)


def _response_of(kernel: Galerkin, step_variance: Array, levels: tuple[int, ...]) -> Response:
    return Response(
        kernel.k[:2, :2], kernel.matrices, missed_traces(kernel, levels), kernel.k[:, 0], step_variance
    )


def _any_response(levels: tuple[int, ...], alpha: Array, strength: Array) -> Response:
    plain = fractional(alpha, jnp.ones(()), levels[-1])
    unmoved = plain_response(plain, alpha, levels)

    def damped() -> Response:
        return select(strength < 0, _response_of(*_damped(plain, alpha, strength), levels), unmoved)

    return rarely(strength < 0, damped, unmoved)


damped_response = jax.custom_jvp(_any_response, nondiff_argnums=(0,))


@damped_response.defjvp
@lenient
def _response_jvp(
    levels: tuple[int, ...], primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Response, Response]:
    """Two slopes serve all directions."""
    along = functools.partial(jax.jvp, functools.partial(_any_response, levels), primals)
    values, slopes = jax.vmap(along, out_axes=(None, 0))(tuple(jnp.eye(2)))
    return values, jax.tree.map(lambda slope: slope[0] * tangents[0] + slope[1] * tangents[1], slopes)


def _damped(plain: Galerkin, alpha: Array, strength: Array) -> tuple[Galerkin, Array]:
    n = len(plain.k)
    log_t, weights, _ = _tables(n, precision().bits)
    powers = jnp.exp(alpha * log_t)
    values = _mittag_leffler(alpha, jnp.pad(strength * powers, (0, 1)))
    # Both are made exact at zero, so that a κ of zero changes nothing.
    first, second = values[:, :-1] / values[:, -1:]
    undamped, s = powers * np.exp(-log_t), powers * second / alpha
    # For a small H, k² has mass below any node. There it is a pure power.
    lags = -np.expm1(log_t) * weights
    missed = 1 / (2 * alpha * (2 * alpha - 1)) - dot(undamped**2, lags)
    symbol = _powers(-alpha, np.log(np.array(2j * n)))
    k, c = matrices_from_step(plain, s, 1 / squared_modulus(1 - strength * symbol))
    kernel = Galerkin(k, c, dot((undamped * first) ** 2, lags) + missed, plain.scale)
    return kernel, dot((s - k[0, 0]) ** 2, weights)


def times(n: int) -> np.ndarray:
    return np.exp(_tables(n, precision().bits)[0])


def matrices_from_step(plain: Galerkin, step: Array, kept: Array) -> tuple[Array, Array]:
    """K and C of the damped kernel, from its integral at `times`. What KK* owes to the modes above is damped as those are."""
    n = len(plain.k)
    k = einsum("g,gij->ij", dot(step, _tables(n, precision().bits)[2]), _overlaps(n))
    return k, dot(k, k.T) + (plain.c - dot(plain.k, plain.k.T)) * kept


def _hyperbola() -> tuple[np.ndarray, np.ndarray]:
    """log z, and the weights of the inverse Laplace transform at time 1, and of that over z."""
    angle = 1j * _STEP * (np.arange(_NODES)[:, None] + 0.5) - _ANGLE
    z = _SIZE * (1 + np.sin(angle))
    weights = _STEP * _SIZE / np.pi * np.cos(angle) * np.exp(z)
    return np.log(z), np.stack([weights, weights / z])


def _powers(alpha: Array, log_z: np.ndarray) -> Array:
    return jnp.exp(alpha * log_z)


@jax.custom_jvp
def _mittag_leffler(alpha: Array, x: Array) -> Array:
    """E(α, α) and E(α, α + 1) at a vector x ≤ 0: the inverse Laplace transforms of 1/(z^α − x), and of that over z."""
    log_z, weights = _hyperbola()
    return jnp.sum((reciprocal(_powers(alpha, log_z) - x) * weights).real, axis=1)


@_mittag_leffler.defjvp
@lenient
def _mittag_leffler_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The slopes are sums of the same kind, so that no tangent has an axis of nodes."""
    (alpha, x), (log_z, weights) = primals, _hyperbola()
    powers = _powers(alpha, log_z)
    inverse, factors = reciprocal(powers - x), jnp.concatenate([powers * (-log_z * weights), weights])
    slopes = jnp.sum((inverse * inverse * factors).real, axis=1)
    return _mittag_leffler(alpha, x), slopes[:2] * tangents[0] + slopes[2:] * tangents[1]


def native_tables(n: int) -> tuple[np.ndarray, ...]:
    """The constants of `_damped`, as the native kernel takes them."""
    (log_t, weights, to_gauss), (log_z, contour_weights) = _tables(n, 64), _hyperbola()
    return np.stack([log_t, weights]), to_gauss, _overlaps(n), np.stack([log_z, *contour_weights])[..., 0]


@constants
def _tables(n: int, bits: int) -> tuple[np.ndarray, ...]:
    """The logarithms of the grid's times, which end at 1; its weights; and a map from s on it to Gauss weights."""
    t, weights = tanh_sinh(max(2 * n, LEAST_DEGREE))
    kept = t > np.finfo(f"float{bits}").eps ** 1.25
    t, weights = np.append(t[kept], 1.0), np.append(weights[kept], 0.0)
    # By parts, ∫k·p = s(1)·p(1) − ∫s·p′, which needs no accuracy where k is sharp.
    slopes = np.polynomial.legendre.legder(np.diag(np.sqrt(2 * np.arange(2 * n) + 1)), scl=2)
    moments = -weights[:, None] * np.polynomial.legendre.legvander(2 * t - 1, 2 * n - 2) @ slopes
    moments[-1] = polynomials.table(np.ones(1), 2 * n)[0]
    nodes, node_weights = gauss(2 * n)
    to_gauss = moments @ polynomials.table(nodes, 2 * n).T * node_weights
    return np.log(t), weights, to_gauss


@constants
def _overlaps(n: int) -> np.ndarray:
    """∫ pᵢ(t) pⱼ(t − τ) dt, for τ at each of 2n Gauss nodes."""
    lags, (x, weights) = gauss(2 * n).nodes[:, None], gauss(n)
    later, earlier = (polynomials.table(start + (1 - lags) * x, n) for start in (lags, 0.0))
    return (later * ((1 - lags) * weights)[..., None]).mT @ earlier
