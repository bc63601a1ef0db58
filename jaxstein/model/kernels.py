"""The built-in kernels."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, lenient
from jaxstein.base.messages import Refusal
from jaxstein.base.parametrised import parameter
from jaxstein.base.special import inverse_gamma
from jaxstein.model.kernel import ConvolutionKernel


def _power(t: Numeric, alpha: Numeric) -> Array:
    """t^(α−1) / Γ(α)."""
    return jnp.exp((alpha - 1) * jnp.log(t)) * inverse_gamma(alpha)


# On a CPU, XLA is slow at a sum over a short last axis. So up to so many exponentials are added one by one.
_FEW_TERMS = 8


class Fractional(ConvolutionKernel):
    """k(t) = t^(H−½) / Γ(H+½), the Riemann-Liouville kernel.

    Args:
        hurst: H, in (0, 1). Below ½ the volatility is rough.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """

    hurst: Numeric = parameter(0.0, 1.0, open=True, search=(0.01, 0.99), ndim=0)

    def k(self, t: Numeric) -> Array:
        return _power(t, self.alpha)

    @property
    def alpha(self) -> Array:
        return self.hurst + 0.5

    def integral_before(self, t: Numeric, span: Numeric) -> Array:
        return span * self.k(jnp.where(span > 0, span, 1.0)) / self.alpha

    @lenient
    def fourier_symbol(self, s: Numeric, frequency: Array) -> Array:
        # A complex exponential and product would compile to several times the code.
        size, angle = jnp.exp(-self.alpha * jnp.log(frequency)), -np.pi / 2 * self.alpha
        return lax.complex(size * jnp.cos(angle), size * jnp.sin(angle))


class Gamma(ConvolutionKernel):
    """k(t) = exp(−rate·t) · t^(H−½) / Γ(H+½).

    Args:
        hurst: H, in (0, 1).
        rate: per year, at least 0.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """

    hurst: Numeric = parameter(0.0, 1.0, open=True, search=(0.01, 0.99), ndim=0)
    rate: Numeric = parameter(0.0, search=(0.0, 50.0), ndim=0)

    def k(self, t: Numeric) -> Array:
        return jnp.exp(-self.rate * t) * _power(t, self.alpha)

    @property
    def alpha(self) -> Array:
        return self.hurst + 0.5

    @lenient
    def fourier_symbol(self, s: Numeric, frequency: Array) -> Array:
        return jnp.exp(-self.alpha * jnp.log(self.rate + 1j * frequency))


class ShiftedFractional(ConvolutionKernel):
    """k(t) = (t + shift)^(H−½) / Γ(H+½). The shift keeps k bounded, so H may be negative.

    Args:
        hurst: H, in (−½, 1).
        shift: in years, above 0.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """

    hurst: Numeric = parameter(-0.5, 1.0, open=True, search=(-0.45, 0.99), ndim=0)
    shift: Numeric = parameter(0.0, open=True, search=(1e-3, 5.0), ndim=0)

    def k(self, t: Numeric) -> Array:
        return _power(t + self.shift, self.hurst + 0.5)

    @property
    def alpha(self) -> Array:
        return jnp.ones(())


class Exponentials(ConvolutionKernel):
    """k(t) = Σ weightsᵢ · exp(−ratesᵢ·t), a Markovian model with one factor per term.

    Args:
        weights: shape (terms,).
        rates: shape (terms,), per year, at least 0.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """

    weights: Numeric = parameter(search=(0.0, 100.0), ndim=1)
    rates: Numeric = parameter(0.0, search=(0.0, 200.0), ndim=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.rates) == 0 or np.shape(self.weights)[-1:] != np.shape(self.rates)[-1:]:
            raise Refusal("weights and rates must be lists of the same length")
        if np.shape(self.rates)[-1] == 0:
            raise Refusal("weights and rates must not be empty")

    @lenient
    def k(self, t: Numeric) -> Array:
        if len(self.rates) <= _FEW_TERMS:
            return sum(
                weight * jnp.exp(-rate * jnp.asarray(t))
                for weight, rate in zip(self.weights, self.rates, strict=True)
            )  # type: ignore[return-value]
        return jnp.sum(self.weights * jnp.exp(-self.rates * jnp.asarray(t)[..., None]), axis=-1)

    @property
    def alpha(self) -> Array:
        return jnp.ones(())

    @lenient
    def fourier_symbol(self, s: Numeric, frequency: Array) -> Array:
        return jnp.sum(self.weights / (self.rates + 1j * frequency[..., None]), axis=-1)
