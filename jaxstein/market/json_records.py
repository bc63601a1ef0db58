"""From JSON to a table of its option records, wherever they are nested."""

import json
from collections.abc import Iterator
from typing import Any

from jaxstein.market import vendors
from jaxstein.market.columns import SIDES, VALUES, normalise, recognise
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

Flat = dict[str, Any]


def json_table(text: str, settings: ReadSettings) -> list[list[Any]]:
    """A header, and a row for each record. JSON lines count as a list."""
    documents, position, decoder = [], 0, json.JSONDecoder()
    try:
        while match := json.decoder.WHITESPACE.match(text, position):  # type: ignore[attr-defined]
            if match.end() == len(text):
                break
            document, position = decoder.raw_decode(text, match.end())
            documents.append(document)
    except RecursionError:
        raise QuoteError(f"the JSON is nested more than {MAX_DEPTH} deep") from None
    except ValueError as error:
        raise QuoteError(f"the JSON is damaged or cut short: {error}") from None
    finder = _Finder(settings)
    if not (records := list(finder.records(documents, {}, "", 0))):
        keys = ", ".join(list(finder.meanings)[:30])
        raise QuoteError(
            f"no record has a price or a volatility, and a strike or a symbol, among the keys {keys!r}; --column names one"
        )
    header = list(dict.fromkeys(key for record in records for key in record))
    return [header, *([record.get(key, "") for key in header] for record in records)]


class _Finder:
    def __init__(self, settings: ReadSettings) -> None:
        self.mapping = settings.columns
        self.meanings: dict[str, str | None] = {}

    def meaning(self, key: str) -> str | None:
        if key not in self.meanings:
            self.meanings[key] = next((column.meaning for column in recognise([key], self.mapping)), None)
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
            if (rows := _rows_of_columns(node)) is not None:
                yield from self.records(rows, inherited, path, depth + 1)
                return
            found = False
            for key, value in node.items():
                if isinstance(value, dict | list):
                    for record in self.records(value, inherited, f"{path} {key}", depth + 1):
                        found = True
                        yield record
            if not found and self._is_option(flat := _flattened(node), around):
                yield self._with(flat, around) | {PATH: path}

    def _is_option(self, flat: Flat, around: Flat) -> bool:
        meanings = set(map(self.meaning, flat))
        named = "strike" in meanings | set(map(self.meaning, around)) or any(
            isinstance(value, str) and vendors.decode(value.casefold()) for value in flat.values()
        )
        return named and not meanings.isdisjoint(VALUES)

    def _with(self, flat: Flat, around: Flat) -> Flat:
        meanings = set(map(self.meaning, flat))
        # The time of a download may be in UTC, or on a weekend. The latest trade dates it better.
        stamp = "timestamp" if "last_trade" in meanings else None
        return {
            key: value for key, value in around.items() if self.meaning(key) not in meanings and key != stamp
        } | flat


def _flattened(node: Flat) -> Flat:
    """An inner object's keys keep their own names, unless it is one side of a pair, the underlying, or they clash."""
    flat = {key: value for key, value in node.items() if not isinstance(value, dict | list | None)}
    for outer, inner in node.items():
        if isinstance(inner, dict):
            word = normalise(outer)
            prefix = (
                "underlying"
                if "underlying" in word
                else outer
                if word in (*SIDES["call"], *SIDES["put"])
                else ""
            )
            for key, value in _flattened(inner).items():
                flat[f"{prefix or outer} {key}" if prefix or key in flat else key] = value
    return flat


def _rows_of_columns(node: Flat) -> list[Flat] | None:
    """For a table that is stored by column, or as pandas' `columns` and `data`."""
    columns, data = node.get("columns"), node.get("data")
    if isinstance(columns, list) and isinstance(data, list) and all(isinstance(row, list) for row in data):
        return [dict(zip(map(str, columns), row, strict=False)) for row in data]

    def scalars(values: Any) -> bool:
        return not any(isinstance(value, dict | list) for value in values)

    lists = {key: value for key, value in node.items() if isinstance(value, list) and scalars(value)}
    lists |= {
        key: list(value.values())
        for key, value in node.items()
        if isinstance(value, dict) and "0" in value and scalars(value.values())
    }
    if len(lists) < 3 or len({len(value) for value in lists.values()}) > 1 or not next(iter(lists.values())):
        return None
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
