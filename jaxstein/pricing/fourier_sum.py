"""The midpoint rule's sum Σⱼ fⱼ·exp(−iθ(j + ½)), at many angles θ."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.base.elementary import Split, cis


def fourier_sum(terms: Split, angle: Array) -> Array:
    """Its real part, or zero past half a period, where the sum would belong to another angle.

    Writing j = a·columns + b leaves few exponentials and a matrix product per angle.
    """
    inside = jnp.abs(angle) < np.pi
    angle = jnp.where(inside, angle, 0.0)
    columns = 32 if len(terms.real) > 256 else 16
    rows = len(terms.real) // columns
    stacked = jnp.concatenate([terms.real, terms.imag]).reshape(2 * rows, columns)
    fine = cis((np.arange(columns)[:, None] + 0.5) * angle).map(lambda part: dot(stacked, part))
    coarse = cis(columns * np.arange(rows)[:, None] * angle)
    real, imag = fine.real[:rows] + fine.imag[rows:], fine.real[rows:] - fine.imag[:rows]
    # Masking before the sum also keeps XLA from merging it with the products, which is slower.
    return jnp.sum(jnp.where(inside, coarse.real * real + coarse.imag * imag, 0.0), axis=0)
