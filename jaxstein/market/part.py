"""The quotes of one surface, in NumPy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.tails import Tails
from jaxstein.market.settings import QuoteError

MAX_QUOTES = 50_000
MAX_MATURITIES = 256
WEIGHTS = ("equal", "spread")


class Part(NamedTuple):
    number: int
    quote_date: str | None
    source: str
    columns: dict[str, np.ndarray]
    drop_counts: dict[str, int]
    wings: Sequence[np.ndarray] = ()  # the first arguments of `Tails`
    underlying: str = ""  # if the file names it
    dividends: Sequence[Sequence[float]] = ()  # a time and an amount each

    def tails(self, weight: float) -> Tails:
        return Tails(*self.wings).replace(weight=weight)

    def surface(self, weights: str) -> Surface:
        if weights not in WEIGHTS:
            raise Refusal(f"weights must be {' or '.join(WEIGHTS)}, got {weights!r}")
        names = ("maturity", "strike", "forward", "implied_vol", "bid_vol", "ask_vol", "weight")
        maturity, strike, forward, vol, bid, ask, weight = (self.columns[name] for name in names)
        if len(vol) == 0:
            raise nothing_left(self.drop_counts)
        for count, limit, what in (
            (len(vol), MAX_QUOTES, "quotes"),
            (len(set(maturity.tolist())), MAX_MATURITIES, "maturities"),
        ):
            if count > limit:
                raise QuoteError(
                    f"the surface has {count:,} {what}, over the limit of {limit:,}: "
                    "split the file by date, or narrow it with --max-days or --min-delta"
                )
        weight = np.where(np.isnan(weight), 1.0, weight)
        if weights == "spread":
            spread = ask - bid
            if not (spread > 0).any():
                raise QuoteError("weights by spread need bids and asks, and these quotes have none")
            typical = np.median(spread[spread > 0])
            weight *= (typical / np.maximum(np.nan_to_num(spread, nan=np.nanmax(spread)), typical / 2)) ** 2
        return Surface(maturity, strike, forward, vol, weight, *((bid, ask) if (ask > 0).any() else ()))


def are_other_names(first: str | None, second: str | None) -> bool | None:
    """Of two underlyings. None if one has no name, or only one has a vendor's number."""
    return first != second if first and second and first.isdigit() == second.isdigit() else None


def nothing_left(drop_counts: dict[str, int]) -> QuoteError:
    counts = ", ".join(f"{count} {reason}" for reason, count in drop_counts.items())
    return QuoteError(f"no usable quotes: {counts}")
