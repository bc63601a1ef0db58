"""M = LDLᵀ without pivoting, for many small complex symmetric matrices at once.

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
from jaxtyping import Array, Complex, Float

from jaxstein.base.arrays import dot, einsum
from jaxstein.base.elementary import Split, log1p, materialised
from jaxstein.operators.polynomials import leading_modes


class _Sweep(NamedTuple):
    """A matrix, and the pivot that is next to be eliminated from it."""

    matrix: Split
    row: Split
    reciprocal: Split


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


def _eliminate(sweep: _Sweep, start: int, stop: int, invert: bool = False) -> tuple[_Sweep, _Steps]:
    """Gauss-Jordan steps. By Woodbury's identity they turn M − I into I − M⁻¹, and g into M⁻¹g.

    A pivot's row is applied one step after it is read. Held in the carry, it is stored once, and XLA
    can update the matrix in place.
    """

    def step(sweep: _Sweep, index: Array) -> tuple[_Sweep, _Steps]:
        take = functools.partial(
            lax.dynamic_index_in_dim, index=index, keepdims=False, allow_negative_indices=False
        )
        matrix = sweep.matrix - (sweep.row * sweep.reciprocal)[:, None] * sweep.row
        if invert:
            # The update cancels on the applied pivot's own entry, which is just 1 − 1/d.
            exact = (sweep.reciprocal * -1 + 1)[None, None]
            corner = (lax.rem(index + len(matrix.real) - 1, len(matrix.real)),) * 2 + (0,)
            matrix = jax.tree.map(
                lambda a, b: lax.dynamic_update_slice(a, b, corner, allow_negative_indices=False),
                matrix,
                exact,
            )
        row = matrix.map(take)
        excess = row.map(take)
        return _Sweep(matrix, row, (excess + 1).reciprocal()), _Steps(excess, row[-1])

    return lax.scan(step, sweep, jnp.arange(start, stop))


def _terms(stages: list[_Steps], n: int) -> tuple[Split, Split]:
    """log dⱼ and yⱼ²/dⱼ for j < n."""
    excess, y = jax.tree.map(lambda *parts: jnp.concatenate(parts)[:n], *stages)
    return log1p(excess), y * y * (excess + 1).reciprocal()


def log_pivots_and_form(
    blocks: Complex[Array, "blocks n n"], curves: Complex[Array, "blocks n"]
) -> tuple[Array, Array]:
    """log det M and ⟨g, M⁻¹g⟩ for a block-diagonal M."""
    n = curves.shape[1]
    top = jnp.concatenate([blocks - jnp.eye(n), curves[..., None]], axis=2)
    bordered = jnp.concatenate([top, jnp.pad(curves, ((0, 0), (0, 1)))[:, None]], axis=1)
    log_pivots, squares = _terms([_eliminate(_begin(Split.of(bordered.transpose(1, 2, 0))), 0, n)[1]], n)
    return jnp.sum(log_pivots.joined()), jnp.sum(squares.joined())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_gaussian(
    levels: tuple[int, ...],
    weights: Float[Array, " levels"],
    matrices: Float[Array, "terms n n"],
    factors: Complex[Array, "terms nodes"],
    curve: Float[Array, " n"],
    a: Complex[Array, " nodes"],
) -> tuple[Complex[Array, " nodes"], Float[Array, " nodes"]]:
    """The weighted sum over leading blocks of a⟨g, M⁻¹g⟩ − ½ log det M, for M = I + Σ factors·matrices.

    Also the real part for the whole matrix alone, which carries no derivative.
    """
    n, half = len(curve), len(curve) // 2
    (matrix, row, reciprocal), first = _eliminate(_bordered(matrices, factors, curve), 0, half)
    # The value needs no inverse, so the finished rows can go.
    _, second = _eliminate(_Sweep(matrix[half:, half:], row[half:], reciprocal), 0, n - half)
    log_pivots, squares = _terms([first, second], n)
    terms = squares * Split.of(a) - log_pivots * 0.5
    return _summed(dot(weights, leading_modes(levels)), terms), dot(np.ones(n), terms.real)


def _summed(weights: Array, terms: Split) -> Array:
    return terms.map(functools.partial(dot, weights)).joined()


@log_gaussian.defjvp
def _log_gaussian_jvp(
    levels: tuple[int, ...], primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """d log det M = tr(M⁻¹dM) and d⟨g, M⁻¹g⟩ = 2⟨x, dg⟩ − ⟨x, dM x⟩, with x = M⁻¹g.

    One sweep gives M⁻¹ and x for all directions. It is plain JAX, so higher derivatives follow.
    """
    weights, matrices, factors, curve, a = primals
    d_weights, d_matrices, d_factors, d_curve, d_a = tangents
    n, kept = len(curve), leading_modes(levels)
    sweep, stages, swept = _bordered(matrices, factors, curve), [], []
    # One step more than a level's size applies its last pivot.
    for start, stop in itertools.pairwise([0, *(size + 1 for size in levels)]):
        sweep, steps = _eliminate(sweep, start, stop, invert=True)
        stages.append(steps)
        swept.append(sweep.matrix)
    log_pivots, squares = _terms(stages, n)
    shares = dot(weights, kept)
    xs = [matrix[n, :n] * modes[:, None] for matrix, modes in zip(swept, kept, strict=True)]
    axs = materialised(lambda: [x * (Split.of(a) * weight) for x, weight in zip(xs, weights, strict=True)])

    def slope_in_matrix() -> Split:
        """−½M⁻¹ − a·xxᵀ, over the levels."""
        slope = Split(-jnp.diag(shares)[..., None] / 2, 0.0)
        for matrix, x, ax, weight, modes in zip(swept, xs, axs, weights, kept, strict=True):
            slope += matrix[:n, :n] * (weight / 2 * np.outer(modes, modes)[..., None]) - ax[:, None] * x
        return slope

    slope = materialised(slope_in_matrix)

    def along(directions: Array) -> Split:
        return slope.map(functools.partial(einsum, "kij,ijx->kx", directions))

    in_matrix = (along(matrices) * Split.of(d_factors) + along(d_matrices) * Split.of(factors)).map(sum)
    terms = squares * Split.of(a) - log_pivots * 0.5
    in_rest = _summed(2 * d_curve, sum(axs[1:], axs[0])) + _summed(dot(d_weights, kept), terms)
    whole, tangent = (
        dot(np.ones(n), terms.real),
        in_matrix.joined() + in_rest + d_a * _summed(shares, squares),
    )
    return (_summed(shares, terms), whole), (tangent, jnp.zeros_like(whole))
