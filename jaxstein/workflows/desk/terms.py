"""Each contract's maturity, forward and discount factor: from what the user gave, and else from the fit."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.engine.contracts import HIGHEST_RATIO
from jaxstein.market.cells.text import Note
from jaxstein.market.dividends import read_dividends
from jaxstein.market.finance.cash import of_underlying
from jaxstein.market.part import are_other_names
from jaxstein.market.settings import ReadSettings
from jaxstein.products.dividends import Dividends, present_value
from jaxstein.products.forwards import RATES, forward_and_discount
from jaxstein.store.carry import SLACK, Carry
from jaxstein.store.formats import iso_date
from jaxstein.store.saved import SavedFit, years_to
from jaxstein.workflows.desk.exercise import Exercise, rate_of, with_payout

_RANGES = {
    "maturity": NON_NEGATIVE,
    "discount": POSITIVE,
    "spot": POSITIVE,
    "rate": RATES,
    "dividend": RATES,
}
# The setting that gives each term's unit, and what a number in such a unit is divided by.
_UNIT_SETTINGS = {
    "maturity": "maturity_unit",
    "start": "maturity_unit",
    "rate": "rate_unit",
    "dividend": "rate_unit",
}
_DIVISORS = {"days": DAYS_A_YEAR, "percent": 100}


def in_standard_units(terms: dict[str, Any], settings: ReadSettings) -> tuple[dict[str, Any], set[str]]:
    """Times in years and rates as decimals; also the names of the settings that applied."""
    units = {
        name: setting
        for name, setting in _UNIT_SETTINGS.items()
        if name in terms and not isinstance(terms[name], pd.Timestamp)
    }
    converted = {
        name: terms[name] / _DIVISORS.get(getattr(settings, setting), 1) for name, setting in units.items()
    }
    return terms | converted, set(units.values())


def every_pair(
    strikes: Sequence[float], maturities: Sequence[float], expiries: Sequence[str], settings: ReadSettings
) -> tuple[pd.DataFrame, set[str]]:
    """Each strike at each maturity, or else at each expiry; also the names of the settings that applied."""
    dates = [pd.Timestamp(iso_date(text)) for each in expiries for text in each.split(",")]
    times, used = in_standard_units(
        {"maturity": np.array(maturities)} if maturities else {"expiry": dates}, settings
    )
    return pd.DataFrame(itertools.product(*times.values(), strikes), columns=[*times, "strike"]), used


def complete_terms(
    options: pd.DataFrame, flags: dict[str, Any], fit: SavedFit, dividends: Dividends | None, note: Note
) -> tuple[pd.DataFrame, Exercise | None]:
    """`options` with maturity, forward, discount and is_call. A column goes before the flag of its name."""
    own, fitted = next(iter(options.get("underlying", [])), None), fit.record.get("underlying")
    if are_other_names(own, fitted):
        raise Refusal(
            f"the contracts are on {own}, but the fit is of {fitted}. If those are one, pass --ignore-column"
        )
    for name in filter(options.__contains__, flags):
        flag = {"is_call": "call" if flags[name] else "put", "is_american": "style"}.get(name, name)
        note(f"warning: --{flag} is not used: the contracts have a column for it")
    options = options.assign(
        **{name: value for name, value in ({"is_call": True} | flags).items() if name not in options}
    )
    if "maturity" not in options:
        options["maturity"] = maturities_of(options.expiry, fit)
    if "start" in options and options.start.dtype.kind == "M":
        options["start"] = maturities_of(options.start, fit).where(
            options.start.dt.normalize() != fit.quote_date, 0.0
        )
    for name in filter(options.__contains__, _RANGES):
        _RANGES[name].check(name, options[name].to_numpy())
    carry, unused = Carry.of(fit.record), {"spot", "rate", "dividend"}.intersection(options)
    for doubt in carry.doubts_of_price(options.maturity) if carry else []:
        note(f"warning: {doubt}")
    has_own_rate = "rate" in options or "discount" in options
    if "discount" not in options:
        options["discount"] = discounts_of(options, carry, note)
        unused -= {"rate"}
    is_own = has_own_rate or "dividend" in options or dividends is not None
    if "start" in options and (dividends is not None or np.any(options.get("is_american", False))):
        raise Refusal("a forward start is European, and takes no cash dividends")
    if dividends is not None and "spot" not in options and "forward" not in options:
        if not (carry and carry.is_known):
            raise Refusal("--dividends needs a spot: give --spot")
        options["spot"] = carry.spot
    if "is_american" not in options and carry and carry.of_american is not None:
        note(
            "the fit is of American options, but these are priced as European: --style american, or a column style, changes that"
        )
    if "forward" not in options and "start" in options:
        options["forward"] = _growth(options, carry, note)
        unused -= {"rate", "dividend"}
    elif "forward" not in options and "spot" in options:
        options["forward"] = _forward_from_spot(options, carry, dividends, has_own_rate, note)
        unused -= {"spot", "dividend"}
    elif "forward" not in options:
        options["forward"] = _fits_forward(options, carry, note)
    dividends = _cash(options, carry, dividends)
    options = with_payout(options, carry, dividends, is_own, note)
    for name in sorted(unused - ({"spot"} if "dividend_yield" in options else set())):
        note(f"warning: the {name} is not used: {_why_unused(name, options)}")
    return options, Exercise.of(options, dividends)


def _cash(options: pd.DataFrame, carry: Carry | None, dividends: Dividends | None) -> Dividends:
    """The user's, or else the fit's, unless the user has given a yield in their place."""
    return dividends or (carry.dividends if carry and "dividend" not in options else Dividends([], []))


def growth_of(options: pd.DataFrame, fit: SavedFit, dividends: Dividends | None) -> np.ndarray | None:
    """Each forward's slope in the spot, if that is known. Cash dividends do not move with it."""
    carry, forward = Carry.of(fit.record), options.forward.to_numpy(float)
    spot: Any = (
        options.spot.to_numpy(float)
        if "spot" in options
        else carry.spot
        if carry and carry.is_known
        else None
    )
    if spot is None:
        return None
    maturity = options.maturity.to_numpy()
    cash, rate = _cash(options, carry, dividends), rate_of(options.discount, maturity)
    return forward / (spot - present_value(cash.times, cash.amounts, rate, maturity))


def dividends_of(settings: ReadSettings, fit: SavedFit, note: Note) -> Dividends | None:
    """Those of the user's file, as of the fit."""
    if (table := read_dividends(settings, note)) is None:
        return None
    table = of_underlying(table, fit.record.get("underlying", "").casefold())
    if "time" in table:
        return Dividends(table.time.to_numpy(), table.amount.to_numpy())
    table = table[table.ex_date.dt.normalize() > pd.Timestamp(fit.quote_date or 0)]
    return Dividends(maturities_of(table.ex_date.rename("expiry"), fit).to_numpy(), table.amount.to_numpy())


def _why_unused(name: str, options: pd.DataFrame) -> str:
    if name == "spot":
        return "a forward start does not depend on it" if "start" in options else "the forward is given"
    return "the discount factor is given" if name == "rate" else "it needs a spot, and no forward"


def maturities_of(dates: pd.Series, fit: SavedFit) -> pd.Series:
    if fit.quote_date is None:
        raise Refusal(
            f"{'an expiry' if dates.name == 'expiry' else 'a date to start on'} needs a quote date, and this model has none: "
            "give maturities, or --quote-date"
        )
    if (past := dates < pd.Timestamp(fit.quote_date)).any():
        raise Refusal(f"the {dates.name} {dates[past].min():%Y-%m-%d} is before the quote date")
    return pd.Series(years_to(fit, dates.dt.strftime("%Y-%m-%d")), dates.index, float)


def discounts_of(options: pd.DataFrame, carry: Carry | None, note: Note) -> Any:
    if "rate" in options:
        return np.exp(-options.rate * options.maturity)
    if carry is None or carry.discounts is None:
        return 1.0
    note(
        f"discount factors are {_how(options.maturity, 0.0, carry)} from the fit; --rate or --discount sets them"
    )
    return carry.discount(options.maturity)


def _forward_from_spot(
    options: pd.DataFrame, carry: Carry | None, dividends: Dividends | None, has_own_rate: bool, note: Note
) -> Any:
    maturity, has_rate = options.maturity, has_own_rate or (carry is not None and carry.discounts is not None)
    if dividends is not None:
        rate = rate_of(options.discount, maturity)
        spot, dividend = options.spot.to_numpy(), np.asarray(options.get("dividend", 0.0))
        return np.asarray(forward_and_discount(spot, rate, maturity.to_numpy(), dividend, dividends)[0])
    if (
        "dividend" not in options
        and carry
        and carry.is_known
        and (carry.discounts is not None or not has_own_rate)
    ):
        note("forwards grow from the spot with the fit's own dividends; --dividend sets them")
        return carry.forward_from(options.spot, maturity) * carry.discount(maturity) / options.discount
    if missing := [
        name for name, known in (("rate", has_rate), ("dividend", "dividend" in options)) if not known
    ]:
        note(
            f"forwards are from the spot, with no {' and no '.join(missing)}; "
            f"{' and '.join('--' + name for name in missing)} would change them"
        )
    return options.spot * np.exp(-options.get("dividend", 0.0) * maturity) / options.discount


def _growth(options: pd.DataFrame, carry: Carry | None, note: Note) -> Any:
    """The mean of the spot's ratio over a forward start's period."""
    if options.strike.max() > HIGHEST_RATIO:
        raise Refusal(
            f"with a start, a strike is a share of the spot then, such as 1.05, got {options.strike.max():g}"
        )
    ends, length = options[["maturity", "start"]].to_numpy().T, options.maturity - options.start
    interest = np.exp(options.rate * length) if "rate" in options else None
    payout = np.exp(-options.dividend * length) if "dividend" in options else None
    if carry is not None:
        own_interest = 1 / np.divide(*carry.discount(ends))
        if payout is None and (carry.discounts is not None or interest is None):
            payout = np.divide(*carry.forward(ends)) / own_interest
        interest = own_interest if interest is None else interest
        note("the forward column is the growth of the forward curve over each period; --forward sets it")
    return (1.0 if interest is None else interest) * (1.0 if payout is None else payout)


def _fits_forward(options: pd.DataFrame, carry: Carry | None, note: Note) -> Any:
    if carry is None:
        if options.strike.min() > HIGHEST_RATIO:
            raise Refusal(
                "the model has no forwards, and these strikes are no shares of one: give --spot or --forward"
            )
        return 1.0
    if options.strike.max() < carry.forwards.min() / HIGHEST_RATIO:
        note("the strikes are far below the forward; with --forward 1 they are shares of it")
    carry.check_knows_forward(options.maturity, "give --spot or --forward")
    how = _how(options.maturity, carry.maturities[0], carry)
    note(f"forwards are {how} from the fit; --spot or --forward sets them")
    return carry.forward(options.maturity)


def _how(maturity: pd.Series, first: float, carry: Carry) -> str:
    return (
        "interpolated"
        if maturity.between(first - SLACK, carry.maturities[-1] + SLACK).all()
        else "extrapolated"
    )
