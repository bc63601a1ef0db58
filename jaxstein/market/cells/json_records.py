"""From JSON to a table of its option records, wherever they are nested."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxstein.market import vendors
from jaxstein.market.cells.arrays import SizeCheck, as_table
from jaxstein.market.columns import SIDES, VALUES, normalise, recognise
from jaxstein.market.other_layouts import refuse_other_layouts
from jaxstein.market.settings import QuoteError, ReadSettings

MAX_DEPTH = 32
# The keys on the way to a record, which may hold its side or its expiry. Read like a sheet's name.
PATH = "(path)"
# What a record takes from the objects around it. Their prices are the underlying's, not its own.
_INHERITED = (
    "quote_date",
    "expiry",
    "maturity",
    "days",
    "strike",
    "type",
    "spot",
    "forward",
    "rate",
    "underlying",
    "style",
)
_SIDE_WORDS = (*SIDES["call"], *SIDES["put"])

# Anything but space, padding and the end of a Markdown fence.
_CONTENT = re.compile(r"[^\s\0\x1a`]")
_LIKE_A_SYMBOL = re.compile(r"\d{6}[cp]\d|-\d+-[cp]\b|^option symbol$", re.IGNORECASE)

Flat = dict[str, Any]


def json_table(
    text: str, start: int, settings: ReadSettings, check_size: SizeCheck, under: str | None
) -> list[list[Any]]:
    """A header, and a row for each record, or for those `under` one key. JSON lines count as a list."""
    finder = _Finder(settings, check_size)
    places: dict[str, int] = {}
    rows = []
    for record in finder.records(_documents(text, start), {}, "", 0):
        if under and under.casefold() not in record[PATH].casefold().split():
            continue
        places |= {key: len(places) + i for i, key in enumerate([key for key in record if key not in places])}
        rows.append([record.get(key, "") for key in places])
    if not rows and under:
        raise QuoteError(f"no record lies under the key {under!r}, which --sheet names")
    if not rows:
        keys = [key for key in finder.meanings if not _LIKE_A_SYMBOL.search(key)]
        refuse_other_layouts([keys])
        raise QuoteError(
            f"no record has a price or a volatility, and a strike or a symbol, among the keys "
            f"{', '.join(keys[:30])!r}; --column MEANING=KEY names one"
        )
    header = list(places)
    # The time of a download may be in UTC, or on a weekend. The latest trade dates it better.
    if any(finder.meaning(key) == "last_trade" for key in header) and finder.has_outer_timestamp:
        header[places["timestamp"]] = "timestamp of the download"
    return [header, *rows]


def _documents(text: str, position: int) -> list[Any]:
    documents, decoder = [], json.JSONDecoder()
    try:
        while found := _CONTENT.search(text, position):
            document, position = decoder.raw_decode(text, found.start())
            documents.append(document)
    except RecursionError:
        raise QuoteError(f"the JSON is nested more than {MAX_DEPTH} deep") from None
    except ValueError as error:
        raise QuoteError(f"the JSON is damaged or cut short: {error}") from None
    return documents


class _Finder:
    def __init__(self, settings: ReadSettings, check_size: SizeCheck) -> None:
        self.settings, self.check_size, self.has_outer_timestamp = settings, check_size, False
        self.meanings: dict[str, str | None] = {}

    def meaning(self, key: str) -> str | None:
        if key not in self.meanings:
            self.meanings[key] = next(
                (column.meaning for column in recognise([key], self.settings.columns)), None
            )
        return self.meanings[key]

    def records(self, node: Any, around: Flat, path: str, depth: int) -> Iterator[Flat]:
        if depth > MAX_DEPTH:
            raise QuoteError(f"the JSON is nested more than {MAX_DEPTH} deep")
        if isinstance(node, list):
            for item in node:
                yield from self.records(item, around, path, depth + 1)
        elif isinstance(node, dict):
            own = {key: value for key, value in node.items() if not isinstance(value, dict | list | None)}
            inherited = around | {key: value for key, value in own.items() if self.meaning(key) in _INHERITED}
            if (rows := self._rows(node)) is not None:
                yield from self.records(rows, inherited, path, depth + 1)
                return
            found = False
            for key, value in node.items():
                if isinstance(value, dict | list):
                    named = {"option symbol": key} if vendors.decode(key.casefold()) else {}
                    for record in self.records(value, inherited | named, f"{path} {key}", depth + 1):
                        found = True
                        yield record
            if not found and self._is_option(flat := _flattened(node), around):
                yield self._with(flat, around) | {PATH: path}

    def _is_option(self, flat: Flat, around: Flat) -> bool:
        meanings = set(map(self.meaning, flat))
        # The underlying's own record may have an option's keys, with a strike of 0 or −1.
        named = any(
            self.meaning(key) == "strike" and not (isinstance(value, int | float) and value <= 0)
            for key, value in (around | flat).items()
        ) or any(
            isinstance(value, str) and vendors.decode(value.casefold()) for value in (around | flat).values()
        )
        return named and not meanings.isdisjoint(VALUES)

    def _with(self, flat: Flat, around: Flat) -> Flat:
        meanings = set(map(self.meaning, flat))
        taken = {key: value for key, value in around.items() if self.meaning(key) not in meanings}
        self.has_outer_timestamp |= "timestamp" in taken
        return taken | flat

    def _rows(self, node: Flat) -> Any:
        """What stands for a table that is stored in arrays, or None."""
        columns, data = node.get("columns"), node.get("data")
        if (
            isinstance(columns, list)
            and isinstance(data, list)
            and all(isinstance(row, list) for row in data)
        ):
            return [dict(zip(map(str, columns), row, strict=False)) for row in data]
        arrays = {
            key: list(value.values()) if isinstance(value, dict) and "0" in value else value
            for key, value in node.items()
        }
        vectors = {key: value for key, value in arrays.items() if _is_vector(value)}
        grids = {
            key: value for key, value in arrays.items() if self.meaning(key) in VALUES and _is_grid(value)
        }
        if grids and "strike" in map(self.meaning, vectors):
            named = {key: np.array(value, object) for key, value in (vectors | grids).items()}
            return as_table(named, self.settings, self.check_size).to_dict("records")
        meanings = set(map(self.meaning, vectors))
        is_table = len(vectors) > 2 or ("strike" in meanings and not meanings.isdisjoint(VALUES))
        if is_table and len(set(map(len, vectors.values()))) == 1:
            return [dict(zip(vectors, row, strict=True)) for row in zip(*vectors.values(), strict=True)]
        # Each column may be split by side or by expiry.
        split = {key: value for key, value in node.items() if isinstance(value, dict) and self.meaning(key)}
        split = {key: value for key, value in split.items() if value and all(map(_is_vector, value.values()))}
        if any(self.meaning(key) in VALUES and normalise(key) not in _SIDE_WORDS for key in split):
            parts = dict.fromkeys(part for value in split.values() for part in value)
            return {
                part: vectors | {key: value[part] for key, value in split.items() if part in value}
                for part in parts
            }
        return None


def _is_vector(value: Any) -> bool:
    return (
        isinstance(value, list) and bool(value) and not any(isinstance(item, dict | list) for item in value)
    )


def _is_grid(value: Any) -> bool:
    return isinstance(value, list) and all(map(_is_vector, value)) and len(set(map(len, value))) == 1


def _flattened(node: Flat) -> Flat:
    """An inner object's keys keep their own names, unless it is one side of a pair, the underlying, or they clash."""
    flat = {key: value for key, value in node.items() if not isinstance(value, dict | list | None)}
    for outer, inner in node.items():
        if isinstance(inner, dict):
            word = normalise(outer)
            prefix = "underlying" if "underlying" in word else outer if word in _SIDE_WORDS else ""
            for key, value in _flattened(inner).items():
                flat[f"{prefix or outer} {key}" if prefix or key in flat else key] = value
    return flat
