"""What a user can tell the reader about a file."""

import datetime
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE, Range
from jaxstein.base.settings import declared, setting
from jaxstein.market.columns import MEANINGS, SIDES
from jaxstein.market.zones import parse_time, zone_named
from jaxstein.products.dividends import Dividends

# Of some of the settings.
Change = Mapping[str, Any]

_UNITS = "decimal", "percent"


class QuoteError(Refusal):
    """A file that cannot be read as quotes. The message names the cause."""


class Absent(QuoteError):
    """A table lacks the date or the underlying that was picked. Another sheet may have it."""


class NoTable(QuoteError):
    """A sheet has no header of quotes."""


class Lacking(QuoteError):
    """No column is named as the "expiry", the "quote_date" or the "type"."""

    def __init__(self, message: str, meaning: str = "") -> None:
        super().__init__(message)
        self.meaning = meaning


@dataclass(frozen=True)
class ReadSettings:
    """The keyword arguments of `read_quotes`. None leaves a matter to the file."""

    quote_date: Any = setting(
        None, str, "YYYY-MM-DD, perhaps with a time, for a file without one; else picks that date."
    )
    expiry: Any = setting(None, str, "YYYY-MM-DD, for a file without one; else picks that expiry.")
    spot: float | None = setting(
        None, float, "The underlying's price. With a rate it sets the forwards.", POSITIVE
    )
    rate: float | None = setting(None, float, "The continuous interest rate, as a decimal.", Range(-1.0, 1.0))
    dividends: Any = setting(
        None, str, "A file of cash dividends, with their ex-dates and amounts.", metavar="FILE"
    )
    min_days: float = setting(3.0, float, "Drop shorter maturities.", NON_NEGATIVE)
    max_days: float | None = setting(None, float, "Drop longer maturities.", POSITIVE)
    min_delta: float = setting(0.01, float, "Drop strikes with a lower call delta.", Range(0.0, 1.0))
    max_delta: float = setting(0.99, float, "Drop strikes with a higher call delta.", Range(0.0, 1.0))
    date_order: str | None = setting(None, ("dmy", "mdy", "ymd"), "Of dates like 03/04/2023.")
    decimal: str | None = setting(None, ("point", "comma"), "The decimal mark.")
    vol_unit: str | None = setting(None, _UNITS, "Of the file's volatilities.")
    rate_unit: str | None = setting(None, _UNITS, "Of the file's rates.")
    maturity_unit: str | None = setting(None, ("years", "days"), "Of the file's maturity column.")
    values: str | None = setting(None, ("prices", "vols"), "What the bid, ask or price columns hold.")
    columns: Mapping[str, str] = field(default_factory=dict)
    skip_bad_files: bool = setting(False, bool, "Report a file that cannot be read, go on, and exit with 1.")
    underlying: str | None = setting(None, str, "Picks one, in a file with several; all takes each.")
    sheet: str | None = setting(None, str, "Picks one sheet of a workbook, or one file of an archive.")
    style: str | None = setting(
        None,
        ("european", "american"),
        "american takes out the premium for early exercise.  [default: as the file, the root or the prices say]",
    )
    forward_from: str | None = setting(
        None,
        ("given", "parity", "nearest"),
        "The file's, or put-call parity's, or that of the two strikes nearest the money.",
    )
    strike_scale: float | None = setting(
        None, float, "Multiplies the file's strikes, as 0.001 does for thousandths.", POSITIVE
    )
    price_scale: float | None = setting(
        None, float, "Multiplies the options' prices, as 0.01 does for cents.", POSITIVE
    )
    ignore_columns: Sequence[str] = ()
    time_zone: str | None = setting(None, str, "Of times that name none, such as America/New_York or +08:00.")
    expiry_time: str | None = setting(None, str, "HH:MM on the market's clock, at which the options expire.")

    def __post_init__(self) -> None:
        for name, (_, kind, _, valid, *_) in declared(ReadSettings).items():
            if (value := getattr(self, name)) is not None and isinstance(kind, tuple) and value not in kind:
                raise Refusal(f"{name} must be {' or '.join(kind)}, got {value!r}")
            if value is not None and valid:
                if isinstance(value, bool | str | list | dict | datetime.date):
                    raise Refusal(f"{name} must be a number, got {value!r}")
                valid.check(name, float(value))
        if self.min_delta >= self.max_delta or self.min_days > (self.max_days or math.inf):
            raise Refusal("min_delta and min_days must be below max_delta and max_days")
        for name in ("quote_date", "expiry"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _date_or_time(name, value))
        if self.time_zone is not None and zone_named(str(self.time_zone)) is None:
            raise Refusal(
                f"time_zone must be a zone such as America/New_York or +08:00, got {self.time_zone!r}"
            )
        if self.expiry_time is not None:
            if not (match := re.fullmatch(r"(([01]?\d|2[0-3]):[0-5]\d)(:00)?", str(self.expiry_time))):
                raise Refusal(f"expiry_time must be a time written as HH:MM, got {self.expiry_time!r}")
            object.__setattr__(self, "expiry_time", match[1])
        for name in ("underlying", "sheet", "time_zone"):
            if not isinstance(getattr(self, name), str | None):
                raise Refusal(f"{name} must be a name in quotes, got {getattr(self, name)!r}")
        is_table = hasattr(self.dividends, "columns")  # Asking pandas would make every start import it.
        if not (is_table or isinstance(self.dividends, str | os.PathLike | Dividends | None)):
            raise Refusal(
                f"dividends must be a file, a DataFrame or a jaxstein.Dividends, got {self.dividends!r}"
            )
        if self.takes_all_underlyings and self.spot is not None:
            raise Refusal(
                "one spot cannot serve all underlyings: add a column of spots, or pick one underlying"
            )
        if not isinstance(self.skip_bad_files, bool):
            raise Refusal(f"skip_bad_files must be true or false, got {self.skip_bad_files!r}")
        if not isinstance(self.ignore_columns, list | tuple) or not all(
            isinstance(x, str) for x in self.ignore_columns
        ):
            raise Refusal(f"ignore_columns must be a list of column names, got {self.ignore_columns!r}")
        object.__setattr__(self, "ignore_columns", tuple(self.ignore_columns))
        if not isinstance(self.columns, Mapping):
            raise Refusal(f"columns must be a table of meaning = column name, got {self.columns!r}")
        for meaning, name in self.columns.items():
            side, _, rest = meaning.partition("_")
            if (rest if side in SIDES else meaning) not in MEANINGS:
                raise Refusal(f"unknown key {meaning!r} in columns: the meanings are {', '.join(MEANINGS)}")
            if not isinstance(name, str):
                raise Refusal(f"columns.{meaning} must be a column name, got {name!r}")

    @property
    def takes_all_underlyings(self) -> bool:
        return self.underlying == "all"

    def with_changes(self, *changes: Change) -> "ReadSettings":
        """Columns that are named or ignored add to those that were."""
        found = self
        for change in changes:
            named, ignored = (
                {**found.columns, **change.get("columns", {})},
                (*found.ignore_columns, *change.get("ignore_columns", ())),
            )
            found = replace(found, **{**change, "columns": named, "ignore_columns": ignored})
        return found


def with_column(meaning: str, header: str) -> Change:
    return {"columns": {meaning: header}}


def without_columns(*headers: str) -> Change:
    return {"ignore_columns": headers}


def _date_or_time(name: str, value: Any) -> datetime.date:
    """A `datetime` only if it has a time of day."""
    try:
        datetime.date.fromisoformat(str(value)[:10].strip())
        time = parse_time(str(value))
    except ValueError:
        raise Refusal(
            f"{name} must be a date written as YYYY-MM-DD, perhaps with a time, got {value!r}"
        ) from None
    return time if time.time() != datetime.time() else time.date()
