"""Sums Re Σⱼ fⱼ·exp(−iθxⱼ) of complex terms, at many angles θ."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.base.mapping import mapped
from jaxstein.native.routine import Routine


def midpoints(*sizes: int) -> np.ndarray:
    """xⱼ = j + ½, for one band of each size after the other."""
    return np.concatenate([np.arange(size) + 0.5 for size in sizes])


def fourier_sum(terms: Array, angles: Array, bands: tuple[int, ...]) -> Array:
    """At the `midpoints` of bands of these sizes, which each have a row of angles. The bands are added up.

    A band gives zero past half a period, where its sum would belong to another angle.
    """
    return _EVEN(terms, angles, bands=bands)


def uneven_sum(terms: Array, x: Array, angles: Array) -> Array:
    return _UNEVEN(terms, x, angles)


def _waves(x: Array | np.ndarray, angles: Array) -> Array:
    return jnp.concatenate([jnp.cos(x[:, None] * angles), jnp.sin(x[:, None] * angles)])


def _band_sum(terms: Array, angles: Array) -> Array:
    """Writing x as the centre of a block plus or minus an offset leaves few exponentials and one matrix product."""
    half = 16 if len(terms) > 256 else 8
    blocks = jnp.pad(terms, (0, -len(terms) % (2 * half))).reshape(-1, 2, half)
    after, before = blocks[:, 1], blocks[:, 0, ::-1]
    folded = jnp.concatenate([after + before, (after - before) * -1j], axis=1)
    outside = jnp.abs(angles) >= np.pi
    angles = jnp.where(outside, 0.0, angles)
    rows = dot(jnp.concatenate([folded.real, folded.imag]), _waves(midpoints(half), angles))
    return jnp.where(outside, 0.0, jnp.sum(rows * _waves(2 * half * midpoints(len(blocks)), angles), axis=0))


def _even_sum(terms: Array, angles: Array, bands: tuple[int, ...]) -> Array:
    """Bands of one size go together."""
    total, first, start = jnp.zeros_like(angles[0]), 0, 0
    for size, group in itertools.groupby(bands):
        count = len(list(group))
        rows = terms[start : start + count * size].reshape(count, size)
        total += jnp.sum(mapped(_band_sum)(rows, angles[first : first + count]), axis=0)
        first, start = first + count, start + count * size
    return total


def _slope_in_angles(
    tangent: Array, result: Array, terms: Array, angles: Array, bands: tuple[int, ...]
) -> Array:
    each = jnp.split(terms * (-1j * midpoints(*bands)), np.cumsum(bands)[:-1], axis=-1)
    slopes = [fourier_sum(own, angles[..., k, None, :], own.shape[-1:]) for k, own in enumerate(each)]
    return jnp.sum(jnp.stack(slopes, axis=-2) * tangent, axis=-2)


def _uneven_sum(terms: Array, x: Array, angles: Array) -> Array:
    return dot(jnp.concatenate([terms.real, terms.imag]), _waves(x, angles))


_EVEN = Routine("fourier_sum", _even_sum, (1, 2), lambda terms, angles, bands: [(angles[1:], float)])
_EVEN.slopes[1] = _slope_in_angles
_EVEN.linear("waves", complex)
_UNEVEN = Routine("uneven_sum", _uneven_sum, (1, 1, 1), lambda terms, x, angles: [(angles, float)])
_UNEVEN.linear("uneven_waves", complex)
