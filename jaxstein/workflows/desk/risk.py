"""The risk of a book of options under a saved fit."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.base.messages import Refusal
from jaxstein.base.module import with_fields
from jaxstein.calibration.overlay.hedge import prices_at_levels
from jaxstein.calibration.overlay.spreads import black
from jaxstein.calibration.quote_risk import through_the_fit
from jaxstein.engine.contracts import contracts
from jaxstein.engine.pricer import Pricer
from jaxstein.market.cells.text import Note
from jaxstein.model.rolling import roll
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.european import implied_vol, price
from jaxstein.products.greeks import greeks
from jaxstein.products.hedge import minimum_variance_delta
from jaxstein.store.carry import Carry
from jaxstein.store.formats import FORMAT, Record
from jaxstein.store.losses import load_loss
from jaxstein.store.saved import SavedFit, elapsed, years_between
from jaxstein.workflows.desk.exercise import Exercise, terms_of
from jaxstein.workflows.desk.prices import pricer_of
from jaxstein.workflows.desk.wings import total_variance

TOTALS = "price", "delta", "gamma", "vega", "decay"
_NO_DEVIATION = 1e-12
# In years. A shorter chain does not tell jumps from a moving volatility, on which the minimum-variance delta rests.
_SHORT_CHAIN = 0.25


class Scenarios(NamedTuple):
    spot: Sequence[float] = (-0.2, -0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1, 0.2)  # as shares
    vol: Sequence[float] = (-0.05, 0.0, 0.05)  # added to every option's implied volatility
    days: Sequence[float] = (0.0, 1.0, 7.0)


class Book(NamedTuple):
    strike: np.ndarray
    maturity: np.ndarray
    forward: np.ndarray
    discount: np.ndarray
    is_call: np.ndarray
    quantity: np.ndarray
    exercise: Exercise | None

    @staticmethod
    def of(options: pd.DataFrame, exercise: Exercise | None) -> "Book":
        if "start" in options:
            raise Refusal(
                "a book cannot hold forward starts, which have no Greeks: differentiate forward_start_price in Python"
            )
        return Book(*terms_of(options), options.quantity.to_numpy(float), exercise)  # type: ignore[call-arg]

    @property
    def terms(self) -> tuple[Any, Any, Any, Any, Any]:
        return self[:5]

    def with_premia(self, european: Any) -> Any:
        return self.exercise.prices(european, *self.terms) if self.exercise else european

    def later(self, time: float) -> "Book":
        """An option that has expired by then pays its intrinsic value."""
        return self._replace(
            maturity=np.maximum(self.maturity - time, 0.0),
            exercise=self.exercise and self.exercise.later(time),
        )

    def total(self, values: Any, what: str = "price") -> Any:
        """Over the last axis. It names a contract that has no value."""
        values = np.asarray(values)
        if (faulty := ~np.isfinite(values).reshape(-1, len(self.strike)).all(axis=0)).any():
            first, more = faulty.argmax(), f", nor have {faulty.sum() - 1} more" * int(faulty.sum() > 1)
            kind = "call" if self.is_call[first] else "put"
            raise Refusal(
                f"contract {first + 1}, the {kind} at {self.strike[first]:g} of maturity {self.maturity[first]:.4g}, "
                f"has no {what}{more}"
            )
        return values @ self.quantity

    def value(self, model: SteinStein, pricer: Pricer) -> float:
        return float(self.total(self.with_premia(price(model, *self.terms, *pricer))))


def book_risk(
    fitted: SavedFit,
    today: SavedFit,
    path: Path,
    book: Book,
    pricer: Pricer,
    scenarios: Scenarios,
    growth: np.ndarray | None,
    note: Note,
) -> Record:
    """`today` is `fitted`, perhaps rolled. `growth` is each forward's slope in the spot."""
    found = jax.device_get(greeks(today.model, *book.terms, *pricer))
    excess = _excess_of_hedge(today.model, book, pricer, found.delta, note)
    blacks = _blacks_delta(today.model, book, pricer, found.delta) - found.delta
    found, in_european = book.exercise.greeks(found, *book.terms) if book.exercise else (found, 1.0)
    totals: Record = {name: float(book.total(getattr(found, name), name)) for name in TOTALS}
    hedge = None if excess is None else found.delta + in_european * excess
    for name, values, unit in (
        ("spot_delta", found.delta, growth),
        ("black_delta", found.delta + in_european * blacks, 1.0),
        ("black_spot_delta", found.delta + in_european * blacks, growth),
        ("minimum_variance_delta", hedge, 1.0),
        ("minimum_variance_spot_delta", hedge, growth),
    ):
        totals[name] = None if values is None or unit is None else float(book.total(values * unit, name))
    slopes = jax.tree.map(lambda leaf: np.tensordot(book.quantity, leaf, 1), found.model)
    if (overlay := today.model.overlay) is not None:
        in_laws = _slopes_in_laws(today.model, book._replace(quantity=book.quantity * in_european), pricer)
        slopes = with_fields(
            slopes, overlay=with_fields(jax.tree.map(np.zeros_like, overlay), probabilities=in_laws)
        )
    return {
        "format": FORMAT,
        "quote_date": today.quote_date,
        "contracts": len(book.strike),
        **totals,
        "hedge_with": _best_hedge(fitted, totals),
        "vega_by_expiry": _vega_by_expiry(fitted, elapsed(today), path, slopes, note),
        "scenarios": _grid(today.model, book, pricer, scenarios, totals["price"]),
    }


def _blacks_delta(model: SteinStein, book: Book, pricer: Pricer, delta: Any) -> np.ndarray:
    """With each option's implied volatility fixed. One that has none keeps the model's delta."""
    deviation = np.asarray(implied_vol(model, *book.terms[:3], *pricer)) * np.sqrt(book.maturity)
    distance = np.log(book.forward / book.strike.clip(1e-300)) / deviation + deviation / 2
    chance = np.vectorize(NormalDist().cdf, [float])(distance)
    return np.where(deviation > 0, book.discount * (chance - ~book.is_call), delta)


def _best_hedge(fit: SavedFit, totals: Record) -> str:
    reach = max((row["maturity"] for row in fit.record.get("maturities", [])), default=np.inf)
    name = "black" if reach < _SHORT_CHAIN or totals["minimum_variance_delta"] is None else "minimum_variance"
    return f"{name}_delta" if totals["spot_delta"] is None else f"{name}_spot_delta"


def _excess_of_hedge(
    model: SteinStein, book: Book, pricer: Pricer, delta: Any, note: Note
) -> np.ndarray | None:
    """The minimum-variance delta less the plain one."""
    try:
        return np.asarray(minimum_variance_delta(model, *book.terms, *pricer)) - delta
    except Refusal as error:
        note(f"warning: there is no minimum-variance delta: {error}")
        return None


def _slopes_in_laws(model: SteinStein, book: Book, pricer: Pricer) -> np.ndarray:
    """Of the book's value, in the probabilities of the overlay."""
    overlay = model.overlay
    assert overlay is not None
    times = np.append(0.0, overlay.expiries)
    shares = np.array([np.interp(book.maturity, times, own) for own in np.eye(len(times))[1:]])
    return shares * book.quantity @ prices_at_levels(model, contracts(*book.terms), pricer)


def _vega_by_expiry(
    fitted: SavedFit, time: float, path: Path, slopes: SteinStein, note: Note
) -> list[Record] | None:
    """The change in the book's value, for a unit rise in all the quotes of an expiry and a new fit."""
    loss = load_loss(fitted.record, path)
    if loss is None or not fitted.record["converged"]:
        cause = (
            "what it minimised was not saved with it, so fit it again with --out"
            if loss is None
            else "it has not converged"
        )
        note(f"warning: there is no vega through the fit: {cause}")
        return None
    if time:
        pull_back = jax.jit(lambda model, slopes: jax.vjp(lambda model: roll(model, time), model)[1](slopes))
        [slopes] = pull_back(fitted.model, slopes)
    settings = dataclasses.replace(loss.settings, **pricer_of(fitted)._asdict())
    risk = through_the_fit(slopes, fitted.model, loss.surface, settings, loss.targets, loss.value)
    rows = fitted.record["maturities"]
    nearest = np.abs(loss.surface.maturity[:, None] - [row["maturity"] for row in rows]).argmin(axis=1)
    return [
        {"maturity": row["maturity"], "expiry": row["expiry"], "vega": vega}
        for row, vega in zip(rows, np.bincount(nearest, risk, len(rows)).tolist(), strict=True)
    ]


def _grid(model: SteinStein, book: Book, pricer: Pricer, scenarios: Scenarios, value: float) -> list[Record]:
    found, factors = [], 1 + np.array(scenarios.spot)[:, None]
    for days in scenarios.days:
        later, rolled = book.later(days / DAYS_A_YEAR), roll(model, days / DAYS_A_YEAR)
        strike, maturity, forward = later.strike, later.maturity, later.forward * factors
        prices = np.asarray(price(rolled, strike, maturity, forward, later.discount, later.is_call, *pricer))
        # An option that has expired, or is struck at zero, has no time value.
        is_live = (maturity > 0) & (strike > 0)
        moneyness, time = np.where(is_live, strike / forward, 1.0), np.where(is_live, maturity, 1.0)
        deviation = np.sqrt(total_variance(rolled, np.log(moneyness), time, pricer)[0])
        before = black(moneyness, deviation.clip(_NO_DEVIATION))
        for shift in scenarios.vol:
            gain = black(moneyness, (deviation + shift * np.sqrt(time)).clip(_NO_DEVIATION)) - before
            shifted = prices + is_live * later.discount * forward * gain
            totals = book.total(later._replace(forward=forward).with_premia(shifted)).tolist()
            found += [
                {"spot": spot, "vol": shift, "days": days, "price": total, "change": total - value}
                for spot, total in zip(scenarios.spot, totals, strict=True)
            ]
    return found


def explain(today: SavedFit, later: SavedFit, book: Book, pricer: Pricer, note: Note) -> Record:
    """The change in the book's value, in steps that each keep the earlier ones. The rest is from rates and dividends."""
    if not (today.quote_date and later.quote_date):
        raise Refusal("--explain needs two fits that have quote dates")
    before, after = Carry.of(today.record), Carry.of(later.record)
    if before is None or after is None:
        raise Refusal("--explain needs two fits with forwards, not models alone")
    if (time := years_between(today, later)) < 0:
        raise Refusal(f"--explain needs a later fit, but {later.quote_date} is before {today.quote_date}")
    rolled = today.on(time)
    aged, drifted = book.later(time), Carry.of(rolled.record)
    assert drifted is not None
    if expired := np.sum(aged.maturity == 0):
        note(
            f"warning: {expired} contracts expire by {later.quote_date}, and are valued as if they paid at that day's spot"
        )

    aged = aged._replace(
        discount=book.discount * drifted.discount(aged.maturity) / before.discount(book.maturity)
    )
    first = after.maturities[0]
    moved = aged._replace(forward=book.forward * after.forward(first) / drifted.forward(first))
    final = aged._replace(
        forward=book.forward * after.forward(aged.maturity) / before.forward(book.maturity),
        discount=book.discount * after.discount(aged.maturity) / before.discount(book.maturity),
    )
    steps = (book, today), (aged, rolled), (moved, rolled), (moved, later), (final, later)
    values = [terms.value(fit.model, pricer) for terms, fit in steps]
    parts = dict(zip(("time", "spot", "refit", "rest"), np.diff(values).tolist(), strict=True))
    return {"quote_date": later.quote_date, "price": values[-1], "change": values[-1] - values[0], **parts}
