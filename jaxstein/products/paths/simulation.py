"""Simulated paths of the spot, its volatility and its spikes' variance."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot, lenient
from jaxstein.base.messages import Refusal, warn
from jaxstein.base.module import Module
from jaxstein.base.ranges import POSITIVE, check_size
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.products.paths.grid import Grid
from jaxstein.products.paths.jump_paths import room_for_jumps
from jaxstein.products.paths.numbers import POINTS, Numbers
from jaxstein.products.paths.scheme import Scheme, gaussian_scheme
from jaxstein.products.paths.spike_paths import without_slopes
from jaxstein.products.paths.steps import draw_steps, summed
from jaxstein.runtime.identity import never_stale

# With fewer steps, the scheme's bias is commonly several percent of an option's price.
_FEW_STEPS = 16


class Paths(Module):
    """Simulated paths, one a row.

    Attributes:
        times: (steps + 1,), equally spaced in calendar time from 0 to the maturity. With `dates`, it is 0, the
            dates and the maturity, and a step below is the time between two of them.
        spot: (paths, steps + 1). With the argument `spot` or a forward curve, the spot. If not, it is the FORWARD
            to the maturity, which equals the spot only then: a barrier on it is wrong unless rates equal dividends.
        volatility: X, in the same shape. With a clock it is times √speed, so that it is per calendar year.
        integrated_variance: ∫X² dt up to each time, in the same shape. Spikes add ∫V.
        shocks: (paths, steps), κ∫X dτ + νΔW over each step, in business time, which `adjusted_curve` takes.
        squared_jumps: Σ J² up to each time, shaped like `spot`, with spikes' falls and an overlay's moves. Or None.
        weight: (paths,), what a path lacks of its derivative in a jump rate. Multiply a payoff by it before differentiating,
            as `monte_carlo` does. It is one, unless rare jumps are drawn more often for a derivative. None without jumps.
        spike_variance: V, shaped like `spot`, per year of business time as `conditional` takes it. None without spikes.
    """

    times: Array
    spot: Array
    volatility: Array
    integrated_variance: Array
    shocks: Array
    squared_jumps: Array | None = None
    weight: Array | None = None
    spike_variance: Array | None = None

    @property
    def quadratic_variation(self) -> Array:
        """∫X² dt + Σ J² up to each time. Over the maturity it is the realised variance."""
        return self.integrated_variance + (0.0 if self.squared_jumps is None else self.squared_jumps)


class Level(NamedTuple):
    forward: Array  # to the maturity, or to each edge
    spot: Array | None

    def along(self, shares: np.ndarray) -> Array:
        """The mean of `Paths.spot` at each edge."""
        forward = jnp.where(self.forward > 0, self.forward, jnp.nan)
        if self.spot is None:
            return jnp.broadcast_to(forward, shares.shape)
        spot = jnp.where(self.spot > 0, self.spot, jnp.nan)
        if forward.ndim:
            return forward.at[0].set(spot)
        return forward * (spot / forward) ** jnp.asarray(1 - shares, float)


@never_stale
def simulate(
    model: SteinStein,
    maturity: Numeric,
    key: Array | int,
    paths: int,
    steps: int = 256,
    forward: Numeric | Callable[[Any], Any] | None = None,
    spot: Numeric | None = None,
    dates: Numeric | None = None,
) -> Paths:
    """Draw paths, all at once. For many paths, a standard error or derivatives, use `monte_carlo`.

    They are spread more evenly than independent paths would be.

    Args:
        model: one parameter set.
        maturity: one positive number, in years.
        key: a JAX random key or a seed.
        paths: how many, at least 2.
        steps: how many equal time steps. They set the accuracy: for a contract's fixings, give `dates`.
        forward: to the maturity. By default it equals `spot`, or else 1. Or a function from times to forwards,
            such as `SavedFit.forward`: then `Paths.spot` is the spot, with that curve as its mean.
        spot: today's. With it, `Paths.spot` starts here and grows at a constant rate towards `forward`. Without
            it, `Paths.spot` is the forward, and starts at `forward`.
        dates: the increasing times, in years, at which a path is seen. Steps are shortened to end on them.

    Returns:
        `Paths`, with a row per path.

    Raises:
        ValueError: naming an invalid argument. Under a trace the paths are NaN instead.
    """
    arguments, grid = checked_arguments(model, maturity, key, paths, steps, forward, spot, dates)
    return draw_all(*arguments, paths, grid)


def checked_arguments(
    model: SteinStein,
    maturity: Numeric,
    key: Array | int,
    paths: int,
    steps: int,
    forward: Any,
    spot: Numeric,
    dates: Numeric,
) -> tuple[tuple[SteinStein, Array, Level, Array, int], Grid]:
    check_model(model)
    check_size("paths", paths, 2)
    check_size("steps", steps, 1)
    spot = None if spot is None else POSITIVE.checked("spot", spot)
    if forward is None:
        forward = 1.0 if spot is None else spot
    if np.ndim(maturity := POSITIVE.checked("maturity", maturity)) or np.ndim(forward) or np.ndim(spot):
        raise Refusal("maturity, forward and spot must be single numbers: use jax.vmap for several")
    grid = Grid.of(steps, dates, maturity)
    if grid.steps < _FEW_STEPS:
        warn(
            f"{steps} time steps may bias a price by several percent: keep steps high, and give the fixings as dates"
        )
    if callable(forward):
        times = maturity * grid.shares
        if np.shape(forward := forward(times)) != times.shape:
            raise Refusal(f"forward must give a forward for each time, got the shape {np.shape(forward)}")
    forward = POSITIVE.checked("forward", forward)
    if isinstance(key, bool) or not isinstance(key, int | np.integer | np.ndarray | jax.Array):
        raise Refusal(f"key must be a JAX random key or a whole number, got {key!r}")
    key = jax.random.key(key) if isinstance(key, int | np.integer) else key
    return (
        *without_slopes(model, maturity),
        Level(forward, spot),
        key,
        room_for_jumps(model, maturity),
    ), grid


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
@lenient
def draw_all(
    model: SteinStein, maturity: Array, level: Level, key: Array, room: int, paths: int, grid: Grid
) -> Paths:
    return draw_paths(
        model, gaussian_scheme(model, maturity, grid), level, key, room, grid, jnp.arange(paths)
    )


def draw_paths(
    model: SteinStein, scheme: Scheme, level: Level, key: Array, room: int, grid: Grid, numbers: Array
) -> Paths:
    drawn, dates = draw_steps(model, scheme, Numbers(key, numbers), room, grid), grid.dates
    model = model.beneath_overlay()
    shocks = model.kappa * scheme.lengths * drawn.average + model.nu * drawn.dw
    residual = scheme.point_deviation[dates] * Numbers(key, numbers).normals(POINTS, grid.steps + 1)[:, dates]
    volatility = scheme.curve[dates] + dot(shocks, scheme.to_points[dates].T) + residual
    if model.clock is not None:
        volatility *= jnp.sqrt(model.clock.speed(scheme.times[dates]))
    return Paths(
        times=scheme.times[dates],
        spot=level.along(grid.shares)[dates] * jnp.exp(summed(drawn.returns, dates)),
        volatility=volatility,
        integrated_variance=summed(drawn.variance, dates),
        shocks=grid.between_dates(shocks),
        squared_jumps=None if drawn.squared_jumps is None else summed(drawn.squared_jumps, dates),
        weight=drawn.weight,
        spike_variance=None if drawn.spike_variance is None else drawn.spike_variance[:, dates],
    )
