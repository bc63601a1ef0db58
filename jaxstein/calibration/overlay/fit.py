"""Choosing how much of the clock to keep, and which quotes the linear program needs."""

import bisect
import functools
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxstein.base.arrays import is_traced
from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.base.messages import Refusal, warn
from jaxstein.base.module import with_fields
from jaxstein.base.ranges import Range
from jaxstein.calibration.checks import with_reports
from jaxstein.calibration.fit import Fit
from jaxstein.calibration.overlay.between import quotes_between
from jaxstein.calibration.overlay.linear_program import Grid, solve, solve_in_windows
from jaxstein.calibration.overlay.spreads import Spreads, thinned
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.calibration.targets.tails import Tails
from jaxstein.calibration.training import vol_errors
from jaxstein.calibration.units import check_units
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.pricer import DEFAULT_QUADRATURE, Pricer
from jaxstein.model.clock import Clock
from jaxstein.model.overlay import Overlay
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.products.european import price
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method

Fitted = TypeVar("Fitted", SteinStein, Fit)

KEEP = Range(0.0, 1.0, open="low")
USUAL_TOLERANCE, _TOLERANCE = 0.001, Range(0.0, 0.1, open="low")
# The shares of the clock that are tried.
_KEEPS = 0.95, 0.9, 0.85, 0.8, 0.75, 0.7, 0.6, 0.5
# One fits if this share of the quotes is inside. If none does, it may be the second below what the last reaches.
_ENOUGH, _NEARLY = 0.98, 0.01
# The program begins with all of a small surface, else with so many quotes of each expiry. It takes so many wings.
_SMALL, _FIRST_QUOTES, _WINGS = 600, 24, 8
# It is then run up to so many times more, with the quotes that it has missed.
_ROUNDS = 3
# Against a quote's. A wing is only a ceiling.
_WING_WEIGHT, _CONTRADICTED_WEIGHT = 0.1, 0.1
_NAMED = 5


def fit_overlay(
    model: Fitted,
    surface: Surface | Any,
    keep: float | None = None,
    *,
    tolerance: float = USUAL_TOLERANCE,
    tails: Tails | None = None,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Fitted:
    """Take a fitted model inside bid and ask, without arbitrage and keeping as much of its dynamics as fits. It cannot be traced.

    Args:
        model: a `Fit` of the same quotes, or its model. An overlay that it has is replaced.
        surface: a `Surface` with its `bid_vol` and `ask_vol`, as `Quotes.surface()` has them, or the `Quotes` themselves.
        keep: the share of the clock that the dynamics keep. By default the most, from 0.95 down to 0.5, that still fits.
        tolerance: in volatility, on each side of a quote that has no spread.
        tails: wings whose asks the overlay should not pass. `Quotes` bring their own.
        method, quadrature: as for `price`.

    Returns:
        The model with an `Overlay`; or the fit with that model and its errors, for `save_fit` and `quote_risk`.
        Quotes that contradict each other are named through the logger.

    Raises:
        ValueError: naming an invalid argument.
    """
    if not isinstance(surface, Surface) and hasattr(surface, "tails"):
        surface, tails = surface.surface(), tails or surface.tails()
    overlaid: Any = fit_with_overlay if isinstance(model, Fit) else _model_with_overlay
    found, notes = overlaid(model, surface, keep, tolerance, tails, Pricer(method, quadrature))
    for note in notes:
        warn(note)
    return found


def fit_with_overlay(
    fit: Fit, surface: Surface, keep: float | None, tolerance: float, tails: Tails | None, pricer: Pricer
) -> tuple[Fit, list[str]]:
    """Also what to warn of. The loss, the status and the standard errors stay those of the dynamics."""
    model, notes = _model_with_overlay(fit.model, surface, keep, tolerance, tails, pricer)
    errors = np.asarray(vol_errors(model, surface, *pricer))[
        np.broadcast_to(surface.weight, surface.shape) > 0
    ]
    fit = with_fields(fit, model=model, rmse=np.sqrt(np.mean(errors**2)), max_error=np.max(np.abs(errors)))
    notes += [
        f"the errors of the {target.title} are those without the overlay, with which they have no price"
        for target in fit.targets or ()
        if getattr(target, "is_on_vix", False)
    ]
    return with_reports(fit, surface, fit.targets or (), fit.settings or FitSettings()), notes


def _model_with_overlay(
    model: SteinStein,
    surface: Surface,
    keep: float | None,
    tolerance: float,
    tails: Tails | None,
    pricer: Pricer,
) -> tuple[SteinStein, list[str]]:
    check_model(model)
    check_surface(surface)
    if is_traced((model, surface, keep)):
        raise Refusal("fit_overlay needs concrete values: call it outside jit, vmap and grad")
    if not isinstance(tails, Tails | None):
        raise Refusal(f"tails must be a jaxstein.Tails, got {tails!r}")
    check_units(surface)
    quotes = Spreads.of(surface, float(_TOLERANCE.checked("tolerance, a decimal volatility,", tolerance)))
    contradicted = quotes.contradicted()
    problem = _Problem.of(with_fields(model, overlay=None), quotes, contradicted, tails or Tails(), pricer)
    chosen = problem.best_keep() if keep is None else problem.first_try(float(KEEP.checked("keep", keep)))
    chosen = problem.refined(chosen)
    overlay = problem.filled_in(chosen)
    return model.replace(overlay=overlay), _named(quotes.take(contradicted))


def _named(quotes: Spreads) -> list[str]:
    if len(quotes.strike) == 0:
        return []
    named = [
        f"{strike:.6g} at {days:.0f} days"
        for strike, days in zip(quotes.strike * quotes.forward, DAYS_A_YEAR * quotes.maturity, strict=True)
    ]
    more = f", and {len(named) - _NAMED} more" if len(named) > _NAMED else ""
    strikes = ", ".join(named[:_NAMED]) + more
    return [
        f"no model can be inside every spread: other quotes' asks contradict the bids of the strikes {strikes}"
    ]


class _Try(NamedTuple):
    keep: float
    prices: np.ndarray  # of every quote, with the forward at each level
    used: np.ndarray
    probabilities: np.ndarray
    misses: np.ndarray  # in half-spreads


class _Problem(NamedTuple):
    model: SteinStein
    pricer: Pricer
    grid: Grid
    quotes: Spreads  # and then the wings
    counts: np.ndarray  # which of them decide what fits
    first: np.ndarray
    quote_count: int

    @staticmethod
    def of(
        model: SteinStein, quotes: Spreads, contradicted: np.ndarray, tails: Tails, pricer: Pricer
    ) -> "_Problem":
        grid, wings = Grid.of(quotes), Spreads.of_wings(tails, _WING_WEIGHT)
        wings = wings.take(np.isin(wings.maturity, grid.expiries))
        wings = wings.take(thinned(wings.maturity, _WINGS))
        quotes = quotes._replace(weight=quotes.weight * np.where(contradicted, _CONTRADICTED_WEIGHT, 1.0))
        is_wing = np.ones(len(wings.strike), bool)
        first = np.append(thinned(quotes.maturity, _FIRST_QUOTES) | (len(quotes.strike) <= _SMALL), is_wing)
        return _Problem(
            model,
            pricer,
            grid,
            Spreads(*map(np.append, quotes, wings)),
            np.append(~contradicted, ~is_wing),
            first,
            len(quotes.strike),
        )

    def _prices(self, quotes: Spreads, keep: float) -> np.ndarray:
        clock = self.model.clock or Clock([1.0], [1.0])
        slower = self.model.replace(clock=clock.replace(speeds=keep * clock.speeds))
        terms = (
            quotes.strike[:, None],
            quotes.maturity[:, None],
            self.grid.levels,
            1.0,
            quotes.strike[:, None] >= 1,
        )
        if np.isnan(prices := np.asarray(price(slower, *terms, *self.pricer), float)).any():
            raise Refusal("the model gives NaN on these quotes")
        return prices

    def first_try(self, keep: float) -> _Try:
        return self._solved(keep, self._prices(self.quotes, keep), self.first, self.quotes.weight)

    def filled_in(self, found: _Try) -> Overlay:
        def errors_on(surface: Surface) -> np.ndarray:
            return np.asarray(vol_errors(self.model, surface, *self.pricer), float)

        between = quotes_between(self.quotes.take(np.arange(len(self.counts)) < self.quote_count), errors_on)
        grid = self.grid.with_times(between.maturity)
        laws = solve(grid, between, self._prices(between, found.keep), known=found.probabilities)
        return Overlay(found.keep, grid.expiries, grid.levels, laws)

    def _solved(self, keep: float, prices: np.ndarray, used: np.ndarray, weight: np.ndarray) -> _Try:
        quotes = self.quotes._replace(weight=weight)
        probabilities = solve_in_windows(self.grid, quotes.take(used), prices[used])
        mixed = np.sum(prices * probabilities[np.searchsorted(self.grid.expiries, quotes.maturity)], axis=1)
        misses = (
            2 * np.abs(mixed - mixed.clip(quotes.bid, quotes.ask)) / (quotes.ask - quotes.bid).clip(1e-14)
        )
        return _Try(keep, prices, used, probabilities, misses)

    def refined(self, found: _Try, rounds: int = _ROUNDS) -> _Try:
        """A quote that was missed although it was used then counts less, so that it does not take its neighbours out too."""
        best = found
        for _ in range(rounds):
            if not found.misses.any():
                break
            weight = self.quotes.weight / (1 + 4 * found.misses * (found.used & self.counts)).clip(max=10)
            found = self._solved(found.keep, found.prices, found.used | (found.misses > 0), weight)
            best = min(found, best, key=lambda each: np.count_nonzero(each.misses))
            if best is not found and self.first.all():
                break
        return best

    def best_keep(self) -> _Try:
        """By bisection, on the first quotes alone."""

        def share(found: _Try) -> float:
            return 1 - np.count_nonzero(found.misses[self.counts & self.first]) / max(
                np.sum(self.counts & self.first), 1
            )

        @functools.cache
        def tried(keep: float) -> _Try:
            found = self.first_try(keep)
            is_close = self.first.all() and _ENOUGH - _NEARLY < share(found) < _ENOUGH
            return self.refined(found, rounds=1) if is_close else found

        def first_with(wanted: float) -> _Try:
            return tried(
                _KEEPS[bisect.bisect_left(_KEEPS[:-1], True, key=lambda keep: share(tried(keep)) >= wanted)]
            )

        found = first_with(_ENOUGH)
        return found if share(found) >= _ENOUGH else first_with(share(found) - _NEARLY)
