"""A table of prices of VIX futures and options, in points, from a saved fit."""

from typing import Any

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.base.messages import Refusal
from jaxstein.engine.contracts import HIGHEST_RATIO
from jaxstein.engine.pricer import Pricer
from jaxstein.market.cells.text import Note
from jaxstein.products.black import black_implied_vol
from jaxstein.products.vix import vix_option
from jaxstein.store.carry import Carry
from jaxstein.store.records import vix_caveat
from jaxstein.store.saved import SavedFit, elapsed
from jaxstein.workflows.desk.terms import discounts_of, maturities_of

_POINTS = 100.0


def is_on_vix(options: pd.DataFrame, fit: SavedFit) -> bool:
    """Do the contracts name the VIX, while the fit is of its index?"""
    return (
        str(next(iter(options.get("underlying", [])), "")).upper() == "VIX"
        and fit.record.get("underlying") != "VIX"
    )


def vix_table(
    fit: SavedFit, options: pd.DataFrame, flags: dict[str, Any], pricer: Pricer, note: Note
) -> pd.DataFrame:
    """A strike of zero stands for the future, which is not discounted."""
    options = options.assign(
        **{name: x for name, x in ({"is_call": True} | flags).items() if name not in options}
    )
    if "start" in options or np.any(options.get("is_american", False)):
        raise Refusal("options on the VIX are European, and have no start")
    if options.strike.between(0, HIGHEST_RATIO, "right").any():
        raise Refusal(
            f"a strike on the VIX is in points, such as 20, got {options.strike[options.strike > 0].min():g}"
        )
    for name in options.columns.intersection(["spot", "forward", "dividend"]):
        note(f"warning: the {name} is not used: the model gives the VIX's futures")
    if "maturity" not in options:
        options["maturity"] = _maturities(options.expiry, fit)
    if "discount" not in options:
        options["discount"] = discounts_of(options, Carry.of(fit.record), note)
    is_future = (options.strike == 0).to_numpy()
    if not is_future.all() and (caveat := vix_caveat(fit.record)):
        note(f"warning: {caveat}")
    if fit.model.overlay is not None:
        note("the VIX is priced without the overlay, as it was fitted")
    model, strike, maturity = (
        fit.model.replace(overlay=None),
        options.strike.to_numpy(float),
        options.maturity.to_numpy(float),
    )
    discount, is_call = np.where(is_future, 1.0, options.discount), options.is_call.to_numpy(bool) | is_future
    future = _POINTS * np.asarray(vix_option(model, 0.0, maturity, method=pricer.method))
    price = _POINTS * np.asarray(
        vix_option(model, strike / _POINTS, maturity, discount, is_call, pricer.method)
    )
    return options[["maturity"]].assign(
        strike=np.where(is_future, np.nan, strike),
        future=future,
        discount=discount,
        type=np.select([is_future, is_call], ["future", "call"], "put"),
        price=price,
        implied_vol=np.asarray(black_implied_vol(price, strike, maturity, future, discount, is_call)),
    )


def _maturities(expiry: pd.Series, fit: SavedFit) -> np.ndarray:
    """The VIX settles at another hour than the index, so an expiry that was fitted keeps its maturity."""
    usual = maturities_of(expiry, fit).to_numpy()
    fitted = np.array(
        [row["maturity"] - elapsed(fit) for row in fit.record.get("targets", {}).get("vix_options", [])]
        or [-1.0]
    )
    nearest = fitted[np.abs(usual[:, None] - fitted).argmin(axis=1)]
    return np.where(np.abs(nearest - usual) * DAYS_A_YEAR < 0.5, nearest.clip(0.0), usual)
