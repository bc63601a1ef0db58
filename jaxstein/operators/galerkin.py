"""Galerkin matrices of K and C = KK* on the first n Legendre polynomials."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxstein.base.arrays import constants, dot, einsum, lenient, precision
from jaxstein.base.elementary import inverse_gamma
from jaxstein.base.rules import gauss, tanh_sinh
from jaxstein.model.kernel import Kernel
from jaxstein.model.kernels import Fractional
from jaxstein.operators import polynomials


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
    if type(kernel) is Fractional:
        return fractional(kernel.alpha, maturity, n)
    return _by_quadrature(kernel, maturity, n)


@constants
def _fractional_tables(n: int) -> tuple[np.ndarray, ...]:
    t, t_weights = gauss(2 * n)
    x, x_weights = gauss(n)
    nodes, weights = tanh_sinh(2 * n)
    moments = polynomials.table(nodes, 2 * n) * weights[:, None]
    # pⱼ(t(1 − x)) = Σₘ expansion[t, j, m] pₘ(x)
    shrunk = polynomials.table(t[:, None] * (1 - x), n)
    expansion = shrunk.mT @ (polynomials.table(x, n) * x_weights[:, None])
    return np.log(nodes), moments, expansion, polynomials.table(t, 2 * n), t_weights


def fractional(alpha: Array, maturity: Array, n: int) -> Galerkin:
    """Kpⱼ = t^α qⱼ(t) with qⱼ a polynomial, and K* is K mirrored: moments of powers give everything."""
    scale = jnp.exp(alpha * jnp.log(maturity)) * inverse_gamma(alpha)
    return Galerkin(*_fractional_matrices(n, alpha), 1 / (2 * alpha * (2 * alpha - 1)), scale)


def _any_fractional_matrices(n: int, alpha: Array) -> tuple[Array, Array]:
    log_nodes, moment_table, expansion, p, t_weights = _fractional_tables(n)
    moments = dot(jnp.exp(jnp.stack([alpha - 1, alpha, 2 * alpha])[:, None] * log_nodes), moment_table)
    q = dot(expansion, moments[0, :n])
    # Weights at the Gauss nodes that integrate t^α, and t^2α, times any polynomial of degree below 2n.
    single, double = dot(moments[1:], p.T) * t_weights
    mirror = (-1.0) ** np.add.outer(np.arange(n), np.arange(n))
    return dot(p[:, :n].T * single, q), dot(q.T * double, q) * mirror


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
