"""Galerkin matrices of K and C = KK* on the first n Legendre polynomials."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxstein.base.arrays import constants, dot, einsum, lenient, precision
from jaxstein.base.rules import gauss, tanh_sinh
from jaxstein.base.slopes import with_few_slopes
from jaxstein.base.special import inverse_gamma
from jaxstein.model.kernel import Kernel
from jaxstein.model.kernels import Fractional, Gamma, ShiftedFractional
from jaxstein.transform.legendre import polynomials


class Galerkin(NamedTuple):
    """The matrices of K/scale. For the fractional kernel they serve every maturity, and only the scale differs."""

    k: Float[Array, "n n"]
    c: Float[Array, "n n"]
    squared_norm: Float[Array, ""]  # the Hilbert-Schmidt norm, squared
    scale: Float[Array, ""]

    @property
    def scales(self) -> Float[Array, " 2"]:
        """Of `matrices`."""
        return jnp.stack([self.scale, self.scale**2])

    @property
    def matrices(self) -> Float[Array, "2 n n"]:
        """S = K + K* and C."""
        return jnp.stack([self.k + self.k.T, self.c])


def galerkin(kernel: Kernel, maturity: Array, n: int) -> Galerkin:
    if isinstance(kernel, Fractional):
        return fractional(kernel.alpha, maturity, n)
    find = functools.partial(_by_quadrature, n=n)
    if isinstance(kernel, Gamma | ShiftedFractional):
        return with_few_slopes(lambda *given: find(*given))(kernel, maturity)
    return find(kernel, maturity)


# The fractional kernel's matrices are analytic in α but for a pole at 0, so this many terms give them to rounding
# for |α − 1| up to the radius. That is a little more than α's range, whose ends then have a slope.
_TERMS, _RADIUS = 30, 0.55


@constants
def fractional_series(n: int) -> np.ndarray:
    """The Chebyshev series in α of K, C and 1/Γ(α). Kpⱼ = t^α qⱼ(t) with qⱼ a polynomial, and K* is K mirrored."""
    (t, t_weights), (x, x_weights) = gauss(2 * n), gauss(n)
    p, mirror = polynomials.table(t, 2 * n), (-1.0) ** np.add.outer(np.arange(n), np.arange(n))
    # pⱼ(t(1 − x)) = Σₘ expansion[t, j, m] pₘ(x)
    expansion = polynomials.table(t[:, None] * (1 - x), n).mT @ (polynomials.table(x, n) * x_weights[:, None])

    def moments(power: float) -> np.ndarray:
        """∫ t^power pₘ(t) dt."""
        m = np.arange(2 * n)
        return np.sqrt(2 * m + 1) * np.cumprod(np.where(m, power + 1 - m, 1) / (power + 1 + m))

    def matrices(alpha: float) -> np.ndarray:
        q = expansion @ moments(alpha - 1)[:n]
        # Weights at the Gauss nodes that integrate t^α, and t^2α, times any polynomial of degree below 2n.
        single, double = (p @ moments(power) * t_weights for power in (alpha, 2 * alpha))
        return np.append([p[:, :n].T * single @ q, q.T * double @ q * mirror], 1 / math.gamma(alpha))

    nodes = np.polynomial.chebyshev.chebpts1(_TERMS)
    return np.polynomial.chebyshev.chebfit(
        nodes, [matrices(1 + _RADIUS * node) for node in nodes], _TERMS - 1
    )


def fractional(alpha: Array, maturity: Array, n: int) -> Galerkin:
    scale = jnp.exp(alpha * jnp.log(maturity)) * inverse_gamma(alpha)
    return Galerkin(*_fractional_matrices(n, alpha), 1 / (2 * alpha * (2 * alpha - 1)), scale)


def _any_fractional_matrices(n: int, alpha: Array) -> tuple[Array, Array]:
    basis = jnp.cos(np.arange(_TERMS) * jnp.arccos((alpha - 1) / _RADIUS))
    k, c = dot(basis, fractional_series(n)[:, :-1]).reshape(2, n, n)
    return k, c


_fractional_matrices = jax.custom_jvp(_any_fractional_matrices, nondiff_argnums=(0,))


@_fractional_matrices.defjvp
@lenient
def _fractional_matrices_jvp(n: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """One slope serves all directions."""
    values, slopes = jax.jvp(
        functools.partial(_any_fractional_matrices, n), primals, (jnp.ones_like(*primals),)
    )
    return values, tuple(slope * tangents[0] for slope in slopes)


def _by_quadrature(kernel: Kernel, maturity: Array, n: int) -> Galerkin:
    """K*pⱼ(s) by tanh-sinh in the lag, at tanh-sinh nodes s."""
    x, x_weights = tanh_sinh(n + 16)
    s, s_weights = tanh_sinh(2 * n)
    inside = np.minimum(s, 1 - s) > precision().eps
    s, s_weights = s[inside], s_weights[inside]
    source, span = jnp.asarray(s)[:, None], jnp.asarray(1 - s)[:, None]
    values = kernel.at_lag(maturity * source, maturity * span * x) * span * x_weights
    adjoint = polynomials.project(values, source + span * x, n)
    k = dot(adjoint * s_weights, polynomials.table(s, n))
    c = einsum("is,js->ij", adjoint * s_weights, adjoint)
    squared_norm = dot(kernel.squared_integral_after(maturity * s, maturity * (1 - s)), s_weights) / maturity
    return Galerkin(k, c, squared_norm, maturity)
