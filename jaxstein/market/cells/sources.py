"""From a file to its sheets: archives, workbooks, columnar files, arrays, JSON and text, told apart by content."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import pandas as pd

from jaxstein.market.cells import arrays
from jaxstein.market.cells.json_records import json_table
from jaxstein.market.cells.text import Note, Readings, Row, frame_rows, in_utf_8, text_readings
from jaxstein.market.settings import QuoteError, ReadSettings

MAX_BYTES = 256 * 2**20
MAX_NESTING = 3  # archives inside archives
# A cell counts as at least this many bytes, since a columnar file can hold millions of them in a few.
_BYTES_A_CELL = 4
# JSON, perhaps after comment lines or the opening of a Markdown fence.
_JSON_START = re.compile(r'\s*((#|//|```).*\n\s*)*(?P<json>\{\s*["}]|\[\s*([\[{\]]|"[^"]*"\s*[,\]]\s*$))')


class Sheet(NamedTuple):
    name: str  # empty for a file with one table
    readings: Readings
    line_word: str = "line"  # what the numbers of its rows count


def sheets(source: str | os.PathLike[str] | pd.DataFrame, settings: ReadSettings, note: Note) -> list[Sheet]:
    if isinstance(source, pd.DataFrame):
        return [Sheet("", {"frame": lambda: frame_rows(source)})]
    try:
        with open(source, "rb") as file:
            _check_size(os.fstat(file.fileno()).st_size)
            data = _bounded(file, MAX_BYTES)
    except OSError as error:
        raise QuoteError(
            "no such file" if isinstance(error, FileNotFoundError) else str(error.strerror)
        ) from None
    return _Opener(settings, note).sheets(data, "", 0)


def _check_size(size: float) -> None:
    if size > MAX_BYTES:
        raise QuoteError(f"it holds more than the limit of {MAX_BYTES // 2**20} MiB: split it by quote date")


def _bounded(file: IO[bytes] | gzip.GzipFile, limit: int) -> bytes:
    """A pipe or an archive has no size that can be trusted, so read in pieces, up to just past the limit."""
    buffer = io.BytesIO()
    while piece := file.read(2**20):
        buffer.write(piece)
        _check_size(buffer.tell() + MAX_BYTES - limit)
    return buffer.getvalue()


class _Opener:
    def __init__(self, settings: ReadSettings, note: Note) -> None:
        self.settings, self.note, self.left = settings, note, MAX_BYTES

    def sheets(self, data: bytes, name: str, depth: int) -> list[Sheet]:
        if data.startswith((b"\x1f\x8b", b"PK\x03\x04")):
            if depth >= MAX_NESTING:
                raise QuoteError(f"it holds archives nested more than {MAX_NESTING} deep")
            try:
                return self._archive(data, name, depth + 1)
            except (
                OSError,
                EOFError,
                zlib.error,
                zipfile.BadZipFile,
                RuntimeError,
                NotImplementedError,
            ) as error:
                raise QuoteError(
                    f"this archive or workbook is damaged, cut short or encrypted ({error})"
                ) from None
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            return _old_workbook(data)
        if data.startswith(b"MATLAB ") and b"MAT-file" in data[:24]:
            return self._arrays(arrays.from_mat(data, _check_size), name)
        if data.startswith((b"PAR1", b"ARROW1")):
            frame = _columnar(data)
            return [Sheet(name, {"frame": lambda: frame_rows(frame)})]
        data = in_utf_8(data)
        if start := _JSON_START.match(data[:4096].decode(errors="ignore")):
            rows = json_table(
                data.decode(),
                start.start("json"),
                self.settings,
                _check_size,
                None if name else self.settings.sheet,
            )
            return [Sheet(name or self.settings.sheet or "", {"frame": lambda: enumerate(rows)}, "record")]
        return [Sheet(name, text_readings(data))]

    def _arrays(self, named: dict[str, Any], name: str) -> list[Sheet]:
        frame = arrays.as_table(named, self.settings, _check_size)
        return [Sheet(name, {"frame": lambda: frame_rows(frame)})]

    def _unpacked(self, file: IO[bytes] | gzip.GzipFile) -> bytes:
        data = _bounded(file, self.left)
        self.left -= len(data)
        return data

    def _archive(self, data: bytes, name: str, depth: int) -> list[Sheet]:
        if data.startswith(b"\x1f\x8b"):
            return self.sheets(self._unpacked(gzip.GzipFile(fileobj=io.BytesIO(data))), name, depth)
        archive = zipfile.ZipFile(io.BytesIO(data))
        _check_size(sum(member.file_size for member in archive.infolist()) + MAX_BYTES - self.left)
        if "[Content_Types].xml" in archive.namelist():
            return _workbook(data)
        if archive.namelist() and all(member.endswith(".npy") for member in archive.namelist()):
            return self._arrays(arrays.from_npz(archive, self.note), name)
        # Folders, and what macOS hides beside each file, hold no quotes.
        members = [
            each
            for each in archive.infolist()
            if not each.is_dir() and not re.search(r"(^|/)(\.|__MACOSX)", each.filename)
        ]
        found = []
        for member in members:
            inner = os.path.basename(member.filename) if len(members) > 1 else ""
            unpacked = self._unpacked(archive.open(member))
            if len(members) == 1 or not re.search(r"\.(pdf|png|jpe?g|docx?|html?|md)$", inner, re.IGNORECASE):
                found += self.sheets(unpacked, inner, depth)
        return found


def _workbook(data: bytes) -> list[Sheet]:
    """A row at a time. pandas and calamine fill a sheet's whole rectangle, which one stray cell can make gigabytes."""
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
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except MemoryError:
        raise
    except Exception:
        raise QuoteError("this workbook is damaged or cut short: save it again as .xlsx or CSV") from None
    return [Sheet(sheet.title, {"sheet": lambda sheet=sheet: rows(sheet)}) for sheet in book.worksheets]  # type: ignore[dict-item,misc]


def _old_workbook(data: bytes) -> list[Sheet]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value % 1 == 0:
            return int(cell.value)
        # An error's value is its code, which would pass for a number.
        return (
            xlrd.error_text_from_code.get(cell.value, "#N/A")
            if cell.ctype == xlrd.XL_CELL_ERROR
            else cell.value
        )

    try:
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
        tables = {sheet.name: [list(map(value, row)) for row in sheet.get_rows()] for sheet in book.sheets()}
    except MemoryError:
        raise
    except Exception:
        raise QuoteError("this .xls workbook is damaged or encrypted: save it as .xlsx or CSV") from None
    return [Sheet(name, {"sheet": lambda rows=rows: enumerate(rows, 1)}) for name, rows in tables.items()]  # type: ignore[dict-item,misc]


def _columnar(data: bytes) -> pd.DataFrame:
    """Parquet or Feather, a batch at a time so that the limit stops it early."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise QuoteError(
            'Parquet and Feather need pyarrow: install the extra, as in pip install ".[parquet]"'
        ) from None
    try:
        if data.startswith(b"PAR1"):
            file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
            _check_size(sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)))
            schema, batches = file.schema_arrow, file.iter_batches(1024)
        else:
            file = pyarrow.ipc.open_file(data)
            schema, batches = file.schema, map(file.get_batch, range(file.num_record_batches))
        kept, size = [], 0
        for batch in batches:
            _check_size(size := size + max(batch.nbytes, _BYTES_A_CELL * batch.num_rows * batch.num_columns))
            kept.append(batch)
        flat = [field.name for field in schema if not pyarrow.types.is_nested(field.type)]
        return pyarrow.Table.from_batches(kept, schema).select(flat).to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise QuoteError(f"this Parquet or Feather file is damaged or cut short ({error})") from None
