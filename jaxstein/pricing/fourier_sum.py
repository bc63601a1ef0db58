"""The midpoint rule's sum Σⱼ fⱼ·exp(−iθxⱼ) over xⱼ = j + ½, at many angles θ.

Writing x as the centre of a row plus or minus an offset leaves few exponentials and one matrix product.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.base.elementary import Split, cis, materialised


def _centres_and_offsets(points: int) -> tuple[np.ndarray, np.ndarray]:
    half = 16 if points > 256 else 8
    return np.arange(half, points, 2 * half)[:, None], np.arange(half) + 0.5


def midpoints(points: int) -> np.ndarray:
    """The xⱼ, in the order in which `fourier_sum` takes its terms."""
    centres, offsets = _centres_and_offsets(points)
    return np.stack([centres + offsets, centres - offsets]).ravel()


def fourier_sum(terms: Split, angle: Array) -> Array:
    """Its real part, or zero past half a period, where the sum would belong to another angle."""
    inside = jnp.abs(angle) < np.pi
    centres, offsets = _centres_and_offsets(len(terms.real))
    angle = jnp.where(inside, angle, 0.0)
    fine, coarse = materialised(lambda: (cis(offsets[:, None] * angle), cis(centres * angle)))
    terms = terms.map(lambda part: part.reshape(2, len(centres), len(offsets)))
    even, odd = materialised(lambda: (terms[0] + terms[1], terms[0] - terms[1]))
    rows = dot(jnp.concatenate([even.real, even.imag]), fine.real) + dot(
        jnp.concatenate([odd.imag, -odd.real]), fine.imag
    )
    products = materialised(lambda: coarse.real * rows[: len(centres)] + coarse.imag * rows[len(centres) :])
    return jnp.where(inside, jnp.sum(products, axis=0), 0.0)
