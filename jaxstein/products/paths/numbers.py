"""A path's random numbers, which depend only on the key and the path's number.

The leading ones are scrambled Sobol numbers. Paths take turns among independent scramblings, whose scatter is the error.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot
from jaxstein.base.special import horner
from jaxstein.products.paths.grid import Grid

SCRAMBLINGS = 32
# Of each Brownian motion, and of the jumps.
_COMPONENTS, _JUMP_NUMBERS = 16, 6
# After two to this power of its points, a scrambling begins anew with other seeds.
_INDEX_BITS = 16
_SOBOL, _VOLATILITY, _SPOT, POINTS, JUMPS, OVERLAY, SPIKES, SPIKE_NOISE = range(8)


class Numbers(NamedTuple):
    key: Array
    paths: Array  # their numbers

    def uniforms(self, stream: int, count: int) -> Array:
        """Strictly between 0 and 1."""
        return _uniform(self._bits(stream, count, self.paths)).astype(float)

    def normals(self, stream: int, count: int) -> Array:
        return _normal(self._bits(stream, count, self.paths))

    def jump_uniforms(self, count: int) -> Array:
        leading = _uniform(self._sobol()[:, 2 * _COMPONENTS :]).astype(float)
        return jnp.concatenate([leading, self.uniforms(JUMPS, count - _JUMP_NUMBERS)], axis=1)

    def brownian(self, grid: Grid, rho: Array) -> tuple[Array, Array]:
        """Two independent normals for each step. The first Sobol numbers go to their mix that moves the spot."""
        basis = jnp.asarray(_leading_components(grid), float)
        leading = _normal(self._sobol()[:, : 2 * basis.shape[1]])
        along, across, rho = leading[:, 0::2], leading[:, 1::2], lax.stop_gradient(rho)
        rest = jnp.sqrt(1 - rho**2)

        def with_components(stream: int, components: Array) -> Array:
            noise = self.normals(stream, grid.steps)
            return noise + dot(components - dot(noise, basis), basis.T)

        return with_components(_VOLATILITY, rho * along + rest * across), with_components(
            _SPOT, rest * along - rho * across
        )

    def _bits(self, stream: int, count: int, rows: Array) -> Array:
        """JAX's own generator gives the seeds. For every number it would take most of a simulation's time."""
        seeds = jax.random.bits(jax.random.fold_in(self.key, stream), (count + 1,), jnp.uint32)
        return _mixed(_mixed(rows.astype(jnp.uint32) + seeds[0])[:, None] ^ seeds[1:])

    def _sobol(self) -> Array:
        """With Owen's scrambling, as a hash in which each digit depends on those before it (Laine and Karras)."""
        index, directions = self.paths // SCRAMBLINGS, _reversed_directions()
        digits = functools.reduce(
            jnp.bitwise_xor,
            (jnp.where((index[:, None] >> bit) & 1, row, np.uint32(0)) for bit, row in enumerate(directions)),
        )
        scrambling = self.paths % SCRAMBLINGS + SCRAMBLINGS * (index >> _INDEX_BITS)
        shift, factor = jnp.split(self._bits(_SOBOL, 2 * directions.shape[1], scrambling), 2, axis=1)
        digits ^= digits * np.uint32(0x3D20ADEA)
        digits = (digits + shift) * (factor | 1)
        digits ^= digits * np.uint32(0x05526C56)
        digits ^= digits * np.uint32(0x53A22864)
        return _reversed(digits)


def _mixed(x: Array) -> Array:
    """Wellons's triple32, a permutation in which every bit depends on every other."""
    for shift, factor in ((17, 0xED5AD4BB), (11, 0xAC4C1B51), (15, 0x31848BAB)):
        x = (x ^ (x >> shift)) * np.uint32(factor)
    return x ^ (x >> 14)


def _reversed(x: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        x = ((x >> shift) & np.uint32(mask)) | ((x & np.uint32(mask)) << shift)
    return x


def _uniform(bits: Array) -> Array:
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def _normal(bits: Array) -> Array:
    """`erf_inv` is slow in double precision, and in single its last bit depends on the size of a batch."""
    centred = 2 * _uniform(bits).astype(float) - 1
    depth = jnp.sqrt(-jnp.log((1 - centred**2).astype(jnp.float32)).astype(float))
    return centred * horner(depth / 2 - 1, _normal_over_uniform())


@functools.cache
def _normal_over_uniform() -> list[Any]:
    from scipy.special import erfinv

    def ratio(x: np.ndarray) -> np.ndarray:
        centred = np.sqrt(-np.expm1(-((2 * x + 2) ** 2)))
        return 2**0.5 * erfinv(centred) / centred

    return np.polynomial.Chebyshev.interpolate(ratio, 16).convert(kind=np.polynomial.Polynomial).coef.tolist()


@functools.cache
def _reversed_directions() -> np.ndarray:
    from scipy.stats import qmc  # It would add a third to every command's start.

    points = qmc.Sobol(2 * _COMPONENTS + _JUMP_NUMBERS, scramble=False).random_base2(_INDEX_BITS)
    # They come in the order of Gray's code, in which these have one bit set.
    return _reversed((points[2 ** np.arange(1, _INDEX_BITS + 1) - 1] * 2**32).astype(np.uint32))  # type: ignore[arg-type, return-value]


def _leading_components(grid: Grid) -> np.ndarray:
    """Orthonormal columns: the principal components of a Brownian motion at a few evenly spread edges."""
    edges = np.unique(np.abs(np.linspace(0, 1, _COMPONENTS + 1)[1:, None] - grid.shares[1:]).argmin(axis=1))
    values = (np.arange(grid.steps) <= edges[:, None]) * np.sqrt(np.diff(grid.shares))
    basis = np.linalg.svd(values, full_matrices=False)[2].T
    # A library may choose either sign.
    return basis * np.where(basis[0] < 0, -1, 1)
