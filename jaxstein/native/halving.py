"""The factorisation M = LDLᵀ in JAX. It is made for a GPU, where memory traffic sets the time.

M is halved recursively, so that most of the work is a few products of blocks, each read once. The blocks hold
M − I, which keeps its digits near the identity, with g as a last column. The nodes are on the last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import reciprocal

# Blocks smaller than this are left to the compiler to fuse. It would compute larger ones again for each reader.
_STORED = 4


class Factors(NamedTuple):
    excess: Array  # (n, nodes): dⱼ − 1
    y: Array  # (n, nodes): L⁻¹g
    inverse: Array  # (n, n, nodes): L⁻¹

    def terms(self) -> tuple[Array, Array]:
        """What each pivot adds to log det M, and to ⟨g, M⁻¹g⟩."""
        return log1p(self.excess), self.y * self.y * reciprocal(self.excess + 1)


def factorise(excess: Array, curve: Array) -> Factors:
    """From M − I, (n, n, nodes), and g, (n, nodes)."""
    found = _halve(jnp.concatenate([excess, curve[:, None]], axis=1))
    return found._replace(y=found.y[:, 0])


def log1p(z: Array) -> Array:
    """XLA's own loses the relative accuracy of the real part near zero."""
    x, y = z.real, z.imag
    near = x > -0.5
    close, far = jnp.where(near, x * (2 + x) + y * y, 0.0), jnp.where(near, 1.0, (1 + x) ** 2 + y * y)
    return lax.complex((jnp.log1p(close) + jnp.log(far)) / 2, jnp.arctan2(y, 1 + x))


def _product(left: Array, right: Array) -> Array:
    """leftᵀ·right for each node, as one pass over both."""
    return jnp.sum(left[:, :, None] * right[:, None], axis=0)


def _padded(block: Array, axis: int, size: int) -> Array:
    return jnp.pad(block, [(0, (size - length) * (own == axis)) for own, length in enumerate(block.shape)])


# Under `jit`, blocks of one shape are traced once.
@jax.jit
def _halve(block: Array) -> Factors:
    """`y` has no columns for a block without g."""
    n, half = len(block), len(block) // 2
    if n == 1:
        return Factors(block[:, 0], block[:, 1:], jnp.ones_like(block[:, :1]))
    stored = lax.optimization_barrier if half >= _STORED else lambda x: x
    head = stored(_halve(block[:half, :half]))
    side = stored(_product(head.inverse.swapaxes(0, 1), block[:half, half:]))
    multipliers = side[:, : n - half] * reciprocal(head.excess + 1)[:, None]
    tail = stored(_halve(stored(block[half:, half:] - _product(multipliers, side))))
    corner = -stored(_product(tail.inverse.swapaxes(0, 1), stored(_product(multipliers, head.inverse))))
    inverse = jnp.concatenate([_padded(head.inverse, 1, n), jnp.concatenate([corner, tail.inverse], axis=1)])
    excess, y = jnp.concatenate([head.excess, tail.excess]), jnp.concatenate([side[:, n - half :], tail.y])
    return Factors(excess, y, inverse)


def slopes(factors: Factors, kept: np.ndarray, weights: Array, a: Array) -> tuple[Array, Array]:
    """Of Σ weight·(a⟨g, M⁻¹g⟩ − ½ log det M) over the leading blocks that the rows of `kept` mark.

    They are in the lower triangle of M, row by row, and in g. A block's M⁻¹ is Σ wⱼwⱼᵀ/dⱼ over its rows wⱼ of
    L⁻¹, so one product sums all blocks.
    """
    (excess, y, rows), n = factors, len(factors.y)
    over_pivots = reciprocal(excess + 1)
    # With the root of its factor in each row, the product reads one array instead of two.
    roots = jnp.sqrt(over_pivots * (jnp.sum(weights[:, None] * kept, axis=0)[:, None] / -2))
    roots, along_rows = lax.optimization_barrier((roots, y * over_pivots * reciprocal(roots)))
    # L⁻¹ is triangular, so it is stored in strips of rows without the zeros to their right.
    weighted = along_rows[:, None] * kept.T[..., None]
    spans = [slice(start, min(start + _STORED, n)) for start in range(0, n, _STORED)]
    strips = lax.optimization_barrier([rows[span, : span.stop] * roots[span, None] for span in spans])
    parts = [
        _padded(_product(weighted[span], strip), 1, n) for span, strip in zip(spans, strips, strict=True)
    ]
    xs = lax.optimization_barrier(sum(parts[1:], parts[0]))
    axs = xs * (a * weights[:, None])[:, None]

    def outer(first: Array, second: Array) -> Array:
        left, right = np.tril_indices(len(first))
        return _padded(first[left] * second[right], 0, n * (n + 1) // 2)

    # Written out, the sum stays in the layout of its terms.
    terms = [outer(row, row) for strip in strips for row in strip]
    terms += [-outer(ax, x) for ax, x in zip(axs, xs, strict=True)]
    left, right = np.tril_indices(n)
    return sum(terms[1:], terms[0]) * (2.0 - (left == right))[:, None], 2 * jnp.sum(axs, axis=0)
