"""The midpoint rule's sum Σⱼ fⱼ·exp(−iθxⱼ) over xⱼ = j + ½, at many angles θ.

Writing x as the centre of a row plus or minus an offset leaves few exponentials and one matrix product.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.base.elementary import Split, cis
from jaxstein.base.platforms import by_platform, materialised


def _centres_and_offsets(points: int) -> tuple[np.ndarray, np.ndarray]:
    half = 16 if points > 256 else 8
    return np.arange(half, points, 2 * half)[:, None], np.arange(half) + 0.5


def midpoints(points: int) -> np.ndarray:
    """The xⱼ, in the order in which `fourier_sum` takes its terms."""
    centres, offsets = _centres_and_offsets(points)
    return np.stack([centres + offsets, centres - offsets]).ravel()


class Folded(NamedTuple):
    """The terms, as factors of the offsets' cosines and sines. The real parts' rows come before the imaginary."""

    even: Array
    odd: Array


def fold(terms: Split) -> Folded:
    """The part of the work that all angles share."""
    centres, offsets = _centres_and_offsets(len(terms.real))
    terms = terms.map(lambda part: part.reshape(2, len(centres), len(offsets)))

    def folded() -> Folded:
        even, odd = terms[0] + terms[1], terms[0] - terms[1]
        return Folded(jnp.concatenate([even.real, even.imag]), jnp.concatenate([odd.imag, -odd.real]))

    return materialised(folded)


def fourier_sum(terms: Folded, angle: Array) -> Array:
    """Its real part, or zero past half a period, where the sum would belong to another angle."""
    inside = jnp.abs(angle) < np.pi
    angle = jnp.where(inside, angle, 0.0)
    centres, offsets = _centres_and_offsets(terms.even.size)
    fine, coarse = materialised(lambda: (cis(offsets[:, None] * angle), cis(centres * angle)))
    total = by_platform(terms, fine, coarse, cpu=_by_two_products, default=_by_one_product)
    return jnp.where(inside, total, 0.0)


def _by_two_products(terms: Folded, fine: Split, coarse: Split) -> Array:
    """A CPU is slow to interleave the blocks of a matrix."""
    rows = dot(terms.even, fine.real) + dot(terms.odd, fine.imag)
    half = len(rows) // 2
    # A select keeps XLA from merging the sum with the products, which is slower.
    return jnp.sum(
        jnp.where(coarse.real < 2, coarse.real * rows[:half] + coarse.imag * rows[half:], 0.0), axis=0
    )


def _by_one_product(terms: Folded, fine: Split, coarse: Split) -> Array:
    """A GPU is slow to write two results."""
    rows = dot(jnp.concatenate(terms, axis=1), jnp.concatenate([fine.real, fine.imag]))
    return jnp.sum(rows * jnp.concatenate([coarse.real, coarse.imag]), axis=0)
