"""Strong mean reversion, moved into any convolution kernel and any curve by solving their Volterra equations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot, precision, select, squared_modulus
from jaxstein.base.linalg import solve
from jaxstein.base.platforms import rarely
from jaxstein.base.rules import Rule, gauss, tanh_sinh
from jaxstein.model.kernel import Kernel
from jaxstein.model.stein_stein import SteinStein
from jaxstein.model.volterra import Mesh, adjoint_matrix, interpolate, missed_square, tables_of
from jaxstein.transform.legendre import resolvent
from jaxstein.transform.legendre.curve import DampedCurve, by_quadrature, project_curve
from jaxstein.transform.legendre.galerkin import Galerkin

# Reversion has not yet acted in the first panel, for any H and κ of the tested domain.
_MESH = Mesh(panels=20, order=8)


def damped_kernel(plain: Galerkin, kernel: Kernel, maturity: Array, kappa: Array) -> Galerkin:
    """The matrices of (I − κK)⁻¹K, from those of K in units of the maturity."""
    n, (x, weights, *_) = len(plain.k), tables_of(*_MESH)

    def damped() -> Galerkin:
        matrix = adjoint_matrix(kernel, maturity, _MESH)
        given = jnp.array([kernel.at_lag(0.0, maturity * x), jnp.sum(matrix, axis=1) / maturity])
        response, step = solve(jnp.eye(len(x)) - kappa * matrix, given.T).T
        squared_norm = dot(response**2, weights * (1 - x)) + missed_square(kernel, maturity, _MESH)
        symbol = kernel.fourier_symbol(0.0, jnp.full(1, 2 * n) / maturity)[0]
        kept = 1 / squared_modulus(1 - kappa * symbol)
        matrices = resolvent.matrices_from_step(plain, interpolate(step, resolvent.times(n), _MESH), kept)
        return select(kappa < 0, Galerkin(*matrices, squared_norm, plain.scale), plain)

    return rarely(kappa < 0, damped, plain)


def damped_curve(model: SteinStein, maturity: Array, n: int) -> DampedCurve:
    """With the mean reversion that moves into the kernel at this maturity."""
    kappa = resolvent.moved(model.kernel, maturity, resolvent.reversion_of(model))[0]
    plain, knots = project_curve(model, maturity, n), model.curve.knots

    def damped() -> tuple[Array, Array]:
        curve, variance = _damped(model, maturity, kappa, None if knots is None else knots / maturity, n)
        found = jnp.sqrt(maturity) * curve, maturity * variance
        return select(kappa < 0, found, (plain.coordinates, plain.variance))

    return DampedCurve(*rarely(kappa < 0, damped, (plain.coordinates, plain.variance)))


def _damped(
    model: SteinStein, maturity: Array, kappa: Array, knots: Array | None, n: int
) -> tuple[Array, Array]:
    """The mesh cannot follow a jump or a kink. So each is taken out, and adds a later copy of a step's or a ramp's solution."""
    x, rest = tables_of(*_MESH).ages, model.input_curve(maturity * tables_of(*_MESH).ages)
    if knots is not None:
        jumps, kinks = _breaks(model, maturity, knots)
        lags = x[:, None] - knots
        rest -= jnp.sum(jnp.where(lags > 0, jumps + kinks * lags, 0.0), axis=1)
    system = jnp.eye(len(x)) - kappa * adjoint_matrix(model.kernel, maturity, _MESH)
    smooth, step, ramp = solve(system, jnp.array([rest, np.ones_like(x), x]).T).T

    def solution(at: Array) -> Array:
        found = interpolate(smooth, at, _MESH)
        if knots is None:
            return found
        lags = jnp.clip(at[:, None] - knots, 0.0, 1.0)
        copies = kinks * interpolate(ramp, lags, _MESH) + jumps * interpolate(step, lags, _MESH)
        return found + jnp.sum(jnp.where(lags > 0, copies, 0.0), axis=1)

    # After each knot the solution turns as fast as it does at the start.
    roots, weights = gauss(2 * n)
    crowded = Rule(roots**3, 3 * roots**2 * weights)
    return by_quadrature(solution, knots, n, tanh_sinh(max(n, resolvent.LEAST_DEGREE)), crowded)


def _breaks(model: SteinStein, maturity: Array, knots: Array) -> tuple[Array, Array]:
    """The jump and the change of slope at each knot inside (0, 1). One that is repeated counts once."""
    counts = (knots > 0) & (knots < 1) & (jnp.diff(knots, prepend=0.0) != 0)
    places, gap = jnp.where(counts, knots, 0.5), float(precision().eps) ** 0.6
    sides = places * np.array([[1 - gap], [1 + gap]])
    values, slopes = jax.jvp(lambda x: model.input_curve(maturity * x), (sides,), (jnp.ones_like(sides),))
    jumps = values[1] - values[0] - gap * places * (slopes[0] + slopes[1])
    return jnp.where(counts, jumps, 0.0), jnp.where(counts, slopes[1] - slopes[0], 0.0)
