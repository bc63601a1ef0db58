"""The linear systems of a Gauss-Newton step."""

import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.linalg import solve_by_cholesky
from jaxstein.native.routine import Routine

# Up to this order plain JAX is as fast as a library's factorisation.
_LARGEST_BY_ELIMINATION = 36


def solve_definite(matrix: Array, right: Array) -> Array:
    """Solve a symmetric system; NaN unless it is positive definite."""
    return _SOLVE(matrix, right if right.ndim == 2 else right[:, None]).reshape(right.shape)


def _solve(matrix: Array, right: Array) -> Array:
    return (_by_elimination if len(matrix) <= _LARGEST_BY_ELIMINATION else solve_by_cholesky)(matrix, right)


def _by_elimination(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan steps in plain JAX, which advance a whole batch at once on any device."""
    n = len(matrix)

    def eliminate(index: Array, table: Array) -> Array:
        pivot = table[index, index]
        row = table[index] / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where((jnp.arange(n) == index)[:, None], row, table - table[:, index, None] * row)

    return lax.fori_loop(0, n, eliminate, jnp.column_stack([matrix, right]))[:, n:]


_SOLVE = Routine("solve_definite", _solve, (2, 2), lambda matrix, right: [(right, float)])
