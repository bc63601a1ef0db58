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

from jaxstein.base.arrays import constants, dot, einsum, lenient, precision, select
from jaxstein.base.elementary import Split, cis
from jaxstein.base.platforms import rarely
from jaxstein.base.rules import gauss, tanh_sinh
from jaxstein.model.curves import Drift
from jaxstein.model.kernels import Fractional
from jaxstein.model.stein_stein import SteinStein
from jaxstein.operators import polynomials
from jaxstein.operators.dropped_modes import Damping, missed_traces
from jaxstein.operators.galerkin import Galerkin, fractional

# None of κ moves while |λ| is below the first, where 16 modes need no help, and all of it from the second on.
_WEAK, _STRONG = 8.0, 14.0
# The hyperbola of the inverse Laplace transform: its nodes, angle, step and size. They give 3e-7 for all H.
_NODES, _ANGLE, _STEP, _SIZE = 16, 0.604, 0.1405, 8.98
# The degree of a rule that resolves the kernel's own time scale, wherever that is.
_LEAST_DEGREE = 48


class _Response(NamedTuple):
    """On [0, 1], of the kernel k with Laplace transform Γ(α)/(z^α − λ), and of its integral s."""

    matrices: Array
    traces: Array  # that they miss
    step: Array  # the coordinates of s
    step_variance: Array


def can_move(model: SteinStein) -> bool:
    usual = type(model).input_curve is SteinStein.input_curve
    return usual and type(model.kernel) is Fractional and type(model.curve) is Drift


def damping_of(model: SteinStein, maturity: Array, levels: tuple[int, ...]) -> Damping:
    """The mean reversion to move, which rises smoothly from none to all that there is on Lewis's line."""
    reversion = model.kappa + model.rho * model.nu / 2
    strength = -reversion * jnp.exp(model.kernel.alpha * jnp.log(maturity))
    x = jnp.clip((strength - _WEAK) / (_STRONG - _WEAK), 0.0, 1.0)
    share = x**3 * (10 + x * (6 * x - 15))
    return Damping(model.kernel, maturity, reversion * share, share, levels)


def move_reversion(
    model: SteinStein, damping: Damping, scale: Array, curve: Array, variance: Array
) -> tuple[Array, ...]:
    """With the damping inside them: the matrices, the traces that they miss, the curve and its variance."""
    assert isinstance(model.curve, Drift)
    alpha, maturity, kappa, levels = model.kernel.alpha, damping.maturity, damping.kappa, damping.levels
    response = _response(levels, alpha, kappa * jnp.exp(alpha * jnp.log(maturity)))
    rise = (model.curve.theta + kappa * model.curve.x0) * scale
    damped = jnp.sqrt(maturity) * (model.curve.x0 * np.eye(len(curve))[0] + rise * response.step)
    curve, variance = select(
        kappa < 0, (damped, maturity * rise**2 * response.step_variance), (curve, variance)
    )
    return response.matrices, response.traces, curve, variance


def _any_response(levels: tuple[int, ...], alpha: Array, strength: Array) -> _Response:
    """Without a strength, s is left at zero."""
    plain = fractional(alpha, jnp.ones(()), levels[-1])

    def damped() -> _Response:
        kernel, step, step_variance = _damped(plain, alpha, strength)
        kernel = select(strength < 0, kernel, plain)
        return _Response(kernel.matrices, missed_traces(kernel, levels), step, step_variance)

    unmoved = _Response(plain.matrices, missed_traces(plain, levels), jnp.zeros(levels[-1]), jnp.zeros(()))
    return rarely(strength < 0, damped, unmoved)


_response = jax.custom_jvp(_any_response, nondiff_argnums=(0,))


@_response.defjvp
@lenient
def _response_jvp(
    levels: tuple[int, ...], primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[_Response, _Response]:
    """Two slopes serve all directions."""
    along = functools.partial(jax.jvp, functools.partial(_any_response, levels), primals)
    values, slopes = jax.vmap(along, out_axes=(None, 0))(tuple(jnp.eye(2)))
    tangent = jax.tree.map(lambda slope: slope[0] * tangents[0] + slope[1] * tangents[1], slopes)
    # A product leaves many directions in the order in which the factorisation reads them.
    return values, tangent._replace(matrices=einsum("p,pkij->kij", jnp.stack(tangents), slopes.matrices))


def _damped(plain: Galerkin, alpha: Array, strength: Array) -> tuple[Galerkin, Array, Array]:
    n = len(plain.k)
    log_t, weights, to_gauss, table = _tables(n, precision().bits)
    powers = jnp.exp(alpha * log_t)
    values = _mittag_leffler(alpha, jnp.pad(strength * powers, (0, 1)))
    # Both are made exact at zero, so that a κ of zero changes nothing.
    first, second = values[:, :-1] / values[:, -1:]
    undamped, s = powers * np.exp(-log_t), powers * second / alpha
    # For a small H, k² has mass below any node. There it is a pure power.
    lags = -np.expm1(log_t) * weights
    missed = 1 / (2 * alpha * (2 * alpha - 1)) - dot(undamped**2, lags)
    k, step = einsum("g,gij->ij", dot(s, to_gauss), _overlaps(n)), dot(s, table)
    # What KK* owes to the modes above n is damped as those modes are.
    symbol = _powers(-alpha, np.log(np.array(2j * n)))
    c = dot(k, k.T) + (plain.c - dot(plain.k, plain.k.T)) * (1 / (symbol * -strength + 1).squared_modulus())
    kernel = Galerkin(k, c, dot((undamped * first) ** 2, lags) + missed, plain.scale)
    return kernel, step, dot((s - step[0]) ** 2, weights)


def _hyperbola() -> tuple[np.ndarray, np.ndarray]:
    """log z, and the weights of the inverse Laplace transform at time 1, and of that over z."""
    angle = 1j * _STEP * (np.arange(_NODES)[:, None] + 0.5) - _ANGLE
    z = _SIZE * (1 + np.sin(angle))
    weights = _STEP * _SIZE / np.pi * np.cos(angle) * np.exp(z)
    return np.log(z), np.stack([weights, weights / z])


def _powers(alpha: Array, log_z: np.ndarray) -> Split:
    return cis(alpha * log_z.imag) * jnp.exp(alpha * log_z.real)


@jax.custom_jvp
def _mittag_leffler(alpha: Array, x: Array) -> Array:
    """E(α, α) and E(α, α + 1) at a vector x ≤ 0: the inverse Laplace transforms of 1/(z^α − x), and of that over z."""
    log_z, weights = _hyperbola()
    return jnp.sum(((_powers(alpha, log_z) - x).reciprocal() * Split.of(weights)).real, axis=1)


@_mittag_leffler.defjvp
@lenient
def _mittag_leffler_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The slopes are sums of the same kind, so that no tangent has an axis of nodes."""
    (alpha, x), (log_z, weights) = primals, _hyperbola()
    powers = _powers(alpha, log_z)
    inverse, of_alpha = (powers - x).reciprocal(), powers * Split.of(-log_z * weights)
    factors = Split(
        jnp.concatenate([of_alpha.real, weights.real]), jnp.concatenate([of_alpha.imag, weights.imag])
    )
    slopes = jnp.sum((inverse * inverse * factors).real, axis=1)
    return _mittag_leffler(alpha, x), slopes[:2] * tangents[0] + slopes[2:] * tangents[1]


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
