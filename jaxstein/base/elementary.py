"""Complex arithmetic, logarithms and sines in forms that XLA vectorises.

On a CPU, XLA runs complex loops and float64 `log`, `atan2`, `sin` and `cos` one element at a time.
With those, elementary functions take half of the pricer's time.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import lenient
from jaxstein.base.module import Module


class Split(Module):
    """A complex array as two real ones. Arithmetic takes another `Split`, or a real, on the right."""

    real: Any
    imag: Any

    @staticmethod
    def of(z: Array | np.ndarray) -> "Split":
        return Split(z.real, z.imag)

    def joined(self) -> Array:
        return lax.complex(self.real, self.imag)

    def map(self, linear: Any) -> "Split":
        return Split(linear(self.real), linear(self.imag))

    def __getitem__(self, index: Any) -> "Split":
        return Split(self.real[index], self.imag[index])

    def __add__(self, other: Any) -> "Split":
        if isinstance(other, Split):
            return Split(self.real + other.real, self.imag + other.imag)
        return Split(self.real + other, self.imag)

    def __sub__(self, other: Any) -> "Split":
        if isinstance(other, Split):
            return Split(self.real - other.real, self.imag - other.imag)
        return Split(self.real - other, self.imag)

    def __mul__(self, other: Any) -> "Split":
        if isinstance(other, Split):
            real = self.real * other.real - self.imag * other.imag
            return Split(real, self.real * other.imag + self.imag * other.real)
        return Split(self.real * other, self.imag * other)

    def squared_modulus(self) -> Array:
        return self.real * self.real + self.imag * self.imag

    def reciprocal(self) -> "Split":
        return Split(self.real, -self.imag) * (1 / self.squared_modulus())

    def where(self, condition: Array, other: "Split") -> "Split":
        return Split(jnp.where(condition, self.real, other.real), jnp.where(condition, self.imag, other.imag))


def horner(x: Any, coefficients: list[float]) -> Any:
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


_ATANH = [1 / (2 * k + 1) for k in range(11)]


def _binary_parts(x: Array) -> tuple[Array, Array]:
    """A positive, normal x as a number in [1, 2) and the exponent of two. `jnp.frexp` takes thrice the code.

    A NaN does not come through, so callers add 0·x.
    """
    limits, whole = jnp.finfo(x.dtype), jnp.dtype(f"int{8 * x.dtype.itemsize}")
    bits, bias = lax.bitcast_convert_type(x, whole), limits.maxexp - 1
    mantissa = bits & ((1 << limits.nmant) - 1) | (bias << limits.nmant)
    return lax.bitcast_convert_type(mantissa, x.dtype), (
        (bits >> limits.nmant).astype(np.int32) - bias
    ).astype(x.dtype)


def log(x: Array) -> Array:
    """For a positive, normal x, in code that is not differentiated."""
    mantissa, exponent = _binary_parts(x * math.sqrt(2))
    reduced = jnp.where(exponent == 0, x, mantissa * math.sqrt(0.5))
    s = (reduced - 1) / (reduced + 1)
    return exponent * math.log(2) + 2 * s * horner(s * s, _ATANH) + 0 * x


@jax.custom_jvp
@jax.jit
def log1p(z: Split) -> Split:
    """The principal log(1 + z) for Re z > −1, with full relative accuracy near 0."""
    one_plus = z + 1
    square = one_plus.squared_modulus()
    mantissa, exponent = _binary_parts(square * math.sqrt(2))
    excess = jnp.where(exponent == 0, z.real * (2 + z.real) + z.imag * z.imag, mantissa * math.sqrt(0.5) - 1)
    s = excess / (2 + excess)
    log_modulus = exponent * (math.log(2) / 2) + s * horner(s * s, _ATANH) + 0 * square
    # Halving the angle three times leaves a tangent below 0.2.
    run = jnp.abs(one_plus.real) + jnp.sqrt(square)
    for _ in range(2):
        run += jnp.sqrt(run * run + z.imag * z.imag)
    t = z.imag / run
    return Split(log_modulus, 8 * t * horner(-t * t, _ATANH))


@log1p.defjvp
@lenient
def _log1p_jvp(primals: tuple[Split], tangents: tuple[Split]) -> tuple[Split, Split]:
    return log1p(*primals), tangents[0] * (primals[0] + 1).reciprocal()


@jax.custom_jvp
@jax.jit
def cis(angle: Array) -> Split:
    """exp(i·angle), to within the rounding of `angle`."""
    halves = jnp.round(angle / math.pi)
    x = angle - math.pi * halves
    cos, sin = (horner(-x * x, [1 / math.factorial(2 * k + odd) for k in range(11)]) for odd in (0, 1))
    value = Split(cos, x * sin)
    return value.where(halves == 2 * jnp.floor(halves / 2), value * -1)


@cis.defjvp
@lenient
def _cis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Split, Split]:
    value = cis(*primals)
    return value, Split(-value.imag, value.real) * tangents[0]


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
