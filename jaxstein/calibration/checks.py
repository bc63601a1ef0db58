"""What a finished fit says of its targets and its tails, and what a user should be warned of."""

import collections
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxstein.base.arrays import is_traced
from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.base.messages import warn
from jaxstein.base.module import with_fields
from jaxstein.calibration.calendar import FALLING_VARIANCE, Fall, largest_falls
from jaxstein.calibration.fit import Fit
from jaxstein.calibration.parameters import parameters
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.stack import Stack
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.tails import Tails, unseen_variance
from jaxstein.calibration.training import vol_errors
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import evaluate
from jaxstein.engine.pricer import Pricer
from jaxstein.engine.product import Product, Valued
from jaxstein.model.jumps import HIGHEST_RATE
from jaxstein.model.stein_stein import SteinStein

# With more of a variance swap unseen, its volatility is about a sixth above the strip's.
_MUCH_UNSEEN = 0.25


def with_reports(fit: Fit, surface: Surface, targets: Sequence[Any], settings: FitSettings) -> Fit:
    """With its settings, its surface if that is concrete, and the errors of its targets."""
    pricer, settings = settings.pricer, dataclasses.replace(settings, optimizer=None)
    fit = with_fields(fit, settings=settings, surface=None if is_traced((surface, targets)) else surface)
    if not targets or not (is_traced(fit) or math.isfinite(fit.loss)):
        return fit
    errors = [
        _outside(each, fit.model, pricer) if isinstance(each, Tails) else each.errors(fit.model, pricer)
        for each in targets
    ]
    return with_fields(fit, targets=tuple(targets), target_errors=tuple(errors))


def _outside(tails: Tails, model: SteinStein, pricer: Pricer) -> Any:
    """How far the model's volatility is above each wing's ask, or below its bid."""
    if len(tails.strike) == 0:
        return np.zeros(0)
    above = vol_errors(model, Surface(tails.maturity, tails.strike, tails.forward, tails.ask_vol), *pricer)
    xp = jnp if is_traced(above) else np
    return xp.asarray(above) - xp.clip(xp.asarray(above), tails.bid_vol - tails.ask_vol, 0.0)


class Checks(NamedTuple):
    """Of one fit."""

    pricing_error: float = math.nan
    fall: Fall | None = None  # the largest in its quotes' total variance
    unseen: list[float] | None = None  # as `most_unseen` gives it


@dataclasses.dataclass
class Findings:
    """The `Checks` of many fits, by their positions."""

    pricing_errors: dict[int, float] = dataclasses.field(default_factory=dict)
    falls: dict[int, Fall] = dataclasses.field(default_factory=dict)
    unseen: dict[int, list[float]] = dataclasses.field(default_factory=dict)

    def of(self, position: int) -> Checks:
        return Checks(self.pricing_errors[position], self.falls.get(position), self.unseen.get(position))


def most_unseen(stack: Stack, unseen: np.ndarray, targets: Sequence[Sequence[Any]]) -> dict[int, list[float]]:
    """By the surface: the maturity at which most of the variance comes from beyond the quotes, and that share, if it is large.

    It takes each smile's unseen variance, and each surface's targets, or one list for all. A variance swap among those sees
    all of the variance up to its maturity.
    """
    if not np.any(unseen > 0):
        return {}
    quoted = [
        max((np.max(each.maturity) for each in own if hasattr(each, "variance")), default=0.0)
        for own in targets
    ]
    level = stack.over_smiles(np.add, stack.implied_vol**2) / np.diff(stack.first_quotes)
    owners = stack.owners
    shares = np.where(
        stack.maturity > np.broadcast_to(quoted, stack.size)[owners], unseen / (unseen + level), 0.0
    )
    large = np.flatnonzero(shares > _MUCH_UNSEEN)
    return {
        int(owners[i]): [float(stack.maturity[i]), float(shares[i])] for i in large[shares[large].argsort()]
    }


def checks_of(model: SteinStein, surface: Surface, targets: Sequence[Any], pricing_error: float) -> Checks:
    """For a fit that no batch has just made."""
    stack = Stack.of_one(surface)
    fall = largest_falls(stack, stack.at_the_money()[0]).get(0)
    if not model.has_jumps:
        return Checks(pricing_error, fall)
    lowest = np.exp(stack.log_strike[stack.first_quotes[:-1]])
    for tails in jax.device_get([each for each in targets if isinstance(each, Tails)]):
        depths = np.where(stack.maturity[:, None] == tails.maturity, tails.strike / tails.forward, 1.0)
        lowest = np.minimum(lowest, depths.min(axis=1, initial=1.0))
    unseen = np.asarray(
        evaluate(_UNSEEN, model, contracts(lowest.clip(max=0.99), stack.maturity, 1.0), Pricer())
    )
    return Checks(pricing_error, fall, most_unseen(stack, unseen, [targets]).get(0))


def _unseen(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    return Valued(jnp.full_like(row.strike, unseen_variance(model, row.maturity, -row.log_strike[0])), None)


_UNSEEN = Product(_unseen, None, width=1)


def tail_warnings(large: Sequence[Sequence[float]], fits: int) -> list[str]:
    """From what `most_unseen` has found among so many fits."""
    if not large:
        return []
    maturity, share = max(large, key=lambda each: each[1])
    return [
        (f"in {len(large)} fits, up to " if fits > 1 else "")
        + f"{share:.0%} of the variance over {maturity * DAYS_A_YEAR:.0f} days comes from jumps beyond the lowest "
        "strike, so do not trust variance swaps, the VIX or far puts. "
        "--preset close, or the far quotes in targets=[quotes.tails()], hold the tails down"
    ]


def bound_warnings(counts: Mapping[str, int], falls: Sequence[Fall], fits: int) -> list[str]:
    """Among so many fits. Where the quotes' variance falls, that is the cause, and such fits are not in the counts."""
    causes = (
        [(f"in {len(falls)} fits, at worst, " if fits > 1 else "") + FALLING_VARIANCE.format(max(falls))]
        if falls
        else []
    )
    return causes + [
        f"{name} is at a bound" + (f" in {count} fits" if fits > 1 else "")
        for name, count in counts.items()
        if count
    ]


def is_idle_at_times(name: str, values: Any) -> Any:
    """A changing rate is usually zero at times, which is no cause to warn. Its values are on a last axis."""
    return name.endswith("rate") and np.max(values, axis=-1) < HIGHEST_RATE


def warn_of(parts: Sequence[tuple[np.ndarray, Fit]], findings: Sequence[Findings]) -> None:
    """As the command does, for stacked fits with their positions."""
    falls = {position: fall for each in findings for position, fall in each.falls.items()}
    counts, fits = collections.Counter[str](), 0
    for positions, fit in parts:
        fits += np.isfinite(fit.loss).sum()
        counted, values = np.isfinite(fit.loss) & ~np.isin(positions, list(falls)), parameters(fit.model)
        for name, flags in parameters(fit.at_bound).items():
            is_bound = np.any(
                [each.reshape(len(positions), -1).any(1) for each in jax.tree.leaves(flags)], axis=0
            )
            is_idle = getattr(flags, "ndim", 0) > 1 and is_idle_at_times(name, values[name])
            counts[name] += int(np.sum(counted & is_bound & np.logical_not(is_idle)))
    unseen = [found for each in findings for found in each.unseen.values()]
    for message in bound_warnings(counts, list(falls.values()), fits) + tail_warnings(unseen, fits):
        warn(message)
