"""Cleaned quotes."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.base.messages import Refusal
from jaxstein.calibration.surface import Surface
from jaxstein.calibration.targets.tails import Tails
from jaxstein.market.part import Part, nothing_left

COLUMNS = [
    "quote_date",
    "expiry",
    "maturity",
    "strike",
    "forward",
    "discount",
    "implied_vol",
    "bid_vol",
    "ask_vol",
]


@dataclass(frozen=True, eq=False)
class Quotes:
    """The quotes of one surface or of many.

    Attributes:
        table: a row per quote, by surface, maturity and strike: the columns that `jaxstein quotes` prints,
            and `surface`, `weight`, `source`, `line` and `spot`. American options add `dividend_yield` and `late_dividend`.
        dropped: a row per option left out, with its `reason`.
        surfaces: a row per surface, with its `quote_date`, `source` and `underlying`, indexed by the number in `surface`.
        notes: what was inferred. Poor quotes get a "warning:", and what nothing in the file confirms a "guess:".
        skipped: with `skip_bad_files` or all underlyings, the name and the fault of each that could not be read.
        wings: the dropped options that still bound the tails, with their `bid_vol` and `ask_vol`. A bid of zero is none.
        dividends: the cash dividends that were given, with their `surface`, `time` and `amount`; or None.
    """

    table: pd.DataFrame
    dropped: pd.DataFrame
    surfaces: pd.DataFrame
    notes: tuple[str, ...]
    skipped: tuple[str, ...] = ()
    wings: pd.DataFrame | None = None
    dividends: pd.DataFrame | None = None

    @property
    def drop_counts(self) -> dict[str, int]:
        return {str(reason): int(count) for reason, count in self.dropped.reason.value_counts().items()}

    def split(self) -> list["Quotes"]:
        """One `Quotes` per surface."""
        numbers = self.surfaces.index.to_numpy()
        kept, dropped = (
            frame.surface.searchsorted([*numbers, numbers[-1] + 1]) for frame in (self.table, self.dropped)
        )
        return [
            Quotes(
                self.table.iloc[kept[i] : kept[i + 1]],
                self.dropped.iloc[dropped[i] : dropped[i + 1]],
                self.surfaces.iloc[i : i + 1],
                self.notes,
                wings=None if self.wings is None else self.wings[self.wings.surface == numbers[i]],
                dividends=None
                if self.dividends is None
                else self.dividends[self.dividends.surface == numbers[i]],
            )
            for i in range(len(numbers))
        ]

    def parts(self) -> list[Part]:
        """As `split`, but in NumPy, which is far quicker for thousands of surfaces."""
        numbers = self.surfaces.index.to_numpy()
        kept, dropped = (
            frame.surface.searchsorted([*numbers, numbers[-1] + 1]).tolist()
            for frame in (self.table, self.dropped)
        )
        columns = {name: self.table[name].to_numpy(float) for name in (*COLUMNS[2:], "weight")}
        columns["spot"] = np.asarray(self.table.get("spot", np.full(len(self.table), np.nan)), float)
        columns |= {
            name: self.table[name].to_numpy(float)
            for name in ("dividend_yield", "late_dividend")
            if name in self.table
        }
        paid = (
            {}
            if self.dividends is None
            else {
                number: rows[["time", "amount"]].to_numpy().tolist()
                for number, rows in self.dividends.groupby("surface")
            }
        )
        columns["expiry"] = self.table.expiry.to_numpy("datetime64[D]")
        dates, reasons = (
            self.surfaces.quote_date.to_numpy("datetime64[D]").tolist(),
            self.dropped.reason.tolist(),
        )
        wings = np.zeros((0, 6)) if self.wings is None else self.wings.to_numpy(float)
        names = self.surfaces.get("underlying", [""] * len(numbers))
        far = wings[:, 0].searchsorted([*numbers, numbers[-1] + 1])
        return [
            Part(
                int(numbers[i]),
                date and date.isoformat(),
                source,
                {name: column[kept[i] : kept[i + 1]] for name, column in columns.items()},
                dict(Counter(reasons[dropped[i] : dropped[i + 1]]).most_common()),
                list(wings[far[i] : far[i + 1], 1:].T),
                underlying,
                paid.get(numbers[i], ()),
            )
            for i, (date, source, underlying) in enumerate(
                zip(dates, self.surfaces.source, names, strict=True)
            )
        ]

    def check(self) -> None:
        """Raise if no quote is left."""
        if self.table.empty:
            raise nothing_left(self.drop_counts)

    def surface(self, weights: str = "equal") -> Surface:
        """The quotes to calibrate to, in the order of `table`.

        With `weights="spread"` a quote counts as the inverse square of its bid-ask spread in volatility,
        floored at half the median spread. Either way a file's `weight` column multiplies it.
        """
        return self._only_part().surface(weights)

    def tails(self, weight: float = 1.0) -> Tails:
        """The bounds that `wings` put on the tails, with the prior on them, for the `targets` of `calibrate`."""
        return self._only_part().tails(weight)

    def _only_part(self) -> Part:
        if len(self.surfaces) > 1:
            raise Refusal(f"these quotes hold {len(self.surfaces)} surfaces: take one from split()")
        return self.parts()[0]


def concatenated(parts: list[Quotes]) -> Quotes:
    """With their surfaces numbered in turn."""
    starts = np.cumsum([0, *(each.surfaces.index.max() + 1 for each in parts)])

    def joined(name: str) -> Any:
        frames = [
            frame.assign(surface=frame.surface + start)
            for each, start in zip(parts, starts, strict=False)
            if (frame := getattr(each, name)) is not None
        ]
        return pd.concat(frames, ignore_index=True) if frames else None

    surfaces = pd.concat(
        each.surfaces.set_axis(each.surfaces.index + start)
        for each, start in zip(parts, starts, strict=False)
    )
    return Quotes(joined("table"), joined("dropped"), surfaces, (), (), joined("wings"), joined("dividends"))


def quotes_of(surface: Surface, source: str = "a Surface") -> tuple[Quotes, np.ndarray]:
    """A valid surface as quotes without dates or spreads, and where each is in its flattened arrays."""
    arrays = {name: np.broadcast_to(x, surface.shape).ravel() for name, x in surface.arrays().items()}
    live = np.flatnonzero(arrays["weight"] > 0)
    order = live[np.lexsort((arrays["strike"][live], arrays["maturity"][live]))]
    undated = np.full(len(order), "NaT", "datetime64[s]")
    known = {name: x[order] for name, x in arrays.items()} | {"quote_date": undated, "expiry": undated}
    table = pd.DataFrame({name: known.get(name, np.nan) for name in (*COLUMNS, "weight")})
    table = table.assign(surface=0, source=source, line=order + 1, spot=np.nan)
    dropped = table[[*COLUMNS[:4], "surface", "source", "line"]].iloc[:0].assign(is_call=np.nan, reason="")
    return Quotes(table, dropped, pd.DataFrame({"quote_date": undated[:1], "source": source}), ()), order
