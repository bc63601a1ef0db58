"""Contracts on paths. Each pays so that its slope along a path has the right mean."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot, is_traced
from jaxstein.base.messages import Refusal
from jaxstein.base.module import fields, static
from jaxstein.base.parametrised import Parametrised, parameter
from jaxstein.model.spikes import Spikes
from jaxstein.products.paths.scheme import Scheme
from jaxstein.products.paths.steps import Steps, summed

# A step's slope is spread over this share of a standard deviation. The bias is of the fourth order in it.
_WIDTH = 0.1
# Beyond this exponent, a bridge has no chance to cross.
_FAR = 36.0


class Market(NamedTuple):
    """What all paths share, with a value for each edge of the grid."""

    scheme: Scheme
    log_mean: Array  # of the spot
    discount: Array
    variance: Array  # the mean of ∫(X² + V) so far
    spikes: Spikes | None


class Drawn(NamedTuple):
    market: Market
    steps: Steps
    dates: np.ndarray | None  # the edges that the user named

    @property
    def edges(self) -> np.ndarray:
        return np.arange(len(self.market.log_mean))

    def log_spot(self, edges: Any) -> Array:
        return self.market.log_mean[np.asarray(edges)] + summed(self.steps.returns, np.asarray(edges))

    def spot(self, edges: Any) -> Array:
        return jnp.exp(self.log_spot(edges))


class Contract(Parametrised):
    needs_dates: ClassVar[bool] = False
    is_in_shares: ClassVar[bool] = False  # of today's spot

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in (field.name for field in fields(self) if field.name.startswith(("is_", "knock_"))):
            if not isinstance(flag := getattr(self, name), bool | np.bool_):
                raise Refusal(f"{name} must be True or False, got {flag!r}")

    @abc.abstractmethod
    def pays(self, drawn: Drawn, rule: Any) -> Array:
        """On each path, discounted."""

    def rule(self, draw: Any) -> Any:
        """What it must learn first, from the other paths that `draw` gives."""
        return None

    def levels(self, spot: Array) -> list[Any]:
        """The strikes of the European options that are most like it."""
        return [vars(self)["strike"]]

    def smooth_within(self, market: Market, dates: np.ndarray | None) -> Array:
        """How far the logarithm of the spot may move, before its delta has changed much."""
        return jnp.sqrt(market.variance[-1])


def _level() -> Any:
    return parameter(0.0, ndim=0)


def gain(spot: Array, strike: Any, is_call: bool) -> Array:
    return jnp.maximum(spot - strike if is_call else strike - spot, 0.0)


@jax.custom_jvp
def is_above(distance: Array, deviation: Array) -> Array:
    """1 from zero on, and else 0. Its slope is a narrow bump, which gives a step its share of a derivative."""
    return (distance >= 0).astype(float)


@is_above.defjvp
def _bump(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    width = _WIDTH * primals[1].clip(1e-6)
    squared = jnp.minimum((primals[0] / width) ** 2, 100.0)
    return is_above(*primals), (3 - squared) * jnp.exp(-squared / 2) / (
        width * (8 * np.pi) ** 0.5
    ) * tangents[0]


class Barrier(Contract):
    """A European option that ends, or begins, when the spot reaches a level. It is watched at `dates`, or else at all times.

    Args:
        strike, level: in the spot's unit.
        is_call: True for a call, False for a put.
        is_up: True if the spot reaches the level by rising, False if by falling.
        knock_in: True if the option then begins, False if it ends.

    Raises:
        ValueError: naming an invalid argument.
    """

    strike: Numeric = _level()
    level: Numeric = parameter(0.0, open=True, ndim=0)
    is_call: bool = static(default=True)
    is_up: bool = static(default=False)
    knock_in: bool = static(default=False)

    def pays(self, drawn: Drawn, rule: Any) -> Array:
        if drawn.dates is None:
            survives = self._at_all_times(drawn)
        else:
            nearest = self._distance(drawn.log_spot(drawn.dates)).min(axis=1)
            survives = 1 - is_above(-nearest, self.smooth_within(drawn.market, drawn.dates))
        paid = gain(drawn.spot(drawn.edges[-1:])[:, 0], self.strike, self.is_call) * drawn.market.discount[-1]
        return paid * (1 - survives if self.knock_in else survives)

    def _distance(self, log_spot: Array) -> Array:
        return (jnp.log(self.level) - log_spot) * (1 if self.is_up else -1)

    def _at_all_times(self, drawn: Drawn) -> Array:
        """The chance that no step's Brownian bridge crosses. A step's jumps come first."""
        distance, jumps = self._distance(drawn.log_spot(drawn.edges)), drawn.steps.jumps
        start = distance[:, :-1] if jumps is None else distance[:, :-1] + (-jumps if self.is_up else jumps)
        start, end, variance = start.clip(0.0), distance[:, 1:].clip(0.0), drawn.steps.variance
        # A bridge that crosses is nearer the level than the others, and the volatility moves with it.
        nearer = drawn.steps.leverage * (start + end) * (1 if self.is_up else -1)
        exponent = 2 * start * end / (variance + nearer.clip(-0.75 * variance, 3 * variance)).clip(1e-20)
        return _product(1 - jnp.exp(-jnp.minimum(exponent, _FAR))) * (distance[:, 0] > 0)

    def levels(self, spot: Array) -> list[Any]:
        return [self.strike, self.level, self.level**2 / jnp.maximum(self.strike, 1e-3 * self.level)]

    def smooth_within(self, market: Market, dates: np.ndarray | None) -> Array:
        deviation, distance = jnp.sqrt(market.variance), jnp.abs(self._distance(market.log_mean[0]))
        if dates is None:
            # Its delta is smooth right up to the level, and noisier than the others'.
            return jnp.minimum(1.5 * deviation[-1], 6 * distance)
        return jnp.minimum(deviation[-1], 3 * distance + deviation[dates[0]])


@jax.custom_jvp
def _product(factors: Array) -> Array:
    """Along each row. A factor that is zero has no slope, which saves JAX's slow rule for that."""
    return jnp.prod(factors, axis=1)


@_product.defjvp
def _product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _product(*primals)
    return value, jnp.sum(value[:, None] / jnp.where(primals[0] > 0, primals[0], 1.0) * tangents[0], axis=1)


class Asian(Contract):
    """An option on the arithmetic mean of the spot at `dates`, or else over all times. It is paid at the maturity.

    Args:
        strike: in the spot's unit.
        is_call: True for a call, False for a put.

    Raises:
        ValueError: naming an invalid argument.
    """

    strike: Numeric = _level()
    is_call: bool = static(default=True)

    def pays(self, drawn: Drawn, rule: Any) -> Array:
        if drawn.dates is None:
            spot = drawn.spot(drawn.edges)
            mean = spot.mean(axis=1, keepdims=True) * len(drawn.edges) - (spot[:, :1] + spot[:, -1:]) / 2
            mean = mean[:, 0] / drawn.edges[-1]
        else:
            mean = drawn.spot(drawn.dates).mean(axis=1)
        return gain(mean, self.strike, self.is_call) * drawn.market.discount[-1]

    def smooth_within(self, market: Market, dates: np.ndarray | None) -> Array:
        return jnp.sqrt(market.variance[-1 if dates is None else dates[-1]] / 3)


class Autocallable(Contract):
    """A note on a notional of one, which needs `dates`.

    It ends at the i-th date, counted from one, if the spot is at or above the trigger, and pays 1 + i·coupon. Otherwise it
    pays 1 at the last date, or the spot's share if that is below the protection.

    Args:
        trigger, protection: as shares of today's spot. For the delta of a note that is struck, keep `spot` and move a
            function of time as the `forward`.
        coupon: for each date.

    Raises:
        ValueError: naming an invalid argument.
    """

    trigger: Numeric = parameter(0.0, 5.0, open="low", ndim=0)
    coupon: Numeric = parameter(-1.0, 1.0, ndim=0)
    protection: Numeric = parameter(0.0, 5.0, ndim=0)
    needs_dates: ClassVar[bool] = True
    is_in_shares: ClassVar[bool] = True

    def pays(self, drawn: Drawn, rule: Any) -> Array:
        dates, market = np.asarray(drawn.dates), drawn.market
        log_share = drawn.log_spot(dates) - market.log_mean[0]
        deviation = jnp.sqrt(jnp.diff(market.variance[dates], prepend=0.0))
        is_called = is_above(log_share - jnp.log(self.trigger), deviation)
        is_alive = jnp.cumprod(1 - is_called, axis=1)
        ends = is_called * jnp.pad(is_alive[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)
        is_safe = is_above(log_share[:, -1] - jnp.log(jnp.maximum(self.protection, 1e-30)), deviation[-1])
        at_end = is_safe + (1 - is_safe) * jnp.exp(log_share[:, -1])
        coupons = (1 + self.coupon * np.arange(1, len(dates) + 1)) * market.discount[dates]
        return dot(ends, coupons) + is_alive[:, -1] * at_end * market.discount[dates[-1]]

    def levels(self, spot: Array) -> list[Any]:
        return [self.trigger * spot, self.protection * spot]

    def smooth_within(self, market: Market, dates: np.ndarray | None) -> Array:
        return jnp.sqrt(market.variance[np.asarray(dates)[0]])


class Cliquet(Contract):
    """The sum of the spot's returns from each of the `dates` to the next, from today on. It is paid at the maturity.

    Args:
        floor, cap: of each return, as decimals such as −0.02 and 0.04.

    Raises:
        ValueError: naming an invalid argument.
    """

    floor: Numeric = parameter(-1.0, ndim=0)
    cap: Numeric = parameter(-1.0, ndim=0)
    needs_dates: ClassVar[bool] = True
    is_in_shares: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced(self) and np.any(np.greater(self.floor, self.cap)):
            raise Refusal(f"floor must not be above cap, got {self.floor} and {self.cap}")

    def pays(self, drawn: Drawn, rule: Any) -> Array:
        returns = jnp.exp(jnp.diff(drawn.log_spot(np.union1d(0, np.asarray(drawn.dates))))) - 1
        return returns.clip(self.floor, self.cap).sum(axis=1) * drawn.market.discount[-1]

    def levels(self, spot: Array) -> list[Any]:
        return [spot]

    def smooth_within(self, market: Market, dates: np.ndarray | None) -> Array:
        return jnp.sqrt(market.variance[-1] / np.size(np.asarray(dates)))
