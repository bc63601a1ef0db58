"""The default sign."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.base.linalg import solve
from jaxstein.base.mapping import bounded_map
from jaxstein.native.gaussian import log_gaussian
from jaxstein.native.halving import factorise
from jaxstein.transform.operators import Nodes, Operators
from jaxstein.transform.sign import Sign, without_upturn

# A larger matrix would take too long to compile in JAX, and its slopes too much memory.
_LARGEST_WHOLE = 64
_BLOCK = 16


class Pivots(Sign):
    """Sum the principal logarithms of the pivots of M = LDLᵀ, which all have a positive real part."""

    def log_transform(self, operators: Operators, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        n = len(operators.curve)
        if n > _LARGEST_WHOLE:
            return self.assemble(operators, u, w, _by_halves)

        levels = operators.corrected_levels()

        def at(u: Nodes, w: Nodes) -> Nodes:
            coefficients = operators.coefficient_table(u, w)
            return without_upturn(
                *log_gaussian(operators.levels, levels, operators.matrices, operators.curve, *coefficients)
            )

        if len(u) <= 128:
            return at(u, w)
        rows = [jnp.pad(x, (0, -len(u) % 32)).reshape(-1, 32) for x in (u, w)]
        return bounded_map(at, *rows, bytes_each=2048 * n**2).ravel()[: len(u)]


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
    excess = jnp.moveaxis(blocks - jnp.eye(blocks.shape[-1]), 0, -1)
    log_pivots, forms = factorise(excess, curves[..., 0].T).terms()
    return jnp.sum(log_pivots), jnp.sum(forms)
