"""The default sign."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.base.elementary import Split
from jaxstein.base.linalg import solve
from jaxstein.base.mapping import bounded_map
from jaxstein.base.platforms import materialised
from jaxstein.fourier.ldl.integral import log_gaussian
from jaxstein.fourier.ldl.sweep import log_pivots_and_form
from jaxstein.fourier.signs.sign import Sign, without_upturn
from jaxstein.operators.operators import Nodes, Operators

_LARGEST_SWEEP = 64
_BLOCK = 16


class Pivots(Sign):
    """Sum the principal logarithms of the pivots of M = LDLᵀ, which all have a positive real part."""

    def log_transform(self, operators: Operators, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        n = len(operators.curve)
        if n > _LARGEST_SWEEP:
            return self.assemble(operators, u, w, _by_halves)

        def sweep(a: Split, b: Split, c: Split) -> tuple[Array, Array]:
            levels, weights, factors = operators.levels, operators.level_weights, operators.factors(a, b, c)
            return log_gaussian(levels, weights, operators.matrices, factors, operators.curve, a)

        coefficients = operators.split_coefficients(u, w)
        if len(u) <= 128:
            extrapolated, finest = sweep(*coefficients)
        else:
            rows = [jnp.pad(x.joined(), (0, -len(u) % 32)).reshape(-1, 32) for x in coefficients]
            pieces = bounded_map(lambda *row: sweep(*map(Split.of, row)), *rows, bytes_each=2048 * n**2)
            extrapolated, finest = (x.ravel()[: len(u)] for x in pieces)
        log_det, form = operators.split_corrections(*coefficients)
        missed = form - log_det * 0.5
        total = materialised(lambda: Split.of(extrapolated) + missed.map(operators.extrapolate))
        return without_upturn(total.joined(), finest + missed.real[-1])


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
        multipliers = jax.vmap(solve)(head, side).mT
        blocks = jnp.concatenate([head, tail - dot(multipliers, side)])
        curves = jnp.concatenate([curves[:, :half], curves[:, half:] - dot(multipliers, curves[:, :half])])
    return log_pivots_and_form(blocks, curves[..., 0])
