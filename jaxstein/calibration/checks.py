"""What a finished fit says of its targets and its tails, and what a user should be warned of."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxstein.base.arrays import is_traced
from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.base.messages import warn
from jaxstein.base.module import with_fields
from jaxstein.calibration.calendar import FALLING_VARIANCE, Fall, largest_fall
from jaxstein.calibration.fit import Fit
from jaxstein.calibration.parameters import parameters
from jaxstein.calibration.settings import FitSettings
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


def most_unseen(model: SteinStein, surface: Surface, targets: Sequence[Any] = ()) -> list[float] | None:
    """The maturity at which most of the variance comes from beyond the quotes, and that share, if it is large.

    A variance swap among the targets sees all of the variance up to its maturity.
    """
    if model.jumps is None:
        return None
    maturity, strike, forward, vol = surface.live_quotes()
    maturities, places = np.unique(maturity, return_inverse=True)
    lowest, level = np.ones(len(maturities)), np.bincount(places, vol**2) / np.bincount(places)
    np.minimum.at(lowest, places, strike / forward)
    for tails in (each for each in targets if isinstance(each, Tails) and len(each.strike)):
        tails = jax.device_get(tails)
        depths = np.where(maturities[:, None] == tails.maturity, tails.strike / tails.forward, 1.0)
        lowest = np.minimum(lowest, depths.min(axis=1))
    unseen = np.asarray(evaluate(_UNSEEN, model, contracts(lowest.clip(max=0.99), maturities, 1.0), Pricer()))
    quoted = max((np.max(each.maturity) for each in targets if hasattr(each, "variance")), default=0.0)
    shares = np.where(maturities > quoted, unseen / (unseen + level), 0.0)
    return [float(maturities[shares.argmax()]), float(shares.max())] if shares.max() > _MUCH_UNSEEN else None


def _unseen(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    return Valued(jnp.full_like(row.strike, unseen_variance(model, row.maturity, -row.log_strike[0])), None)


_UNSEEN = Product(_unseen, None, width=1)


def tail_warnings(found: Sequence[Sequence[float] | None]) -> list[str]:
    """From each fit's `most_unseen`."""
    if not (large := [each for each in found if each]):
        return []
    maturity, share = max(large, key=lambda each: each[1])
    return [
        (f"in {len(large)} fits, up to " if len(found) > 1 else "")
        + f"{share:.0%} of the variance over {maturity * DAYS_A_YEAR:.0f} days comes from jumps beyond the lowest "
        "strike, so do not trust variance swaps, the VIX or far puts. "
        "--preset close, or the far quotes in targets=[quotes.tails()], hold the tails down"
    ]


def bound_warnings(fits: Sequence[tuple[dict[str, Any], Sequence[str]]], falls: Sequence[Any]) -> list[str]:
    """From each fit's parameters, the names of those on a bound, and its `largest_fall`, which is then the cause.

    A changing rate is usually zero at times.
    """
    fits = [fit for fit, fall in zip(fits, falls, strict=True) if not fall]
    found = [Fall(*fall) for fall in falls if fall]
    causes = (
        [
            (f"in {len(found)} fits, at worst, " if len(falls) > 1 else "")
            + FALLING_VARIANCE.format(max(found))
        ]
        if found
        else []
    )

    def is_idle_at_times(name: str, values: Any) -> bool:
        return name.endswith("_rate") and np.ndim(values) > 0 and np.max(values) < HIGHEST_RATE

    counts = collections.Counter(
        name for model, names in fits for name in names if not is_idle_at_times(name, model.get(name))
    )
    return causes + [
        f"{name} is at a bound" + (f" in {count} fits" if len(falls) > 1 else "")
        for name, count in counts.items()
    ]


def warn_of(fits: Sequence[tuple[Fit, Surface]]) -> None:
    """As the command does, for concrete fits."""
    fits = [(fit, surface) for fit, surface in fits if math.isfinite(fit.loss)]
    falls = [largest_fall(surface) for _, surface in fits]
    on_bounds = [
        (
            parameters(fit.model),
            [
                name
                for name, flags in parameters(fit.at_bound).items()
                if any(map(np.any, jax.tree.leaves(flags)))
            ],
        )
        for fit, _ in fits
    ]
    for message in bound_warnings(on_bounds, falls) + tail_warnings(
        [most_unseen(fit.model, surface, fit.targets or ()) for fit, surface in fits]
    ):
        warn(message)
