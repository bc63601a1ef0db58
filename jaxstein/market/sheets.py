"""From bytes to rows of cells: encodings, delimiters and workbooks."""

import codecs
import csv
import io
import itertools
import os
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from jaxstein.market.settings import QuoteError

MAX_BYTES = 256 * 2**20
HEADER_SEARCH_ROWS = 60

Row = tuple[int, list[Any]]  # the line number and the cells
Note = Callable[[str], None]
# One way to read a file as rows, by its delimiter or its sheet's name. Each call starts at the top.
Readings = dict[str, Callable[[], Iterator[Row]]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def readings(source: str | os.PathLike[str] | pd.DataFrame, note: Note) -> Readings:
    if isinstance(source, pd.DataFrame):
        return {"frame": lambda: _frame_rows(source)}
    try:
        with open(source, "rb") as file:
            _check_size(os.fstat(file.fileno()).st_size)
            # A pipe has no size, so read in pieces, up to just past the limit.
            data = b"".join(itertools.islice(iter(lambda: file.read(2**20), b""), MAX_BYTES // 2**20 + 1))
    except OSError as error:
        raise QuoteError(
            "no such file" if isinstance(error, FileNotFoundError) else str(error.strerror)
        ) from None
    _check_size(len(data))
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise QuoteError("this is an old .xls or an encrypted workbook: save it as .xlsx or CSV")
    encoding = _encoding(data, note)
    return {delimiter: _text_rows(data, encoding, delimiter) for delimiter in ",;\t|"}


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise QuoteError(f"it holds more than the limit of {MAX_BYTES // 2**20} MiB: split it by quote date")


def _encoding(data: bytes, note: Note) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4096]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        is_text = "\0" not in data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if not marked and 0 not in data:
            # Digits and the known column names are the same in every legacy code page.
            note("the file is not UTF-8; read as Windows-1252")
            return "cp1252"
        is_text = False
    if not is_text:
        raise QuoteError("this is not a text table or an .xlsx workbook")
    return marked or "utf-8"


def decode(data: bytes) -> str:
    """Text in any of the encodings that tables come in."""
    return data.decode(_encoding(data, lambda _: None), errors="replace")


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


def _workbook(data: bytes) -> Readings:
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        # A sheet is parsed only as it is read, and openpyxl lets any error through.
        try:
            sheet.reset_dimensions()
            for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
                yield line, ["" if cell is None else cell for cell in cells]
        except MemoryError:
            raise
        except Exception:
            raise QuoteError(
                f"sheet {sheet.title!r} is damaged or cut short: save or download it again"
            ) from None

    try:
        _check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (QuoteError, MemoryError):
        raise
    except Exception:
        raise QuoteError(
            "this is not a readable .xlsx workbook: unpack it, or save it as .xlsx or CSV"
        ) from None
    return {f"sheet {sheet.title!r}": lambda sheet=sheet: rows(sheet) for sheet in book.worksheets}  # type: ignore[misc]


def _frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    if any(name is not None for name in frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "").itertuples(index=False, name=None)
    return enumerate(map(list, itertools.chain([tuple(frame.columns)], cells)), 1)
