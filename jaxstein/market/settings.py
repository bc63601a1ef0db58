"""What a user can tell the reader about a file."""

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE, Range
from jaxstein.market.columns import MEANINGS, SIDES

CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "vol_unit": ("decimal", "percent"),
    "rate_unit": ("decimal", "percent"),
    "maturity_unit": ("years", "days"),
    "values": ("prices", "vols"),
    "style": ("european", "american"),
    "forward_from": ("given", "parity"),
}
RANGES = {
    "spot": POSITIVE,
    "rate": Range(-1.0, 1.0),
    "strike_scale": POSITIVE,
    "price_scale": POSITIVE,
    "min_days": NON_NEGATIVE,
    "max_days": POSITIVE,
    "min_delta": Range(0.0, 1.0),
    "max_delta": Range(0.0, 1.0),
}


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

    quote_date: Any = None
    expiry: Any = None
    spot: float | None = None
    rate: float | None = None
    min_days: float = 3.0
    max_days: float | None = None
    min_delta: float = 0.01
    max_delta: float = 0.99
    date_order: str | None = None
    decimal: str | None = None
    vol_unit: str | None = None
    rate_unit: str | None = None
    maturity_unit: str | None = None
    values: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    skip_bad_files: bool = False
    underlying: str | None = None
    sheet: str | None = None
    style: str | None = None
    forward_from: str | None = None
    strike_scale: float | None = None
    price_scale: float | None = None
    ignore_columns: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise Refusal(f"{name} must be {' or '.join(choices)}, got {getattr(self, name)!r}")
        for name, limits in RANGES.items():
            if (value := getattr(self, name)) is not None:
                if isinstance(value, bool | str | list | dict | datetime.date):
                    raise Refusal(f"{name} must be a number, got {value!r}")
                limits.check(name, float(value))
        if self.min_delta >= self.max_delta or self.min_days > (self.max_days or math.inf):
            raise Refusal("min_delta and min_days must be below max_delta and max_days")
        for name in ("quote_date", "expiry"):
            if (value := getattr(self, name)) is not None:
                try:
                    object.__setattr__(self, name, datetime.datetime.fromisoformat(str(value)).date())
                except ValueError:
                    raise Refusal(f"{name} must be a date written as YYYY-MM-DD, got {value!r}") from None
        for name in ("underlying", "sheet"):
            if not isinstance(getattr(self, name), str | None):
                raise Refusal(f"{name} must be a name in quotes, got {getattr(self, name)!r}")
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
