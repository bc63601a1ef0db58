"""The default sign."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.fourier.signs.sign import Sign, exponent_parts
from jaxstein.fourier.sweep import log_gaussian, log_pivots_and_form
from jaxstein.model.arrays import dot
from jaxstein.model.mapping import bounded_map
from jaxstein.operators.operators import Nodes, Operators

_LARGEST_SWEEP = 64
_BLOCK = 16


class Pivots(Sign):
    """Sum the principal logarithms of the pivots of M = LDLᵀ, which all have a positive real part."""

    def log_transform(self, operators: Operators, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        n = len(operators.curve)
        if n > _LARGEST_SWEEP:
            log_det, form = exponent_parts(operators, u, w, _by_halves)
            return operators.combine(form - log_det / 2)

        def sweep(u: Nodes, w: Nodes) -> Array:
            a, factors = operators.coefficients(u, w)
            return log_gaussian(operators.levels, operators.matrices, factors, operators.curve, a)

        log_det, form = operators.corrections(u, w)
        if len(u) <= 128:
            return operators.combine(sweep(u, w) + form - log_det / 2)
        rows = [jnp.pad(x, (0, -len(x) % 32)).reshape(-1, 32) for x in (u, w)]
        swept = bounded_map(sweep, *rows, bytes_each=32 * 64 * n**2)
        return operators.combine(jnp.hstack(swept)[:, : len(u)] + form - log_det / 2)


def _by_halves(matrix: Array, curve: Array) -> tuple[Array, Array]:
    """Split a large M into small diagonal blocks with the same pivots, using LAPACK and matrix products."""
    n = len(curve)
    depth = max(0, math.ceil(math.log2(n / _BLOCK)))
    padding = -n % 2**depth
    blocks = jax.scipy.linalg.block_diag(matrix, jnp.eye(padding))[None]
    curves = jnp.pad(curve, (0, padding))[None, :, None]
    for _ in range(depth):
        half = blocks.shape[-1] // 2
        head, side, tail = blocks[:, :half, :half], blocks[:, :half, half:], blocks[:, half:, half:]
        multipliers = jnp.linalg.solve(head, side).mT
        blocks = jnp.concatenate([head, tail - dot(multipliers, side)])
        curves = jnp.concatenate([curves[:, :half], curves[:, half:] - dot(multipliers, curves[:, :half])])
    return log_pivots_and_form(blocks, curves[..., 0])
