"""The midpoint rule's sum Σⱼ fⱼ·exp(−iθ(j + ½)), at many angles θ."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.base.elementary import Split, cis

_COLUMNS = 32


def fourier_sum(terms: Split, angle: Array) -> Array:
    """Its real part, or zero past half a period, where the sum would belong to another angle.

    Writing j = 32a + b leaves few exponentials and a matrix product per angle.
    """
    inside = jnp.abs(angle) < np.pi
    angle = jnp.where(inside, angle, 0.0)
    rows = len(terms.real) // _COLUMNS
    stacked = jnp.concatenate([terms.real, terms.imag]).reshape(2 * rows, _COLUMNS)
    fine = cis((np.arange(_COLUMNS)[:, None] + 0.5) * angle).map(lambda part: dot(stacked, part))
    coarse = cis(_COLUMNS * np.arange(rows)[:, None] * angle)
    real, imag = fine.real[:rows] + fine.imag[rows:], fine.real[rows:] - fine.imag[:rows]
    # Masking before the sum also keeps XLA from merging it with the products, which is slower.
    return jnp.sum(jnp.where(inside, coarse.real * real + coarse.imag * imag, 0.0), axis=0)
