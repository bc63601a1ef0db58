"""The logarithm of a Gaussian integral at each node: a⟨g, M⁻¹g⟩ − ½ log det M, for M = I + Σ factor·matrix.

It is found for a few leading blocks of M, the levels. Each is corrected for the modes that it drops, and the
result is their weighted sum.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from jaxstein.base.arrays import dot, lenient, precision, reciprocal, squared_modulus
from jaxstein.base.special import horner
from jaxstein.native import halving
from jaxstein.native.routine import Routine


class Levels(NamedTuple):
    """A column for each level. With x = bs − cq, what it misses of log det M is

    b·traces₀ + c·traces₁ − ½b²·traces₂ + Σ counts·(log(1 − x) + x + ½b²s²).
    """

    weights: Float[Array, " levels"]
    traces: Float[Array, "3 levels"]
    lost_energy: Float[Array, " levels"]  # what it misses of ⟨g, M⁻¹g⟩
    real_symbol: Float[Array, "samples levels"]  # s
    squared_symbol: Float[Array, "samples levels"]  # q
    counts: Float[Array, "samples levels"]  # the native form skips a zero, and gives no slope in it

    @staticmethod
    def without_samples(weights: Array, first_trace: Array | float = 0.0) -> "Levels":
        zeros = jnp.zeros((3, len(weights)))
        return Levels(weights, zeros.at[0].set(first_trace), zeros[0], zeros[:0], zeros[:0], zeros[:0])

    def missed_log_det(self, b: Array, c: Array) -> Complex[Array, "levels nodes"]:
        first, second, square = self.traces[..., None]
        higher = _higher_orders(b * self.real_symbol[..., None], c * self.squared_symbol[..., None])
        return (
            b * first + c * second - b * b * (square / 2) + jnp.sum(higher * self.counts[..., None], axis=0)
        )


def log_gaussian(
    sizes: tuple[int, ...],
    levels: Levels,
    matrices: Float[Array, "terms n n"],
    curve: Float[Array, " n"],
    table: Float[Array, "3+terms powers"],
    powers: Complex[Array, "powers nodes"],
) -> tuple[Complex[Array, " nodes"], Float[Array, " nodes"]]:
    """For symmetric `matrices`. `table` times `powers` gives the coefficients: a, b, c and the factor of each matrix.

    Also returns the real part for the last level alone, which carries no derivative.
    """
    matrices, curve, table, *rest = (
        jnp.asarray(x, powers.real.dtype) for x in (matrices, curve, table, *levels)
    )
    return _log_gaussian(sizes, table, powers, matrices, curve, *rest)


def with_factors(abc: Array, units: Array | np.ndarray) -> Array:
    """The table for M = I − bS + cC − 2aE, from the rows of a, b and c, and the units of S, C and perhaps E."""
    factors = jnp.array([-abc[1], abc[2], -2 * abc[0]][: len(units)])
    return jnp.concatenate([abc, factors * units[:, None]])


def leading_modes(sizes: tuple[int, ...]) -> np.ndarray:
    """A row for each level: one for each mode that it keeps, and zero for the rest."""
    return 1.0 * (np.arange(sizes[-1]) < np.array(sizes)[:, None])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_gaussian(
    sizes: tuple[int, ...], table: Array, powers: Array, *operators: Array
) -> tuple[Array, Array]:
    return tuple(_VALUES(*operators[:2], _coefficients(table, powers), *operators[2:], levels=sizes))


@lenient
def _log_gaussian_jvp(sizes: tuple[int, ...], operands: Any, tangents: Any) -> tuple[Any, Any]:
    """One inverse serves all directions, and each direction takes only products of real matrices."""
    table, powers, matrices, curve, *levels = operands
    coefficients = _coefficients(table, powers)
    value, finest, in_coefficients, in_matrix, in_rest = _SLOPES(
        matrices, curve, coefficients, *levels, levels=sizes
    )

    d_table, d_powers, d_matrices, *d_rest = tangents
    parts = []
    if not isinstance(d_table, SymbolicZero):
        parts.append(dot(d_table.ravel(), _apart(in_coefficients[:, None] * powers).reshape(table.size, -1)))
    if not all(isinstance(tangent, SymbolicZero) for tangent in d_rest):
        dense = [jnp.zeros(x.size) if isinstance(x, SymbolicZero) else x.ravel() for x in d_rest]
        parts.append(dot(jnp.concatenate(dense), in_rest))
    tangent = _joined(sum(parts[1:], parts[0])) if parts else jnp.zeros_like(value)
    if not isinstance(d_matrices, SymbolicZero):
        tangent = sum(_joined(dot(_lower_triangles(d_matrices), in_matrix)) * coefficients[3:], tangent)
    if not isinstance(d_powers, SymbolicZero):
        tangent += jnp.sum(in_coefficients * _coefficients(table, d_powers), axis=0)
    return (value, finest), (tangent, jnp.zeros_like(finest))


_log_gaussian.defjvp(_log_gaussian_jvp, symbolic_zeros=True)


def _coefficients(table: Array, powers: Array) -> Array:
    return _joined(dot(table, _apart(powers)))


def _lower_triangles(matrices: Array) -> Array:
    n = matrices.shape[-1]
    return matrices.reshape(len(matrices), n * n)[:, np.ravel_multi_index(np.tril_indices(n), (n, n))]


def _apart(z: Array) -> Array:
    """The real parts, then the imaginary ones. XLA multiplies real matrices much faster than complex ones."""
    return jnp.concatenate([z.real, z.imag], axis=-1)


def _joined(parts: Array) -> Array:
    return lax.complex(*jnp.split(parts, 2, axis=-1))


def _higher_orders(linear: Array, quadratic: Array) -> Array:
    """log(1 − x) + x + ½·linear², for x = linear − quadratic. Its terms cancel for a small x, which takes the series."""
    radius, order = (0.02, 7) if precision().bits == 64 else (0.3, 13)
    x = linear - quadratic
    series = x**3 * horner(x, [-1 / k for k in range(3, order + 1)]) + quadratic * (linear - quadratic / 2)
    return jnp.where(squared_modulus(x) < radius**2, series, halving.log1p(-x) + x + linear * linear / 2)


class _Solution(NamedTuple):
    factors: halving.Factors
    forms: Array  # each level's ⟨g, M⁻¹g⟩ with its correction
    values: Array  # and the whole

    def summed(self, weights: Array) -> tuple[Array, Array]:
        return jnp.sum(self.values * weights[:, None], axis=0), self.values[-1].real


def _solve(
    sizes: tuple[int, ...], levels: Levels, matrices: Array, curve: Array, coefficients: Array
) -> _Solution:
    a, b, c, *factors = coefficients
    excess: Any = sum(matrix[..., None] * factor for matrix, factor in zip(matrices, factors, strict=True))
    found = halving.factorise(excess, curve[:, None] + jnp.zeros_like(a))
    log_dets, forms = (jnp.sum(leading_modes(sizes)[..., None] * terms, axis=1) for terms in found.terms())
    forms += levels.lost_energy[:, None]
    return _Solution(found, forms, a * forms - (log_dets + levels.missed_log_det(b, c)) / 2)


def _values(
    matrices: Array, curve: Array, coefficients: Array, *table: Array, levels: tuple[int, ...]
) -> Any:
    return _solve(levels, Levels(*table), matrices, curve, coefficients).summed(table[0])


def _slopes(
    matrices: Array, curve: Array, coefficients: Array, *table: Array, levels: tuple[int, ...]
) -> Any:
    """Also the slopes in the coefficients; in the lower triangle of M; and in the curve and the table."""
    own, (a, b, c) = Levels(*table), coefficients[:3]
    solution = _solve(levels, own, matrices, curve, coefficients)
    in_matrix, in_curve = halving.slopes(solution.factors, leading_modes(levels), own.weights, a)
    in_matrix = _apart(in_matrix)

    weights, traces, _, s, q, counts = (part[..., None] for part in own)
    share, x = -weights / 2, b * s - c * q
    ratio = x * reciprocal(1 - x)
    in_linear, in_quadratic = (c * q - x * ratio) * (counts * share), ratio * (counts * share)
    in_a = solution.forms * weights
    in_b = (traces[0] - b * traces[2]) * share + jnp.sum(in_linear * s, axis=0)
    in_c = traces[1] * share + jnp.sum(in_quadratic * q, axis=0)
    in_factors = _joined(dot(_lower_triangles(matrices), in_matrix))
    in_coefficients = jnp.concatenate([jnp.sum(jnp.array([in_a, in_b, in_c]), axis=1), in_factors])
    in_table = Levels(
        solution.values,
        jnp.array([b * share, c * share, b * b * (-share / 2)]),
        a * weights,
        in_linear * b,
        in_quadratic * c,
        _higher_orders(b * s, c * q) * share,
    )
    in_rest = jnp.concatenate([in_curve, *(part.reshape(-1, len(a)) for part in in_table)])
    return *solution.summed(own.weights), in_coefficients, in_matrix, _apart(in_rest)


def _value_shapes(matrices: Any, curve: Any, coefficients: Any, *table: Any, levels: Any) -> list[Any]:
    return [(coefficients[1:], complex), (coefficients[1:], float)]


def _slope_shapes(matrices: Any, curve: Any, coefficients: Any, *table: Any, levels: Any) -> list[Any]:
    n, parts = curve[0], 2 * coefficients[1]
    slopes = (
        (coefficients, complex),
        ((n * (n + 1) // 2, parts), float),
        ((n + sum(map(math.prod, table)), parts), float),
    )
    return [*_value_shapes(matrices, curve, coefficients, levels=levels), *slopes]


_RANKS = (3, 1, 2, 1, 2, 1, 2, 2, 2)
_VALUES = Routine("gaussian", _values, _RANKS, _value_shapes)
_SLOPES = Routine("gaussian_slopes", _slopes, _RANKS, _slope_shapes)
