"""Recognising a batch's folder in format 1, which has one fingerprint for all its quotes and settings."""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np

from jaxstein.base.arrays import precision
from jaxstein.market.part import Part
from jaxstein.market.quotes import COLUMNS
from jaxstein.store.formats import Record
from jaxstein.store.identity import digest_of
from jaxstein.workflows.config import Config
from jaxstein.workflows.config_keys import KEYS

# Of [calibration]. Any later one must have its default.
_FIRST_KEYS = (
    "fixed",
    "bounds",
    "weights",
    "roughness",
    "optimizer",
    "learning_rate",
    "max_iterations",
    "tolerance",
    "starts",
)


def adopted_keys(
    parts: Sequence[Part], keys: Sequence[str], config: Config, fingerprint: str, records: list[Record]
) -> list[str] | None:
    """The keys of the surfaces that the folder was begun with, if they are among `parts`."""
    dates = np.array([part.quote_date for part in parts], "datetime64[D]")
    tables = [np.column_stack([part.columns[name] for name in (*COLUMNS[2:], "weight")]) for part in parts]
    tables = [np.pad(np.nan_to_num(table, nan=-1.0), ((0, 0), (1, 0))).astype("<f4") for table in tables]
    for chosen in _earlier_inputs(parts, records):
        digest = hashlib.sha256(
            f"{_fingerprint(config)} {precision().dtype}".encode() + dates[chosen].tobytes()
        )
        for number, position in enumerate(chosen):
            tables[position][:, 0] = number
            digest.update(tables[position].tobytes())
        if digest.hexdigest() == fingerprint:
            return [keys[position] for position in chosen]
    return None


def _fingerprint(config: Config) -> str:
    given, keys = config.calibration, KEYS["calibration"]
    settings = {
        key: value for key, value in given.items() if key in _FIRST_KEYS or value != keys[key].default
    }
    settings["bounds"] = given["bounds"] or {}
    if config.model["curve"] == "drift" and not given["roughness"]:
        settings["roughness"] = 1e-5  # It was the default for every curve.
    return digest_of([config.model, settings, config.method])


def _earlier_inputs(parts: Sequence[Part], records: list[Record]) -> Iterator[list[int]]:
    """The input itself; the dates of a finished batch; and any stretch that an unfinished one could have been."""
    dates, saved = [part.quote_date for part in parts], {record["quote_date"] for record in records}
    yield list(range(len(parts)))
    yield [position for position, date in enumerate(dates) if date in saved]
    starts = (
        dates.index(each["quote_date"]) - each["surface"] for each in records if each["quote_date"] in dates
    )
    first = max(0, next(starts, 0))
    fewest = max((record["surface"] for record in records), default=0)
    for end in range(len(parts), first + fewest, -1):
        yield list(range(first, end))
