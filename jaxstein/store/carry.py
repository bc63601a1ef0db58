"""The forwards and discount factors that a saved fit had, at any maturity."""

from typing import Any, NamedTuple

import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.store.formats import Record

# A year. A spot that implies more carry than this to a single expiry was not taken with its quotes.
_MOST_CARRY = 0.25
# A maturity is far beyond the quotes from this many times their longest.
_FAR = 1.5
# A rounded maturity may pass an expiry by this much, in years, and still be on it.
SLACK = 1e-4


class Carry(NamedTuple):
    """Log-linear between the fit's expiries, and at the average rate beyond them."""

    maturities: np.ndarray
    forwards: np.ndarray
    discounts: np.ndarray | None
    quoted_spot: float | None
    quoted_at: float  # below zero for a rolled fit, whose first maturities may be too

    @staticmethod
    def of(record: Record) -> "Carry | None":
        if not (rows := record.get("maturities")):
            return None
        maturities, forwards, discounts = (
            np.array([row.get(key) for row in rows], float) for key in ("maturity", "forward", "discount")
        )
        spot = rows[0].get("spot")
        if spot and len(rows) == 1 and abs(np.log(forwards[0] / spot)) > _MOST_CARRY * maturities[0]:
            spot = None
        elapsed = record.get("elapsed", 0.0)
        return Carry(
            maturities - elapsed, forwards, None if np.isnan(discounts).any() else discounts, spot, -elapsed
        )

    @property
    def is_known(self) -> bool:
        """One forward alone does not show how forwards grow."""
        return len(self.maturities) > 1 or self.quoted_spot is not None

    @property
    def spot(self) -> float:
        """As quoted, or else as the two shortest forwards imply. A rolled fit's has grown with the forwards."""
        spot = self.quoted_spot or float(_log_linear(self.quoted_at, self.maturities[:2], self.forwards[:2]))
        return float(self._from_quote_date(0.0, spot, self.forwards)) if self.quoted_at else spot

    def check_knows_forward(self, maturity: Any, remedy: str) -> None:
        if not self.is_known and np.any(np.abs(maturity - self.maturities[0]) > SLACK):
            raise Refusal(
                f"the fit has one expiry and no spot, so it knows no other maturity's forward: {remedy}"
            )

    def doubts_of_price(self, maturity: Any) -> list[str]:
        longest, last = np.max(np.asarray(maturity), initial=0.0), self.maturities[-1]
        if longest <= _FAR * last:
            return []
        return [
            f"the maturity {longest:.3g} is far beyond the fit's last, {last:.3g}, so no quote supports its price"
        ]

    def forward(self, maturity: Any) -> np.ndarray:
        if len(self.maturities) == 1 and self.quoted_spot:
            return self._from_quote_date(maturity, self.quoted_spot, self.forwards)
        return _log_linear(maturity, self.maturities, self.forwards)

    def discount(self, maturity: Any) -> np.ndarray:
        if self.discounts is None:
            return np.ones(np.shape(maturity))
        return self._from_quote_date(maturity, 1.0, self.discounts) / self._from_quote_date(
            0.0, 1.0, self.discounts
        )

    def _from_quote_date(self, maturity: Any, first: float, values: np.ndarray) -> np.ndarray:
        return _log_linear(maturity, [self.quoted_at, *self.maturities], [first, *values])


def _log_linear(at: Any, times: Any, values: Any) -> np.ndarray:
    at, times, logs = np.asarray(at, float), np.asarray(times), np.log(np.asarray(values, float))
    rate = (logs[-1] - logs[0]) / (times[-1] - times[0]) if len(times) > 1 else 0.0
    return np.exp(np.interp(at, times, logs) + rate * (at - at.clip(times[0], times[-1])))
