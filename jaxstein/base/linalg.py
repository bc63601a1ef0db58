"""All of the package's factorisations. None hands LAPACK a batch on a CPU.

A batched call holds a thread of XLA's pool while it waits for the others, so two side by side can
deadlock. The derivative rules here use matrix products and the same functions, so derivatives make no
batched call either.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxstein.base.arrays import dot, lenient


def _unbatched(function: Callable[..., Any]) -> Any:
    """`function`, which `vmap` turns into a loop on a CPU. It needs a derivative rule from `defjvp`."""
    function = lenient(function)
    single = custom_vmap(function)

    @single.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        rows = [
            x if own else jnp.broadcast_to(x, (size, *x.shape))
            for x, own in zip(arrays, batched, strict=True)
        ]
        results = lax.platform_dependent(
            *rows, cpu=lambda *rows: lax.map(lambda row: single(*row), rows), default=jax.vmap(function)
        )
        return results, jax.tree.map(lambda _: True, results)

    return jax.custom_jvp(functools.wraps(function)(lambda *arrays: single(*arrays)))


@_unbatched
def solve(matrix: Array, right: Array) -> Array:
    return jnp.linalg.solve(matrix, right)


def inverse(matrix: Array) -> Array:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@solve.defjvp
@lenient
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverted = inverse(primals[0])
    x = dot(inverted, primals[1])
    return x, dot(inverted, tangents[1] - dot(tangents[0], x))


@_unbatched
def log_det_and_solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The principal log det of a complex matrix, and the solution. XLA shares one LU between them."""
    phase, log_modulus = jnp.linalg.slogdet(matrix)
    return log_modulus + 1j * jnp.angle(phase), jnp.linalg.solve(matrix, right)


@log_det_and_solve.defjvp
@lenient
def _log_det_and_solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    (matrix, right), (d_matrix, d_right) = primals, tangents
    log_det, inverted = log_det_and_solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    x = dot(inverted, right)
    return (log_det, x), (jnp.sum(inverted.T * d_matrix), dot(inverted, d_right - dot(d_matrix, x)))


@_unbatched
def whitening(matrix: Array) -> Array:
    """The inverse W of the Cholesky factor, so that W·matrix·Wᵀ = I."""
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)


@whitening.defjvp
@lenient
def _whitening_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    w = whitening(*primals)
    moved = dot(dot(w, (tangents[0] + tangents[0].T) / 2), w.T)
    return w, -dot(jnp.tril(moved) - jnp.diag(jnp.diagonal(moved)) / 2, w)


@_unbatched
def _eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_eigh.defjvp
@lenient
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = _eigh(*primals)
    moved, identity = dot(dot(vectors.T, (tangents[0] + tangents[0].T) / 2), vectors), jnp.eye(len(values))
    inverse_gaps = 1 / (values - values[:, None] + identity) - identity
    return (values, vectors), (jnp.diagonal(moved), dot(vectors, inverse_gaps * moved))


def relative_eigenvalues(matrix: Array, w: Array) -> Array:
    """The increasing eigenvalues of a symmetric matrix, relative to the one whose `whitening` is `w`."""
    return _eigh(dot(dot(w, matrix), w.T))[0]


@_unbatched
def solve_by_cholesky(matrix: Array, right: Array) -> Array:
    return cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), right)


@solve_by_cholesky.defjvp
@lenient
def _cholesky_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverted = solve_by_cholesky(primals[0], jnp.eye(len(primals[0])))
    x = dot(inverted, primals[1])
    return x, dot(inverted, tangents[1] - dot(tangents[0], x))
