"""The forwards and discount factors that a saved fit had, at any maturity."""

from typing import Any, NamedTuple

import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.products.dividends import Dividends, due
from jaxstein.store.formats import Record

# A year. A spot that implies more carry than this to a single expiry was not taken with its quotes.
_MOST_CARRY = 0.25
# A maturity is far beyond the quotes from this many times their longest.
_FAR = 1.5
# A rounded maturity may pass an expiry by this much, in years, and still be on it.
SLACK = 1e-4


class Carry(NamedTuple):
    """Log-linear between the fit's expiries but for the steps of cash dividends, and at the average rate beyond them."""

    maturities: np.ndarray
    forwards: np.ndarray
    discounts: np.ndarray | None
    quoted_spot: float | None
    quoted_at: float  # below zero for a rolled fit, whose first maturities may be too
    dividends: Dividends
    of_american: np.ndarray | None  # each expiry's yield and its late dividend, as the premia had them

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
        cash = np.array(
            [(each["time"] - elapsed, each["amount"]) for each in record.get("dividends", [])]
        ).reshape(-1, 2)
        of_american = np.array(
            [[row.get(key) for row in rows] for key in ("dividend_yield", "late_dividend")], float
        )
        return Carry(
            maturities - elapsed,
            forwards,
            None if np.isnan(discounts).any() else discounts,
            spot,
            -elapsed,
            Dividends(*cash.T),
            None if np.isnan(of_american).any() else of_american,
        )

    @property
    def is_known(self) -> bool:
        """One forward alone does not show how forwards grow."""
        return len(self.maturities) > 1 or self.quoted_spot is not None or self.of_american is not None

    @property
    def spot(self) -> float:
        """As quoted, or else as the two shortest forwards imply. A rolled fit's has grown with the forwards."""
        spot = self.quoted_spot or self._first_spot()
        return (
            float(self._from_quote_date(0.0, spot, self._with_cash) - self._cash(0.0))
            if self.quoted_at
            else spot
        )

    def _first_spot(self) -> float:
        if self.of_american is None or self.discounts is None:
            return float(_log_linear(self.quoted_at, self.maturities[:2], self._with_cash[:2]))
        return (
            self._with_cash[0]
            * self.discounts[0]
            * np.exp(self.of_american[0, 0] * (self.maturities[0] - self.quoted_at))
        )

    @property
    def _with_cash(self) -> np.ndarray:
        """The forwards as they would be without the cash dividends, which is a smooth curve."""
        return self.forwards + self._cash(self.maturities)

    def _cash(self, maturity: Any) -> np.ndarray:
        """The dividends since the quotes were taken, with their interest."""
        times, maturity = np.asarray(self.dividends.times), np.asarray(maturity, float)
        paid: Any = due(times - self.quoted_at, self.dividends.amounts, maturity - self.quoted_at)
        return paid @ self.discount(times) / self.discount(maturity)

    def payout(self, maturity: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """The yield and the late dividend of an American fit. Only its own expiries have the second."""
        if self.of_american is None:
            return None
        maturity = np.asarray(maturity)
        is_own = np.abs(maturity[..., None] - self.maturities) < SLACK
        return np.interp(maturity, self.maturities, self.of_american[0]), is_own @ self.of_american[1]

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
        if len(self.maturities) == 1 and self.is_known:
            smooth = self._from_quote_date(maturity, self.quoted_spot or self._first_spot(), self._with_cash)
        else:
            smooth = _log_linear(maturity, self.maturities, self._with_cash)
        return smooth - self._cash(maturity)

    def forward_from(self, spot: Any, maturity: Any) -> Any:
        """At another spot. The cash dividends stay as they are."""
        cash = self._cash(maturity) - self._cash(0.0) / self.discount(maturity)
        return (self.forward(maturity) + cash) * spot / self.spot - cash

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
