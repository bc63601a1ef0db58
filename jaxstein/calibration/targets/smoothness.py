"""The penalties that keep a curve, a clock's speeds and jump rates from following noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.calibration.targets.target import Penalty
from jaxstein.model.clock import Clock
from jaxstein.model.intervals import stepped_names
from jaxstein.model.jumps import RATE_OFFSET
from jaxstein.model.padding import PaddedCurve
from jaxstein.model.stein_stein import SteinStein

# Weights of squares: a constant, and a part per year of the interval. Weekends and events may move a short
# interval far, but average out over a long one, where a trend would only make up for wrong dynamics.
_SPEED_WEIGHT, _SPEED_STEP_WEIGHT = (0.1, 20.0), (1.0, 100.0)
_RATE_STEP_WEIGHT = 0.5

# Residuals, and which of them are not padding.
_Terms = tuple[Array, Array]


class Roughness(Penalty):
    def terms(self, model: SteinStein) -> tuple[Array, Array | int]:
        bends = model.curve.roughness()
        return bends, jnp.maximum(model.curve.count - 2, 0) if isinstance(model.curve, PaddedCurve) else len(
            bends
        )


class Unevenness(Penalty):
    """Each speed and rate is drawn to the one before.

    The last interval never ends, so it is drawn to the mean over the later half of the time before it instead.
    Speeds are also drawn to one, which fixes their scale.
    """

    def terms(self, model: SteinStein) -> tuple[Array, Array]:
        terms = [] if model.clock is None else _of_speeds(model.clock)
        if model.jumps is not None and stepped_names(model.jumps):
            steps, is_real = _log_steps(model.jumps, RATE_OFFSET)
            terms.append((_RATE_STEP_WEIGHT**0.5 * steps, is_real))
        residuals, is_real = map(jnp.concatenate, zip(*terms, strict=True))
        return jnp.where(is_real, residuals, 0.0), jnp.sum(is_real)


def _of_speeds(clock: Clock) -> list[_Terms]:
    steps, has_earlier = _log_steps(clock, 0.0)
    is_last = np.arange(len(steps)) == len(steps) - 1
    # The last interval has no length of its own.
    length = jnp.where(is_last, 0.0, jnp.diff(clock.times, prepend=0.0))
    shorter = jnp.minimum(length, jnp.roll(length, 1))
    levels = jnp.log(clock.speeds) * jnp.sqrt(_SPEED_WEIGHT[0] + _SPEED_WEIGHT[1] * length)
    steps *= jnp.sqrt(_SPEED_STEP_WEIGHT[0] + _SPEED_STEP_WEIGHT[1] * shorter)
    return [(levels, (clock.times > 0) & ~(is_last & has_earlier)), (steps, has_earlier)]


def _log_steps(part: Any, offset: float) -> _Terms:
    """Of each stepped field in turn."""
    starts, values = (
        jnp.pad(part.times[:-1], (1, 0)),
        jnp.array([getattr(part, name) for name in stepped_names(part)]),
    )
    end = jnp.where(starts[-1] > 0, starts[-1], 1.0)
    later_half = jnp.diff(jnp.clip(jnp.append(starts, end), end / 2, end)) / (end / 2)
    # A row for each interval, which picks what it is drawn to.
    drawn_to = jnp.vstack([np.eye(len(starts))[np.arange(len(starts) - 1) - 1], later_half])
    steps = jnp.log((values + offset) / (dot(values, drawn_to.T) + offset))
    return steps.ravel(), jnp.tile(starts > 0, len(values))
