"""The normal equations of some rows of residuals. On a CPU, XLA is slow at such small products."""

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import dot, einsum
from jaxstein.native.routine import Routine


def normal_products(slopes: Array, residuals: Array, chain: Array | None) -> Array:
    """[J r]ᵀ[J r], summed over the rows.

    Args:
        slopes: (rows, numbers, width), of the residuals in each row's own numbers.
        residuals: (rows, width).
        chain: (rows, numbers + 1, parameters + 1), from those numbers and r to the parameters and r. None if they are the same.
    """
    return _PRODUCTS(slopes, residuals, jnp.eye(slopes.shape[1] + 1)[None] if chain is None else chain)


def _products(slopes: Array, residuals: Array, chain: Array) -> Array:
    table = jnp.concatenate([slopes, residuals[:, None]], axis=1)
    if len(chain) == 1:
        return dot(dot(chain[0].T, einsum("rkq,rlq->kl", table, table)), chain[0])
    return einsum("rlp,rlo->po", chain, dot(einsum("rkq,rlq->rkl", table, table), chain))


_PRODUCTS = Routine("normal_products", _products, (3, 2, 3), lambda *shapes: [(shapes[-1][-1:] * 2, float)])
