"""M = LDLᵀ without pivoting, for many small complex symmetric matrices at once, in the form for a CPU.

Re M is positive definite, and Schur complements inherit that. So every pivot has a positive real
part, and the sum of their principal logarithms is the continuous branch of log det M.

The arrays hold M − I, which keeps short maturities accurate, bordered by g. The nodes are on the
last axis, so that each step is one vectorised operation on all matrices.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from jaxstein.base.arrays import dot, einsum
from jaxstein.base.elementary import Split
from jaxstein.base.platforms import materialised
from jaxstein.fourier.ldl.steps import Slopes, Steps
from jaxstein.operators.polynomials import leading_modes


class _Sweep(NamedTuple):
    """A matrix, and the pivot that is next to be eliminated from it."""

    matrix: Split
    row: Split
    reciprocal: Split


def _read(matrix: Split, index: Array | int) -> tuple[_Sweep, Steps]:
    take = functools.partial(
        lax.dynamic_index_in_dim, index=index, keepdims=False, allow_negative_indices=False
    )
    row = matrix.map(take)
    excess = row.map(take)
    return _Sweep(matrix, row, (excess + 1).reciprocal()), Steps(excess, row[-1])


def _begin(matrix: Split) -> tuple[_Sweep, Steps]:
    def first() -> tuple[Split, Split, Steps]:
        sweep, steps = _read(matrix, 0)
        return sweep.row, sweep.reciprocal, jax.tree.map(lambda part: part[None], steps)

    # Read later, these would keep the matrix from being updated in place.
    row, reciprocal, steps = materialised(first)
    return _Sweep(matrix, row, reciprocal), steps


def _applied(sweep: _Sweep) -> Split:
    return sweep.matrix - (sweep.row * sweep.reciprocal)[:, None] * sweep.row


def _without(sweep: _Sweep, count: int) -> _Sweep:
    """Without its first rows and columns, which only an inverse would need."""
    return _Sweep(sweep.matrix[count:, count:], sweep.row[count:], sweep.reciprocal)


def _bordered(matrices: Array, factors: Split, curve: Array) -> Split:
    border = jnp.outer(jnp.pad(curve, (0, 1)), np.arange(len(curve) + 1) == len(curve))
    padded = jnp.pad(matrices, ((0, 0), (0, 1), (0, 1)))[..., None]
    matrix = factors.map(lambda part: sum(m * f for m, f in zip(padded, part, strict=True)))
    return matrix + (border + border.T)[..., None]


def _eliminate(sweep: _Sweep, start: int, stop: int, invert: bool = False) -> tuple[_Sweep, Steps]:
    """Gauss-Jordan steps. By Woodbury's identity they turn M − I into I − M⁻¹, and g into M⁻¹g.

    A pivot's row is applied one step after it is read. Held in the carry, it is stored once, and XLA
    can update the matrix in place.
    """

    def step(sweep: _Sweep, index: Array) -> tuple[_Sweep, Steps]:
        matrix = _applied(sweep)
        if invert:
            # The update cancels on the applied pivot's own entry, which is just 1 − 1/d.
            exact, corner = (sweep.reciprocal * -1 + 1)[None, None], (index - 1, index - 1, 0)
            matrix = jax.tree.map(
                lambda a, b: lax.dynamic_update_slice(a, b, corner, allow_negative_indices=False),
                matrix,
                exact,
            )
        return _read(matrix, index)

    return lax.scan(step, sweep, jnp.arange(start, stop))


def _joined(stages: list[Steps], n: int) -> Steps:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:n], *stages)


def log_pivots_and_form(
    blocks: Complex[Array, "blocks n n"], curves: Complex[Array, "blocks n"]
) -> tuple[Array, Array]:
    """log det M and ⟨g, M⁻¹g⟩ for a block-diagonal M."""
    n = curves.shape[1]
    top = jnp.concatenate([blocks - jnp.eye(n), curves[..., None]], axis=2)
    bordered = jnp.concatenate([top, jnp.pad(curves, ((0, 0), (0, 1)))[:, None]], axis=1)
    sweep, first = _begin(Split.of(bordered.transpose(1, 2, 0)))
    log_pivots, squares = _joined([first, _eliminate(sweep, 1, n)[1]], n).terms()
    return jnp.sum(log_pivots.joined()), jnp.sum(squares.joined())


def pivots(matrices: Array, factors: Split, curve: Array) -> Steps:
    """For M = I + Σ factors·matrices."""
    n = len(curve)
    matrix = _bordered(matrices, factors, curve)
    # The first pivot is applied as the matrix is built, and the finished rows go twice on the way.
    top, first = _begin(matrix[:1])
    sweep, second = _begin(_applied(_without(top._replace(matrix=matrix), 1)))
    stages, left, start = [first, second], n - 1, 1
    for count in [n // 4] * 2 if n >= 12 else [max(1, n // 2 - 1)]:
        sweep, steps = _eliminate(sweep, start, count)
        sweep, left, start = _without(sweep, count), left - count, 0
        stages.append(steps)
    return _joined([*stages, _eliminate(sweep, 0, left)[1]], n)


def pivots_and_slopes(
    levels: tuple[int, ...],
    weights: Array,
    matrices: Array,
    factors: Split,
    curve: Array,
    a: Split,
    directions: tuple[Array, ...],
) -> Slopes:
    n, kept = len(curve), leading_modes(levels)
    sweep, first = _begin(_bordered(matrices, factors, curve))
    stages, swept = [first], []
    # One step more than a level's size applies its last pivot.
    for start, stop in itertools.pairwise([1, *(size + 1 for size in levels)]):
        sweep, steps = _eliminate(sweep, start, stop, invert=True)
        stages.append(steps)
        swept.append(sweep.matrix)
    xs = [matrix[n, :n] * modes[:, None] for matrix, modes in zip(swept, kept, strict=True)]
    axs = materialised(lambda: [x * (a * weight) for x, weight in zip(xs, weights, strict=True)])

    def in_matrix() -> Split:
        slope = Split(-jnp.diag(dot(weights, kept))[..., None] / 2, 0.0)
        for matrix, x, ax, weight, modes in zip(swept, xs, axs, weights, kept, strict=True):
            slope += matrix[:n, :n] * (weight / 2 * np.outer(modes, modes)[..., None]) - ax[:, None] * x
        return slope

    slope = materialised(in_matrix)
    along = [slope.map(functools.partial(einsum, "kij,ijx->kx", stack)) for stack in directions]
    return Slopes(_joined(stages, n), along, sum(axs[1:], axs[0]) * 2)
