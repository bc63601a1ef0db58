"""Special functions that JAX lacks, or compiles to far too much code."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import lenient, precision


def horner(x: Any, coefficients: list[Any]) -> Any:
    """Σ coefficients[k]·xᵏ."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


# 1/Γ(1 + α)², in powers of α − ¾.
_INVERSE_GAMMA: Any = np.polynomial.Chebyshev.interpolate(
    np.vectorize(lambda x: math.gamma(1.75 + x) ** -2), 22
).convert(kind=np.polynomial.Polynomial)


@jax.custom_jvp
def _inverse_factorial(alpha: Array) -> Array:
    # XLA copies a polynomial into every kernel that uses it, but not a root.
    return jnp.sqrt(horner(alpha - 0.75, _INVERSE_GAMMA.coef.tolist()))


@_inverse_factorial.defjvp
@lenient
def _inverse_factorial_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _inverse_factorial(*primals)
    return value, horner(primals[0] - 0.75, _INVERSE_GAMMA.deriv().coef.tolist()) / (2 * value) * tangents[0]


@jax.jit
def inverse_gamma(alpha: Array) -> Array:
    """1/Γ(α) for α in (0, 1.75). `gammaln` and its derivative compile to some thirty kernels; this is one."""
    return alpha * _inverse_factorial(alpha)


def _weideman(terms: int) -> tuple[float, list[float]]:
    scale = math.sqrt(terms / math.sqrt(2))
    angle = np.pi * np.arange(1 - 2 * terms, 2 * terms) / (2 * terms)
    t = scale * np.tan(angle / 2)
    cosines = np.cos(np.outer(np.arange(1, terms + 1), angle))
    return scale, (cosines @ (np.exp(-t * t) * (scale**2 + t * t)) / (4 * terms)).tolist()


_ERFC_SCALE, _ERFC_SERIES = _weideman(40)


def scaled_erfc(z: Array) -> Array:
    """exp(z²)·erfc(z) for complex z with Re z ≥ 0, by Weideman's rational series."""
    inverse = 1 / (_ERFC_SCALE + z)
    series = jnp.polyval(jnp.array(_ERFC_SERIES[::-1]), (_ERFC_SCALE - z) * inverse, unroll=1)
    return inverse * (2 * series * inverse + 1 / math.sqrt(math.pi))


def of_squared_exponential(mean: Array, w: Array) -> Array:
    """E exp(wJ²) − 1 for an exponential J and Re w < 0. It continues to a complex mean with Re > 0."""
    z = 1 / (2 * jnp.where(jnp.abs(mean) > precision().eps, mean, precision().eps) * jnp.sqrt(-w))
    # It is √π·z·erfcx(z) − 1, which is near 0 for a large z. There its series keeps the digits.
    q, far = 1 / (2 * z * z), jnp.abs(z) > 30
    near = jnp.where(far, 1.0, z)
    series = -q * (1 - 3 * q * (1 - 5 * q * (1 - 7 * q * (1 - 9 * q))))
    return jnp.where(far, series, math.sqrt(math.pi) * near * scaled_erfc(near) - 1)


def decayed(x: Array) -> tuple[Array, Array]:
    """(1 − e⁻ˣ)/x and (x − 1 + e⁻ˣ)/x², also near zero."""
    is_small = jnp.abs(x) < 0.01
    safe = jnp.where(is_small, 1.0, x)
    series = horner(-x, [1 / math.factorial(power) for power in range(2, 8)])
    second = jnp.where(is_small, series, (safe + jnp.expm1(-safe)) / safe**2)
    return jnp.where(is_small, 1 - x * series, -jnp.expm1(-safe) / safe), second
