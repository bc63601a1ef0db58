"""a⟨g, M⁻¹g⟩ − ½ log det M and its derivative, by the form of the factorisation that suits the device."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxstein.base.arrays import dot, lenient
from jaxstein.base.elementary import Split
from jaxstein.base.platforms import by_platform, materialised
from jaxstein.fourier.ldl import halving, sweep
from jaxstein.fourier.ldl.steps import Steps
from jaxstein.operators.polynomials import leading_modes


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_gaussian(
    levels: tuple[int, ...],
    weights: Float[Array, " levels"],
    matrices: Float[Array, "terms n n"],
    factors: Split,  # (terms, nodes)
    curve: Float[Array, " n"],
    a: Split,
) -> tuple[Complex[Array, " nodes"], Float[Array, " nodes"]]:
    """The weighted sum over leading blocks of a⟨g, M⁻¹g⟩ − ½ log det M, for M = I + Σ factors·matrices.

    Also the real part for the whole matrix alone, which carries no derivative.
    """
    steps = by_platform(matrices, factors, curve, cpu=sweep.pivots, default=halving.pivots)
    values = _by_level(levels, steps, a)[0]
    return _summed(weights, values).joined(), values.real[-1]


def _by_level(levels: tuple[int, ...], steps: Steps, a: Split) -> tuple[Split, Split]:
    """The whole, and ⟨g, M⁻¹g⟩."""
    sums = functools.partial(dot, leading_modes(levels))
    log_det, form = (terms.map(sums) for terms in materialised(steps.terms))
    return form * a - log_det * 0.5, form


def _summed(weights: Array, rows: Split) -> Split:
    return (rows * weights[:, None]).map(sum)


@log_gaussian.defjvp
@lenient
def _log_gaussian_jvp(
    levels: tuple[int, ...], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """One inverse serves all directions. It is plain JAX, so higher derivatives follow."""
    weights, matrices, factors, _, a = primals
    d_weights, d_matrices, d_factors, d_curve, d_a = tangents
    cpu, default = (functools.partial(form.pivots_and_slopes, levels) for form in (sweep, halving))
    # Directions that all maturities share would make XLA transpose the far larger slopes.
    own = 1 + 0 * lax.stop_gradient(factors[0, 0].real)
    steps, along, in_curve = by_platform(
        *primals, (matrices * own, d_matrices * own), cpu=cpu, default=default
    )
    values, form = _by_level(levels, steps, a)

    changes = *along, in_curve.map(functools.partial(dot, d_curve))

    def total() -> Split:
        through_matrix = (changes[0] * d_factors + changes[1] * factors).map(sum)
        return through_matrix + changes[2] + _summed(d_weights, values) + _summed(weights, form) * d_a

    whole, tangent = values.real[-1], materialised(total)
    return (_summed(weights, values).joined(), whole), (tangent.joined(), jnp.zeros_like(whole))
