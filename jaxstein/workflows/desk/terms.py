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
from jaxstein.market.part import are_other_names
from jaxstein.market.settings import ReadSettings
from jaxstein.products.forwards import RATES
from jaxstein.store.carry import SLACK, Carry
from jaxstein.store.formats import iso_date
from jaxstein.store.saved import SavedFit, years_to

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


def complete_terms(options: pd.DataFrame, flags: dict[str, Any], fit: SavedFit, note: Note) -> pd.DataFrame:
    """`options` with maturity, forward, discount and is_call. A column goes before the flag of its name."""
    own, fitted = next(iter(options.get("underlying", [])), None), fit.record.get("underlying")
    if are_other_names(own, fitted):
        raise Refusal(
            f"the contracts are on {own}, but the fit is of {fitted}. If those are one, pass --ignore-column"
        )
    for name in filter(options.__contains__, flags):
        flag = name if name != "is_call" else "call" if flags[name] else "put"
        note(f"warning: --{flag} is not used: the contracts have a column for it")
    options = options.assign(
        **{name: value for name, value in ({"is_call": True} | flags).items() if name not in options}
    )
    if "maturity" not in options:
        options["maturity"] = _years_to(options.expiry, fit)
    if "start" in options and options.start.dtype.kind == "M":
        options["start"] = _years_to(options.start, fit).where(
            options.start.dt.normalize() != fit.quote_date, 0.0
        )
    for name in filter(options.__contains__, _RANGES):
        _RANGES[name].check(name, options[name].to_numpy())
    carry, unused = Carry.of(fit.record), {"spot", "rate", "dividend"}.intersection(options)
    for doubt in carry.doubts_of_price(options.maturity) if carry else []:
        note(f"warning: {doubt}")
    has_own_rate = "rate" in options or "discount" in options
    if "discount" not in options:
        options["discount"] = _discount(options, carry, note)
        unused -= {"rate"}
    if "forward" not in options and "start" in options:
        options["forward"] = _growth(options, carry, note)
        unused -= {"rate", "dividend"}
    elif "forward" not in options and "spot" in options:
        options["forward"] = _forward_from_spot(options, carry, has_own_rate, note)
        unused -= {"spot", "dividend"}
    elif "forward" not in options:
        options["forward"] = _fits_forward(options, carry, note)
    for name in sorted(unused):
        note(f"warning: the {name} is not used: {_why_unused(name, options)}")
    return options


def _why_unused(name: str, options: pd.DataFrame) -> str:
    if name == "spot":
        return "a forward start does not depend on it" if "start" in options else "the forward is given"
    return "the discount factor is given" if name == "rate" else "it needs a spot, and no forward"


def _years_to(dates: pd.Series, fit: SavedFit) -> pd.Series:
    if fit.quote_date is None:
        raise Refusal(
            f"{'an expiry' if dates.name == 'expiry' else 'a date to start on'} needs a quote date, and this model has none: "
            "give maturities, or --quote-date"
        )
    if (past := dates < pd.Timestamp(fit.quote_date)).any():
        raise Refusal(f"the {dates.name} {dates[past].min():%Y-%m-%d} is before the quote date")
    return pd.Series(years_to(fit, dates.dt.strftime("%Y-%m-%d")), dates.index, float)


def _discount(options: pd.DataFrame, carry: Carry | None, note: Note) -> Any:
    if "rate" in options:
        return np.exp(-options.rate * options.maturity)
    if carry is None or carry.discounts is None:
        return 1.0
    note(
        f"discount factors are {_how(options.maturity, 0.0, carry)} from the fit; --rate or --discount sets them"
    )
    return carry.discount(options.maturity)


def _forward_from_spot(options: pd.DataFrame, carry: Carry | None, has_own_rate: bool, note: Note) -> Any:
    maturity, has_rate = options.maturity, has_own_rate or (carry is not None and carry.discounts is not None)
    if (
        "dividend" not in options
        and carry
        and carry.is_known
        and (carry.discounts is not None or not has_own_rate)
    ):
        note("forwards grow from the spot with the fit's own dividends; --dividend sets them")
        return (
            options.spot * carry.forward(maturity) / carry.spot * carry.discount(maturity) / options.discount
        )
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
