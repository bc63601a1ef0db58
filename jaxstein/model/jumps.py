"""Jumps in the log-price, independent of the rest of the model."""

import abc
import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxstein.base.arrays import Numeric, lenient, precision
from jaxstein.base.elementary import Split, cis, scaled_erfc
from jaxstein.base.parametrised import Parametrised, parameter

# In calibration, more jumps a year than this cannot be told from diffusion.
_RATES = (0.0, 100.0)
# Nor can smaller ones.
_SMALLEST = 0.005


class Jumps(Parametrised):
    """A law of jumps J in the log-price. Subclass it, declare the parameters as fields and define `exponent`.

    That is enough for options, Greeks, calibration and variance swaps. Simulation needs `intensity` and
    `quantile`, and the other variance products `squared_exponent`. The forward stays a martingale.
    """

    @abc.abstractmethod
    def exponent(self, u: Array) -> Array:
        """ψ(u) = rate·(E exp(uJ) − 1), elementwise, for complex u with 0 ≤ Re u ≤ 1."""

    @lenient
    def squared_exponent(self, w: Array) -> Array:
        """rate·(E exp(wJ²) − 1), elementwise, for complex w with Re w < 0."""
        raise self._lacks("squared_exponent(w)", "volatility swaps and variance options")

    def intensity(self) -> Array:
        """The rate: the mean number of jumps a year."""
        raise self._lacks("intensity() and quantile(p)", "simulation")

    def quantile(self, p: Array) -> Array:
        """The jump below which a share p of jumps lie, elementwise, for 0 < p < 1."""
        raise self._lacks("intensity() and quantile(p)", "simulation")

    def sharpness(self) -> Array | None:
        """For a law with a narrow peak away from zero, one over its width: ψ oscillates out to a few times that."""
        return None

    @lenient
    def log_transform(self, maturity: Array, u: Array) -> Array:
        """What the jumps add to log ξ: T·(ψ(u) − u·ψ(1))."""
        drift = self.exponent(jnp.ones((), u.dtype)).real
        return ((Split.of(self.exponent(u)) - Split.of(u) * drift) * maturity).joined()

    def _lacks(self, hooks: str, purpose: str) -> ValueError:
        return ValueError(f"for {purpose}, {type(self).__name__} must define {hooks}")


class Kou(Jumps):
    """Falls and rises of exponential size.

    ψ(u) = down_rate·(1/(1 + down_size·u) − 1) + up_rate·(1/(1 − up_size·u) − 1).

    Args:
        down_rate, up_rate: the mean number of each a year, at least 0.
        down_size: the mean fall in the log-price, at least 0.
        up_size: the mean rise, in [0, 1). From 1 on the forward would be infinite.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """

    down_rate: Numeric = parameter(0.0, search=_RATES, ndim=0)
    down_size: Numeric = parameter(0.0, search=(_SMALLEST, 3.0), ndim=0)
    up_rate: Numeric = parameter(0.0, search=_RATES, ndim=0)
    up_size: Numeric = parameter(0.0, 1.0, open="high", search=(_SMALLEST, 0.8), ndim=0)

    def _sides(self) -> tuple[tuple[Array, Array], ...]:
        return (self.down_rate, -self.down_size), (self.up_rate, self.up_size)

    @lenient
    def exponent(self, u: Array) -> Array:
        z = Split.of(jnp.asarray(u, complex))
        down, up = (z * (z * -mean + 1).reciprocal() * (rate * mean) for rate, mean in self._sides())
        return (down + up).joined()

    @lenient
    def squared_exponent(self, w: Array) -> Array:
        def side(rate: Array, mean: Array) -> Array:
            z = 1 / (2 * jnp.maximum(jnp.abs(mean), precision().eps) * jnp.sqrt(-w))
            # E exp(wJ²) = √π·z·erfcx(z), which is near 1 for a large z. There its series keeps the digits.
            q, far = 1 / (2 * z * z), jnp.abs(z) > 30
            near = jnp.where(far, 1.0, z)
            series = -q * (1 - 3 * q * (1 - 5 * q * (1 - 7 * q * (1 - 9 * q))))
            return rate * jnp.where(far, series, math.sqrt(math.pi) * near * scaled_erfc(near) - 1)

        down, up = (side(*pair) for pair in self._sides())
        return down + up

    def intensity(self) -> Array:
        return self.down_rate + self.up_rate

    def quantile(self, p: Array) -> Array:
        falls = self.down_rate / jnp.where(self.intensity() > 0, self.intensity(), 1.0)
        size = jnp.where(p < falls, self.down_size, -self.up_size)
        return size * jnp.log(jnp.where(p < falls, p, 1 - p) / jnp.where(p < falls, falls, 1 - falls))


class Merton(Jumps):
    """Gaussian jumps: ψ(u) = jump_rate·(exp(jump_mean·u + jump_std²·u²/2) − 1).

    Args:
        jump_rate: the mean number a year, at least 0.
        jump_mean, jump_std: of each jump in the log-price; `jump_std` at least 0.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """

    jump_rate: Numeric = parameter(0.0, search=_RATES, ndim=0)
    jump_mean: Numeric = parameter(search=(-3.0, 1.0), ndim=0)
    jump_std: Numeric = parameter(0.0, search=(2 * _SMALLEST, 2.0), ndim=0)

    @lenient
    def exponent(self, u: Array) -> Array:
        z = Split.of(jnp.asarray(u, complex))
        power = z * (z * (self.jump_std**2 / 2) + self.jump_mean)
        return ((cis(power.imag) * jnp.exp(power.real) - 1) * self.jump_rate).joined()

    @lenient
    def squared_exponent(self, w: Array) -> Array:
        spread = -2 * w * self.jump_std**2
        return self.jump_rate * jnp.expm1(w * self.jump_mean**2 / (1 + spread) - jnp.log1p(spread) / 2)

    def intensity(self) -> Array:
        return self.jump_rate

    def quantile(self, p: Array) -> Array:
        return self.jump_mean + self.jump_std * ndtri(p)

    def sharpness(self) -> Array:
        return 1 / jnp.maximum(self.jump_std, precision().eps)
