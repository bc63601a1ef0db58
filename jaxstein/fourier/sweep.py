"""M = LDLᵀ without pivoting, for many small complex symmetric matrices at once.

Re M is positive definite, and Schur complements inherit that. So every pivot has a positive real
part, and the sum of their principal logarithms is the continuous branch of log det M.

The arrays hold M − I, which keeps short maturities accurate, bordered by g. The nodes are on the
last axis, so that each step is one vectorised operation on all matrices.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxstein.model.arrays import dot, einsum
from jaxstein.model.elementary import Split, log1p
from jaxstein.operators.polynomials import leading_modes


class _Sweep(NamedTuple):
    """A matrix, and the pivot that is next to be eliminated from it."""

    matrix: Split
    row: Split  # zero at the pivot itself
    reciprocal: Split

    def advanced(self) -> Split:
        return self.matrix - (self.row * self.reciprocal)[:, None] * self.row


class _Steps(NamedTuple):
    excess: Split  # dⱼ − 1
    y: Split  # L⁻¹g


def _begin(matrix: Split) -> _Sweep:
    nothing = Split(*jnp.zeros((2, *matrix.real.shape[1:])))
    return _Sweep(matrix, nothing, nothing[0])


def _bordered(matrices: Array, factors: Array, curve: Array) -> _Sweep:
    border = jnp.outer(jnp.pad(curve, (0, 1)), np.arange(len(curve) + 1) == len(curve))
    padded = jnp.pad(matrices, ((0, 0), (0, 1), (0, 1)))[..., None]
    matrix = Split.of(factors).map(lambda part: sum(m * f for m, f in zip(padded, part, strict=True)))
    return _begin(matrix + (border + border.T)[..., None])


def _eliminate(sweep: _Sweep, start: int, stop: int) -> tuple[_Sweep, _Steps]:
    """Gauss-Jordan steps.

    A pivot's row is applied one step after it is read. Held in the carry, it is stored once, and XLA
    can update the matrix in place.
    """

    def step(sweep: _Sweep, position: tuple[Array, Array]) -> tuple[_Sweep, _Steps]:
        index, others = position
        take = functools.partial(
            lax.dynamic_index_in_dim, index=index, keepdims=False, allow_negative_indices=False
        )
        matrix = sweep.advanced()
        row = matrix.map(take)
        excess = row.map(take)
        return _Sweep(matrix, row * others, (excess + 1).reciprocal()), _Steps(excess, row[-1])

    others = 1 - np.eye(len(sweep.matrix.real))[start:stop, :, None]
    return lax.scan(step, sweep, (np.arange(start, stop), others))


def _terms(stages: list[_Steps]) -> tuple[Split, Split, Split]:
    """1/dⱼ, log dⱼ and yⱼ²/dⱼ."""
    excess, y = jax.tree.map(lambda *parts: jnp.concatenate(parts), *stages)
    reciprocal = (excess + 1).reciprocal()
    return reciprocal, log1p(excess), y * y * reciprocal


def _per_level(levels: tuple[int, ...], terms: Split) -> Array:
    return terms.map(functools.partial(dot, leading_modes(levels))).joined()


def log_pivots_and_form(
    blocks: Complex[Array, "blocks n n"], curves: Complex[Array, "blocks n"]
) -> tuple[Array, Array]:
    """log det M and ⟨g, M⁻¹g⟩ for a block-diagonal M."""
    n = curves.shape[1]
    top = jnp.concatenate([blocks - jnp.eye(n), curves[..., None]], axis=2)
    bordered = jnp.concatenate([top, jnp.pad(curves, ((0, 0), (0, 1)))[:, None]], axis=1)
    _, log_pivots, squares = _terms([_eliminate(_begin(Split.of(bordered.transpose(1, 2, 0))), 0, n)[1]])
    return jnp.sum(log_pivots.joined()), jnp.sum(squares.joined())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_gaussian(
    levels: tuple[int, ...],
    matrices: Float[Array, "terms n n"],
    factors: Complex[Array, "terms nodes"],
    curve: Float[Array, " n"],
    a: Complex[Array, " nodes"],
) -> Complex[Array, "levels nodes"]:
    """a⟨g, M⁻¹g⟩ − ½ log det M on each leading block, for M = I + Σ factors·matrices."""
    half = len(curve) // 2
    (matrix, row, reciprocal), first = _eliminate(_bordered(matrices, factors, curve), 0, half)
    # The value needs no inverse, so the finished rows can go.
    _, second = _eliminate(_Sweep(matrix[half:, half:], row[half:], reciprocal), 0, len(curve) - half)
    _, log_pivots, squares = _terms([first, second])
    return _per_level(levels, squares * Split.of(a) - log_pivots * 0.5)


@log_gaussian.defjvp
def _log_gaussian_jvp(
    levels: tuple[int, ...], primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """d log det M = tr(M⁻¹dM) and d⟨g, M⁻¹g⟩ = 2⟨x, dg⟩ − ⟨x, dM x⟩, with x = M⁻¹g.

    One sweep gives M⁻¹ and x for all directions. It is plain JAX, so higher derivatives follow.
    """
    matrices, factors, curve, a = primals
    d_matrices, d_factors, d_curve, d_a = tangents
    sweep, stages, swept = _bordered(matrices, factors, curve), [], []
    for start, stop in zip((0, *levels), levels, strict=False):
        sweep, steps = _eliminate(sweep, start, stop)
        stages.append(steps)
        swept.append(sweep.advanced())
    reciprocals, log_pivots, squares = _terms(stages)

    def derivative(size: int, matrix: Split) -> Array:
        reciprocal, identity = reciprocals[:size], np.eye(size)[..., None]
        x = matrix[:size, -1] * reciprocal
        ax = x * Split.of(a)
        # The slope in M is −½M⁻¹ − a·xxᵀ. With B the swept block, M⁻¹ = D⁻¹(2D − I − B)D⁻¹.
        slope = (matrix[:size, :size] + identity) * (reciprocal[:, None] * (reciprocal * 0.5))
        slope = slope - reciprocal * identity - ax[:, None] * x

        def along(directions: Array) -> Array:
            return slope.map(functools.partial(einsum, "kij,ijx->kx", directions[:, :size, :size])).joined()

        in_matrix = sum(d_factors * along(matrices) + factors * along(d_matrices))
        return in_matrix + 2 * ax.map(functools.partial(dot, d_curve[:size])).joined()

    value = _per_level(levels, squares * Split.of(a) - log_pivots * 0.5)
    return value, jnp.stack(list(map(derivative, levels, swept))) + d_a * _per_level(levels, squares)
