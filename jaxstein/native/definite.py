"""The linear systems of a Gauss-Newton step."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.arrays import dot, precision
from jaxstein.base.linalg import solve_by_cholesky
from jaxstein.native.routine import Routine

# Up to this order plain JAX is as fast as a library's factorisation.
_LARGEST_BY_ELIMINATION = 36


def damped_solve(hessian: Array, scale: Array, damping: Array | float, free: Array, right: Array) -> Array:
    """Solve (hessian + damping·diag(scale))·x = right for the `free` entries; the others are zero.

    The result is NaN unless that matrix is positive definite.
    """
    given = hessian, scale, jnp.asarray(damping, float), free.astype(float), right.reshape(len(right), -1)
    return _SOLVE(*given).reshape(right.shape)


def bounded_step(
    curvature: Array, secant: Array, wants_secant: Array, damping: Array, *vectors: Array
) -> tuple[Array, Array]:
    """The next trial, and whether its Hessian had the secant term, which it does not unless that leaves it convex.

    The vectors are the point, the gradient, the damping's scale and the two bounds.
    """
    trial, used_secant = _STEP(curvature, secant, wants_secant.astype(float), damping, *vectors)
    return trial, used_secant > 0


def held_by_bounds(point: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    return ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))


def _solve(hessian: Array, scale: Array, damping: Array, free: Array, right: Array) -> Array:
    unit = jnp.where(free, lax.rsqrt(jnp.maximum(scale, precision().eps ** 2 * (1e-6 + jnp.max(scale)))), 0.0)
    scaled = hessian * jnp.outer(unit, unit) + jnp.diag(jnp.where(free, damping, 1.0))
    solve = _by_elimination if len(hessian) <= _LARGEST_BY_ELIMINATION else solve_by_cholesky
    return unit[:, None] * solve(scaled, unit[:, None] * right)


def _either_step(curvature: Array, secant: Array, wants_secant: Array, *rest: Array) -> tuple[Array, Array]:
    plain, with_secant = jax.vmap(lambda hessian: _step(hessian, *rest))(
        jnp.array([curvature, curvature + secant])
    )
    use_secant = (wants_secant > 0) & jnp.all(jnp.isfinite(with_secant))
    return jnp.where(use_secant, with_secant, plain), use_secant.astype(float)


def _step(
    hessian: Array, damping: Array, start: Array, gradient: Array, scale: Array, lower: Array, upper: Array
) -> Array:
    """The parameters that meet a bound first stop there, and the rest are solved again.

    Another may overshoot only to make up for those, as a jump's rate does for its size. Stopping it on its
    bound too would spoil the step. So only the last rounds stop all that overshoot.
    """

    def solve(carry: tuple[Array, Array], stop_all: Array) -> tuple[tuple[Array, Array], None]:
        point, free = carry
        pinned = jnp.where(free, start, point)
        target = pinned - damped_solve(hessian, scale, damping, free, gradient + dot(hessian, pinned - start))
        inside = jnp.clip(target, lower, upper)
        overshoots = free & (inside != target)
        reached = jnp.where(overshoots, (inside - start) / (target - start), jnp.inf)
        stops = overshoots & (stop_all | (reached <= jnp.min(reached)))
        return (inside, free & ~stops), None

    free = ~held_by_bounds(start, gradient, lower, upper)
    return lax.scan(solve, (start, free), jnp.array([False, False, True, True]))[0][0]


def _by_elimination(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan steps in plain JAX, which advance a whole batch at once on any device."""
    n = len(matrix)

    def eliminate(index: Array, table: Array) -> Array:
        pivot = table[index, index]
        row = table[index] / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where((jnp.arange(n) == index)[:, None], row, table - table[:, index, None] * row)

    return lax.fori_loop(0, n, eliminate, jnp.column_stack([matrix, right]))[:, n:]


_SOLVE = Routine("damped_solve", _solve, (2, 1, 0, 1, 2), lambda *shapes: [(shapes[-1], float)])
_STEP = Routine(
    "bounded_step",
    _either_step,
    (2, 2, 0, 0, 1, 1, 1, 1, 1),
    lambda *shapes: [(shapes[-1], float), ((), float)],
)
