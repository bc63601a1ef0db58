"""A saved fit, with the market that it was fitted to."""

import dataclasses
import numbers
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxstein.base.arrays import Numeric
from jaxstein.base.day_count import DAYS_A_YEAR, years_apart
from jaxstein.base.messages import Refusal, warn
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.model.rolling import roll
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.dividends import Dividends
from jaxstein.store.carry import Carry
from jaxstein.store.formats import Record, iso_date
from jaxstein.store.models import load_record, model_of


@dataclasses.dataclass(frozen=True, eq=False)
class SavedFit:
    """What `load_fit` returns.

    Attributes:
        model: the fitted model.
        quote_date: as "YYYY-MM-DD", or None.
        record: all that the file holds, such as `record["rmse_bp"]`. After `on`, its "elapsed" is the years since the fit.
    """

    model: SteinStein
    quote_date: str | None
    record: Record = dataclasses.field(repr=False)

    @property
    def dividends(self) -> Dividends:
        """The cash dividends that the quotes were read with; perhaps none."""
        return self._carry().dividends

    def forward(self, maturity: Numeric) -> np.ndarray:
        """The fit's forwards: log-linear between its expiries but for its dividends, and at their average rate outside."""
        carry, maturity = self._carry(), NON_NEGATIVE.checked("maturity", maturity)
        carry.check_knows_forward(maturity, "take forward_and_discount")
        for doubt in carry.doubts_of_price(maturity):
            warn(doubt)
        return carry.forward(maturity)

    def discount(self, maturity: Numeric) -> np.ndarray:
        """The fit's discount factors, in the same way. They are 1, with a warning, if its quotes gave none."""
        if (carry := self._carry()).discounts is None:
            warn("the fit has no discount factors, so they are taken as 1")
        return carry.discount(NON_NEGATIVE.checked("maturity", maturity))

    def on(self, date: Any) -> "SavedFit":
        """The fit as of a later date, or so many years on: its model is rolled, and maturities count from then.

        Each expiry keeps its forward. A date means the hour at which the fit's quotes were taken.
        """
        if isinstance(date, numbers.Real):
            time = float(NON_NEGATIVE.checked("time", date))
            day = self.quote_date and str(
                np.datetime64(self.quote_date) + np.timedelta64(int(time * DAYS_A_YEAR + 1e-6), "D")
            )
        else:
            day = iso_date(date)
            if self.quote_date is None:
                raise Refusal(f"this fit has no quote date, so it cannot be rolled to {day}")
            if (time := years_apart(self.quote_date, day)) < 0:
                raise Refusal(
                    f"{day} is before the fit's quote date, {self.quote_date}: a fit only rolls forward"
                )
            if str(date)[10:].strip("T0:. "):
                warn(f"the time of day in {date} is not used: give the years since the fit for part of a day")
        return SavedFit(roll(self.model, time), day, self.record | {"elapsed": elapsed(self) + time})

    def _carry(self) -> Carry:
        if (carry := Carry.of(self.record)) is None:
            raise Refusal("this file holds a model alone, with no forwards or discount factors")
        return carry


def load_fit(path: str | os.PathLike[str], quote_date: Any = None, underlying: str | None = None) -> SavedFit:
    """Read a saved fit: its model, and the forwards and discount factors that go with it.

    Args:
        path, quote_date, underlying: as for `load_model`.

    Returns:
        A `SavedFit`. It warns if that fit had not converged.

    Raises:
        ValueError: if the file is damaged, has a later format, or holds no model for that date.
        OSError: if it cannot be read.
    """
    record = load_record(path, quote_date, underlying)
    return SavedFit(model_of(record, path), record.get("quote_date"), record)


def elapsed(fit: SavedFit) -> float:
    return fit.record.get("elapsed", 0.0)


def years_to(fit: SavedFit, expiries: Iterable[str]) -> list[float]:
    """Of a dated fit. Its own expiries have the maturities that they were fitted with, and others expire at the same hour."""
    today, own = fit.record["quote_date"], _maturities(fit)
    hours = [maturity + elapsed(fit) - years_apart(today, expiry) for expiry, maturity in own.items()]
    hour = float(np.median(hours or [0.0]))
    # More than a day comes from another day count, not from an hour.
    shift = (hour if abs(hour) * DAYS_A_YEAR < 1 else 0.0) - elapsed(fit)
    return [max(own.get(expiry, years_apart(today, expiry) + shift), 0.0) for expiry in expiries]


def years_between(fit: SavedFit, later: SavedFit) -> float:
    """Of two dated fits. The expiries that both have tell the hours too."""
    before, after = _maturities(fit), _maturities(later)
    days = years_apart(str(fit.quote_date), str(later.quote_date))
    return float(np.median([before[expiry] - after[expiry] for expiry in before.keys() & after] or [days]))


def _maturities(fit: SavedFit) -> dict[str, float]:
    rows = fit.record.get("maturities", [])
    return {row["expiry"]: row["maturity"] - elapsed(fit) for row in rows if row.get("expiry")}
