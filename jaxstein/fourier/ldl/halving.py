"""The factorisation M = LDLᵀ in the form made for a GPU, where memory traffic sets the time.

A sweep rewrites every matrix at each pivot. Here M is halved recursively, so that most of the work is a
few products of blocks, each read once. The blocks hold M − I with g as a last column, nodes last.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot
from jaxstein.base.elementary import Split
from jaxstein.fourier.ldl.steps import Slopes, Steps
from jaxstein.operators.polynomials import leading_modes

# Blocks smaller than this are left to the compiler to fuse.
_STORED = 4


class _Factors(NamedTuple):
    excess: Split  # (n, nodes): dⱼ − 1
    y: Split  # (n, nodes): L⁻¹g
    inverse: Split  # (n, n, nodes): L⁻¹


def _product(left: Split, right: Split) -> Split:
    """leftᵀ·right for each node, as one pass over both."""
    return (left[:, :, None] * right[:, None]).map(lambda part: jnp.sum(part, axis=0))


def _transposed(block: Split) -> Split:
    return block.map(lambda part: part.swapaxes(0, 1))


def _joined(axis: int, *blocks: Split) -> Split:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), *blocks)


def _padded(block: Split, axis: int, size: int) -> Split:
    widths = [(0, (size - length) * (own == axis)) for own, length in enumerate(block.real.shape)]
    return block.map(lambda part: jnp.pad(part, widths))


# Under `jit`, blocks of one shape are traced once.
@jax.jit
def _factorise(block: Split) -> _Factors:
    """`y` has no columns for a block without g."""
    n, half = len(block.real), len(block.real) // 2
    if n == 1:
        return _Factors(
            block[:, 0],
            block[:, 1:],
            Split(jnp.ones_like(block.real[:, :1]), jnp.zeros_like(block.real[:, :1])),
        )
    stored = lax.optimization_barrier if half >= _STORED else lambda x: x
    head = stored(_factorise(block[:half, :half]))
    side = stored(_product(_transposed(head.inverse), block[:half, half:]))
    multipliers = side[:, : n - half] * (head.excess + 1).reciprocal()[:, None]
    tail = stored(_factorise(stored(block[half:, half:] - _product(multipliers, side))))
    corner = stored(_product(_transposed(tail.inverse), stored(_product(multipliers, head.inverse)))) * -1
    upper = _padded(head.inverse, 1, n)
    inverse = _joined(0, upper, _joined(1, corner, tail.inverse))
    return _Factors(_joined(0, head.excess, tail.excess), _joined(0, side[:, n - half :], tail.y), inverse)


def _factors(matrices: Array, factors: Split, curve: Array) -> _Factors:
    block = factors.map(lambda part: sum(m[..., None] * f for m, f in zip(matrices, part, strict=True)))
    border = jnp.broadcast_to(curve[:, None, None], block.real[:, :1].shape)
    found = _factorise(_joined(1, block, Split(border, jnp.zeros_like(border))))
    return found._replace(y=found.y[:, 0])


@jax.jit
def pivots(matrices: Array, factors: Split, curve: Array) -> Steps:
    """For M = I + Σ factors·matrices."""
    return Steps(*_factors(matrices, factors, curve)[:2])


@functools.partial(jax.jit, static_argnums=0)
def pivots_and_slopes(
    levels: tuple[int, ...],
    weights: Array,
    matrices: Array,
    factors: Split,
    curve: Array,
    a: Split,
    directions: tuple[Array, ...],
) -> Slopes:
    """A level's M⁻¹ is Σ wⱼwⱼᵀ/dⱼ over its rows wⱼ of L⁻¹, so one product sums all levels."""
    excess, y, rows = _factors(matrices, factors, curve)
    kept, reciprocal = leading_modes(levels), (excess + 1).reciprocal()
    # With the root of its factor in each row, the product reads one array instead of two.
    roots = Split.of(
        jnp.sqrt((reciprocal * (jnp.sum(weights[:, None] * kept, axis=0)[:, None] / -2)).joined())
    )
    roots, along_rows = lax.optimization_barrier((roots, y * reciprocal * roots.reciprocal()))
    # L⁻¹ is triangular, so it is stored in strips of rows without the zeros to their right.
    n, weighted = len(curve), along_rows[:, None] * kept.T[..., None]
    spans = [(start, min(start + _STORED, n)) for start in range(0, n, _STORED)]
    strips = lax.optimization_barrier([rows[top:end, :end] * roots[top:end, None] for top, end in spans])
    parts = [
        _padded(_product(weighted[top:end], strip), 1, n)
        for (top, end), strip in zip(spans, strips, strict=True)
    ]
    xs = lax.optimization_barrier(sum(parts[1:], parts[0]))
    axs = xs * (a * weights[:, None])[:, None]

    def outer(first: Split, second: Split) -> Split:
        """The lower triangle, row by row."""
        left, right = np.tril_indices(len(first.real))
        return _padded(first[left] * second[right], 0, n * (n + 1) // 2)

    # Written out, the sum stays in the layout of its terms.
    terms = [outer(strip[j], strip[j]) for strip in strips for j in range(len(strip.real))]
    terms += [outer(axs[level], xs[level]) * -1 for level in range(len(levels))]
    left, right = np.tril_indices(n)
    slope = sum(terms[1:], terms[0]) * (2.0 - (left == right))[:, None]
    along = [slope.map(functools.partial(dot, stack[:, left, right])) for stack in directions]
    return Slopes(Steps(excess, y), along, axs.map(sum) * 2)
