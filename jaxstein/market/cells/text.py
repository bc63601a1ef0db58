"""From bytes to rows of cells: encodings and delimiters."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from typing import Any

import charset_normalizer
import pandas as pd

from jaxstein.market.settings import QuoteError

HEADER_SEARCH_ROWS = 60
# As Python's objects, cells take many times their size in a file, so only so many rows are held that way.
ROWS_AT_ONCE = 2048

Row = tuple[int, list[Any]]  # the line number and the cells
Note = Callable[[str], None]
# One way to read a file as rows, by its delimiter. Each call starts at the top.
Readings = dict[str, Callable[[], Iterator[Row]]]

# Digits and the known column names are the same in every legacy code page.
_NARROW = ["ascii", "utf_8", "cp1252", "latin_1"]
# In these, every digit has a zero byte.
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def in_utf_8(data: bytes) -> bytes:
    """From any of the encodings that tables come in. Some programs pad a file."""
    if not data:
        return data
    match = charset_normalizer.from_bytes(
        data, threshold=1.0, cp_isolation=_NARROW + _WIDE * (0 in data[:4096]), preemptive_behaviour=False
    ).best()
    data = b"" if match is None else data if match.encoding == "ascii" else str(match).encode()
    if (
        not data.strip(b"\0")
        or len(re.findall(b"[\0-\x08]", data[:4096].rstrip(b"\0"))) > 2
        or b"PNG" in data[:6]
        or data.startswith(b"%PDF")
    ):
        raise QuoteError(
            "this is not a text table, JSON, a workbook, Parquet, Feather, .mat, .npz, or a .gz or .zip of one"
        )
    if (place := (data := data.rstrip(b"\0")).find(0)) >= 0:
        line = data.count(b"\n", 0, place) + 1
        raise QuoteError(
            f"line {line} holds a NUL byte, so part of the file may be lost: remove it, or download it again"
        )
    return data


def text_readings(data: bytes) -> Readings:
    """The header's names tell which is right. `csv.Sniffer` fails on a table under a title."""
    delimiters = [",", *(other for other in ";\t|" if other.encode() in data)]
    return {delimiter: _text_rows(data, delimiter) for delimiter in delimiters}


def _text_rows(data: bytes, delimiter: str) -> Callable[[], Iterator[Row]]:
    def rows() -> Iterator[Row]:
        text = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if reader.line_num > line + 20:
                    raise csv.Error
                yield line, cells
                line = reader.line_num + 1
        except csv.Error:
            raise QuoteError(
                f"line {line} has a cell that does not end: is a quotation mark unclosed?"
            ) from None

    return rows


def frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    if any(name is not None for name in frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    yield 1, list(frame.columns)
    for start in range(0, len(frame), ROWS_AT_ONCE):
        piece = frame.iloc[start : start + ROWS_AT_ONCE]
        yield from enumerate(piece.astype(object).where(piece.notna(), "").to_numpy().tolist(), start + 2)
