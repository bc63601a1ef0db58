"""From bytes to rows of cells: encodings and delimiters."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from jaxstein.market.settings import QuoteError

HEADER_SEARCH_ROWS = 60
# As Python's objects, cells take many times their size in a file, so only so many rows are held that way.
ROWS_AT_ONCE = 2048

Row = tuple[int, list[Any]]  # the line number and the cells
Note = Callable[[str], None]
# One way to read a file as rows, by its delimiter. Each call starts at the top.
Readings = dict[str, Callable[[], Iterator[Row]]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(data: bytes, note: Note) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4096]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        # Digits and the known column names are the same in every legacy code page.
        text, marked = "\0" * 99 if marked else data.decode("latin-1"), "cp1252"
    text = text.rstrip("\0")  # Some programs pad a file.
    if (
        not text
        and data
        or len(re.findall("[\0-\x08]", text[:4096])) > 2
        or text.startswith(("\x89PNG", "%PDF"))
    ):
        raise QuoteError(
            "this is not a text table, JSON, a workbook, Parquet, Feather, .mat, .npz, or a .gz or .zip of one"
        )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise QuoteError(
            f"line {line} holds a NUL byte, so part of the file may be lost: remove it, or download it again"
        )
    if marked == "cp1252":
        note("the file is not UTF-8; read as Windows-1252")
    return marked or "utf-8"


def decode(data: bytes) -> str:
    """Text in any of the encodings that tables come in."""
    return data.decode(encoding_of(data, lambda _: None), errors="replace")


def text_readings(data: bytes, encoding: str) -> Readings:
    data = data.rstrip(b"\0") if encoding in ("utf-8", "utf-8-sig", "cp1252") else data
    return {delimiter: _text_rows(data, encoding, delimiter) for delimiter in ",;\t|"}


def _text_rows(data: bytes, encoding: str, delimiter: str) -> Callable[[], Iterator[Row]]:
    def rows() -> Iterator[Row]:
        text = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace", newline="")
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
