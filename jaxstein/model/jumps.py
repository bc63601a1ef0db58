"""Jumps in the log-price, independent of the rest of the model."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxstein.base.arrays import Numeric, lenient, namespace, precision, reciprocal, scaled
from jaxstein.base.messages import Refusal
from jaxstein.base.parametrised import Parametrised, parameter, with_spec
from jaxstein.base.special import of_squared_exponential
from jaxstein.model.intervals import check_intervals, stepped_names
from jaxstein.native.exponential import complex_exp
from jaxstein.runtime.identity import Hook, hooks

# In calibration, more jumps a year than this cannot be told from diffusion.
HIGHEST_RATE = 100.0
# Nor can smaller ones.
_SMALLEST = 0.005
# A rate that is much lower than this is as good as none.
RATE_OFFSET = 0.01
_NEWTON_STEPS = 16


def _rate() -> Any:
    return with_spec(
        parameter(0.0, search=(0.0, HIGHEST_RATE), ndim=0), log_offset=RATE_OFFSET, along="times"
    )


def _size(smallest: float, largest: float, below: float = math.inf) -> Any:
    field = parameter(
        0.0, below, open="high" if below < math.inf else False, search=(smallest, largest), ndim=0
    )
    return with_spec(field, log_offset=_SMALLEST)


def _times() -> Any:
    return parameter(0.0, fitted=False, ndim=1, default=None)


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

    def kinds(self) -> list[tuple[Array, Callable[[Array], Array]]]:
        """The rate of each kind of jump, and its size from a uniform number, which no rate enters."""
        return [(self.intensity(), self.quantile)]

    def sharpness(self) -> Array | None:
        """For a law with a narrow peak away from zero, one over its width: ψ oscillates out to a few times that."""
        return None

    @lenient
    def log_transform(self, maturity: Array, u: Array) -> Array:
        """What the jumps add to log ξ: T·(ψ(u) − u·ψ(1))."""
        drift = self.exponent(jnp.ones((), u.dtype)).real
        return scaled(self.exponent(u) - scaled(u, drift), maturity)

    def _lacks(self, hooks: str, purpose: str) -> Refusal:
        return Refusal(f"for {purpose}, {type(self).__name__} must define {hooks}")


class _BuiltIn(Jumps):
    """A law whose rates may change with time. The library then asks only its mean over a period for a formula."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not stepped_names(self):
            return
        for name in stepped_names(self):
            if np.ndim(rate := getattr(self, name)) == 0:
                object.__setattr__(self, name, namespace(rate).full(np.shape(vars(self)["times"])[-1:], rate))
        check_intervals(self)

    def _constant(self, rate: Array) -> Array:
        if stepped_names(self):
            raise Refusal(
                f"the rates of this {type(self).__name__} change with time, so it has no single law: "
                "take model.steady(maturity)[0].jumps"
            )
        return rate


class _Exponential(_BuiltIn):
    """Jumps of a few kinds, each of exponential size."""

    @abc.abstractmethod
    def _sides(self) -> tuple[tuple[Array, Array], ...]:
        """The rate of each kind, and its mean jump."""

    @lenient
    def exponent(self, u: Array) -> Array:
        z = jnp.asarray(u, complex)
        first, *others = (
            scaled(z * reciprocal(1 - scaled(z, mean)), rate * mean) for rate, mean in self._sides()
        )
        return sum(others, first)

    @lenient
    def squared_exponent(self, w: Array) -> Array:
        return sum(rate * of_squared_exponential(jnp.abs(mean), w) for rate, mean in self._sides())  # type: ignore[return-value]

    def intensity(self) -> Array:
        return sum(rate for rate, _ in self._sides())  # type: ignore[return-value]

    def kinds(self) -> list[tuple[Array, Callable[[Array], Array]]]:
        return [
            (rate, functools.partial(lambda mean, p: -mean * jnp.log(p), mean))
            for rate, mean in self._sides()
        ]


class Kou(_Exponential):
    """Falls and rises of exponential size.

    ψ(u) = down_rate·(1/(1 + down_size·u) − 1) + up_rate·(1/(1 − up_size·u) − 1).

    Args:
        down_rate, up_rate: the mean number of each a year, at least 0.
        down_size: the mean fall in the log-price, at least 0.
        up_size: the mean rise, in [0, 1). From 1 on the forward would be infinite.
        times: for rates that change, the ends of their intervals in calendar years, as for `Clock`. Each rate
            is then a list of that length, or one number for all intervals.

    Raises:
        ValueError: naming a concrete parameter that is out of range, times out of order, or lengths that differ.
    """

    down_rate: Numeric = _rate()
    down_size: Numeric = _size(_SMALLEST, 3.0)
    up_rate: Numeric = _rate()
    up_size: Numeric = _size(_SMALLEST, 0.8, below=1.0)
    times: Numeric | None = _times()

    def _sides(self) -> tuple[tuple[Array, Array], ...]:
        return (self._constant(self.down_rate), -self.down_size), (self.up_rate, self.up_size)

    def quantile(self, p: Array) -> Array:
        falls = self.down_rate / jnp.where(self.intensity() > 0, self.intensity(), 1.0)
        size = jnp.where(p < falls, self.down_size, -self.up_size)
        return size * jnp.log(jnp.where(p < falls, p, 1 - p) / jnp.where(p < falls, falls, 1 - falls))


class Hyperexponential(_Exponential):
    """`Kou` with a second law of falls, so that rare crashes and frequent dips each have their own.

    It adds dip_rate·(1/(1 + dip_size·u) − 1) to Kou's ψ(u).

    Args:
        down_rate, down_size, up_rate, up_size, times: as for `Kou`.
        dip_rate, dip_size: as `down_rate` and `down_size`.

    Raises:
        ValueError: naming a concrete parameter that is out of range, times out of order, or lengths that differ.
    """

    down_rate: Numeric = _rate()
    down_size: Numeric = _size(_SMALLEST, 3.0)
    up_rate: Numeric = _rate()
    up_size: Numeric = _size(_SMALLEST, 0.8, below=1.0)
    dip_rate: Numeric = _rate()
    dip_size: Numeric = _size(_SMALLEST, 3.0)
    times: Numeric | None = _times()

    def _sides(self) -> tuple[tuple[Array, Array], ...]:
        return (
            (self._constant(self.down_rate), -self.down_size),
            (self.dip_rate, -self.dip_size),
            (self.up_rate, self.up_size),
        )

    @lenient
    def quantile(self, p: Array) -> Array:
        total = jnp.where(self.intensity() > 0, self.intensity(), 1.0)
        falls = (self.down_rate + self.dip_rate) / total
        is_fall = p < falls
        # Where there is no fall, any solvable equation will do.
        shares = [jnp.where(is_fall, rate / total, 0.5) for rate in (self.down_rate, self.dip_rate)]
        sizes = [jnp.maximum(size, precision().eps) for size in (self.down_size, self.dip_size)]

        def newton_step(x: Array) -> Array:
            """On log P(J < x), which is convex, so that from zero the steps never overshoot."""
            large, small = (share * jnp.exp(x / size) for share, size in zip(shares, sizes, strict=True))
            chance, slope = large + small, large / sizes[0] + small / sizes[1]
            return x - jnp.log(chance / p) * lax.stop_gradient(chance / slope)

        # The last step alone carries the derivative.
        root = lax.fori_loop(
            0, _NEWTON_STEPS, lambda _, x: lax.stop_gradient(newton_step(x)), jnp.zeros_like(p)
        )
        rise = -self.up_size * jnp.log((1 - p) / jnp.where(is_fall, 1.0, 1 - falls))
        return jnp.where(is_fall, newton_step(lax.stop_gradient(root)), rise)


class Merton(_BuiltIn):
    """Gaussian jumps: ψ(u) = jump_rate·(exp(jump_mean·u + jump_std²·u²/2) − 1).

    Args:
        jump_rate: the mean number a year, at least 0.
        jump_mean, jump_std: of each jump in the log-price; `jump_std` at least 0.
        times: for a rate that changes, as for `Kou`.

    Raises:
        ValueError: naming a concrete parameter that is out of range, times out of order, or lengths that differ.
    """

    jump_rate: Numeric = _rate()
    jump_mean: Numeric = parameter(search=(-3.0, 1.0), ndim=0)
    jump_std: Numeric = _size(2 * _SMALLEST, 2.0)
    times: Numeric | None = _times()

    @lenient
    def exponent(self, u: Array) -> Array:
        z = jnp.asarray(u, complex)
        power = z * (z * (self.jump_std**2 / 2) + self.jump_mean)
        return scaled(complex_exp(power) - 1, self._constant(self.jump_rate))

    @lenient
    def squared_exponent(self, w: Array) -> Array:
        spread = -2 * w * self.jump_std**2
        return self._constant(self.jump_rate) * jnp.expm1(
            w * self.jump_mean**2 / (1 + spread) - jnp.log1p(spread) / 2
        )

    def intensity(self) -> Array:
        return self._constant(self.jump_rate)

    def quantile(self, p: Array) -> Array:
        return self.jump_mean + self.jump_std * ndtri(p)

    def sharpness(self) -> Array:
        return 1 / jnp.maximum(self.jump_std, precision().eps)


@hooks.register
def _hooks(_: Jumps) -> dict[str, Hook]:
    return {
        "exponent": lambda jumps, t: jumps.exponent(t * 1j),
        "squared_exponent": lambda jumps, t: jumps.squared_exponent(t * 1j),
        "intensity": lambda jumps, t: jumps.intensity(),
        "quantile": lambda jumps, t: jumps.quantile(t),
        "sharpness": lambda jumps, t: jumps.sharpness(),
        "log_transform": lambda jumps, t: jumps.log_transform(t[0], t * 1j),
    }
