"""A batch's results, saved as they finish so that a rerun can resume, and the history can grow.

`run.json` holds the settings, and `fits.jsonl` a line for each surface. A line counts only once its newline is there, so a
kill or a full disk loses no finished work. Under the key "journal" it has the `key` of its quotes, the `slot` of the history
that it fills, and the number of its `run`. In a slot, the latest run counts, and earlier lines move to `replaced.jsonl`.
"""

import contextlib
import json
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxstein.base.messages import Refusal
from jaxstein.market.underlyings import family
from jaxstein.runtime.files import locked, write_together
from jaxstein.store import earlier
from jaxstein.store.formats import Record, check_format, to_json

MANIFEST, LINES, REPLACED = "run.json", "fits.jsonl", "replaced.jsonl"
# A kill loses nothing that was written. This many seconds of work is what a power cut can.
_SYNC_INTERVAL = 1.0
# What everything that reads a line relies on.
_REQUIRED = {
    "surface": int,
    "source": str,
    "quote_date": str | None,
    "model": dict | None,
    "converged": bool,
    "status": str,
    "reason": str,
}
_REQUIRED_WITH_A_MODEL = {
    "rmse_bp": float | int,
    "maturities": list,
    "at_bound": list,
    "pricing_error_bp": object,
}
_ENTRY = {"key": str, "slot": str, "run": int}


class Journal:
    """A folder's lines, locked."""

    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.path, self._synced = directory / LINES, 0.0
        with contextlib.ExitStack() as stack:
            stack.enter_context(locked(directory / f".{self.path.stem}.lock"))
            self._file = stack.enter_context(open(self.path, "a+b", buffering=0))
            self._file.truncate(self.path.read_bytes().rfind(b"\n") + 1)
            self.close = stack.pop_all().close

    def append(self, record: Record) -> None:
        line = to_json(record).encode()
        try:
            while line:
                line = line[self._file.write(line) :]
            if time.monotonic() > self._synced + _SYNC_INTERVAL:
                self.sync()
        except OSError as error:
            raise OSError(
                error.errno, f"{error.strerror}; run the same command again to resume", str(self.path)
            ) from None

    def sync(self) -> None:
        os.fsync(self._file.fileno())
        self._synced = time.monotonic()

    def tidy(self) -> None:
        """Leave just the lines that count in the file. Nothing can be appended afterwards."""
        self._file.close()
        lines, replaced = _lines(self.path), self.path.with_name(REPLACED)
        counting = set(map(id, current(record for _, record in lines).values()))
        kept = dict.fromkeys(text for text, record in lines if id(record) in counting)
        gone = dict.fromkeys(text for text, _ in lines if text not in kept)
        files = (
            {replaced: (replaced.read_bytes() if replaced.exists() else b"") + b"".join(gone)} if gone else {}
        )
        write_together(files | {self.path: b"".join(kept)})
        for path in earlier.other_journals(self.path.parent):
            path.unlink()


def is_history(directory: Path) -> bool:
    return (directory / MANIFEST).exists() or any(each.stat().st_size for each in _journals(directory))


def read_manifest(directory: Path) -> Record | None:
    """None for a folder that holds no batch yet."""
    if not is_history(directory):
        return None
    return earlier.manifest(
        _stored_manifest(directory), lambda: read_records(directory) if _journals(directory) else []
    )


def _stored_manifest(directory: Path) -> Record:
    try:
        manifest = json.loads((path := directory / MANIFEST).read_bytes())
    except (FileNotFoundError, ValueError):
        raise Refusal(f"{path} is missing or damaged, so the results beside it cannot be resumed") from None
    check_format(manifest, path)
    return manifest


def _journals(directory: Path) -> list[Path]:
    return [*directory.glob(LINES), *earlier.other_journals(directory)]


def read_records(path: Path) -> list[Record]:
    """Every finished line of a batch's folder, or of one file."""
    return [record for _, record in _lines(path)]


def _lines(path: Path) -> list[tuple[bytes, Record]]:
    """Each as it is stored, and as it reads today."""
    directory, manifest = path if path.is_dir() else path.parent, {}
    if not (paths := _journals(directory) if path.is_dir() or path.name == LINES else [path]):
        raise Refusal(f"{directory} holds no {LINES}")
    with contextlib.suppress(Refusal):  # The fits can be read without it.
        manifest = _stored_manifest(directory)
    return [
        (text + b"\n", _record(text, manifest, f"{each}, line {number}"))
        for each in paths
        for number, text in enumerate(each.read_bytes().split(b"\n")[:-1], 1)
        if text.strip()
    ]


def _record(text: bytes, manifest: Record, place: str) -> Record:
    try:
        record = json.loads(text)
    except ValueError:
        record = None
    if isinstance(record, dict) and "format" in record:
        check_format(record, place)
    if fault := _fault(record):
        raise Refusal(f"{place} is damaged ({fault}): delete that line to have it fitted again")
    return earlier.line(record, manifest)


def _fault(record: object) -> str | None:
    if not isinstance(record, dict):
        return "it is not a JSON object"
    wanted: Any = {"format": int} | _REQUIRED | (_REQUIRED_WITH_A_MODEL if record.get("model") else {})
    for table, kinds in ((record, wanted), *([(record["journal"], _ENTRY)] if "journal" in record else [])):
        for name, kind in kinds.items():
            if not isinstance(table, dict) or name not in table or not isinstance(table[name], kind):  # type: ignore[arg-type]
                return f"it has no valid {name!r}"
    return None


def current(records: Iterable[Record]) -> dict[str, Record]:
    """The record that counts in each slot, in the order in which they were written."""
    latest: dict[str, Record] = {}
    for record in sorted(records, key=lambda record: record["journal"]["run"]):
        latest.pop(slot := record["journal"]["slot"], None)
        latest[slot] = record
    return latest


def in_order(records: Iterable[Record]) -> list[Record]:
    """By date, undated ones last."""
    return sorted(
        records,
        key=lambda record: (record["quote_date"] or "~", record.get("underlying", ""), record["surface"]),
    )


def latest_date(path: Path, date: str, underlying: str | None) -> str:
    """Of a batch's converged fits, on this date or before it."""
    records = of_underlying(list(current(read_records(path)).values()), underlying, path)
    if dates := [
        own for record in records if record["converged"] and (own := record["quote_date"]) and own <= date
    ]:
        return max(dates)
    raise Refusal(f"{path} has no converged fit on {date} or before it")


def underlyings(records: Iterable[Record]) -> list[str]:
    return sorted({record.get("underlying", "") for record in records} - {""})


def of_underlying(records: list[Record], underlying: str | None, path: Path) -> list[Record]:
    """All of them if none is asked for, or none is named."""
    if underlying is None or not (names := underlyings(records)):
        return records
    if (wanted := family(underlying.casefold()).upper()) not in names:
        raise Refusal(f"{path} has no fit of {underlying}: it holds {_listed(names)}")
    return [record for record in records if record.get("underlying") == wanted]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def record_for(path: Path, quote_date: object, underlying: str | None = None) -> Record:
    """One date's record from a batch's folder or its `fits.jsonl`."""
    records = of_underlying(in_order(current(read_records(path)).values()), underlying, path)
    dates = [record["quote_date"] for record in records if record["quote_date"]]
    found = [record for record in records if quote_date in (None, record["quote_date"], record["source"])]
    if len(found) == 1:
        return found[0]
    if len(names := underlyings(found)) > 1:
        raise Refusal(f"{path} holds fits of {_listed(names)}: name one with --underlying, or underlying=")
    held = f"{len(records)} fits" + (f" from {dates[0]} to {dates[-1]}" if dates else " without dates")
    if quote_date is None:
        raise Refusal(f"{path} holds {held}: name one with --quote-date, or quote_date=")
    if found:
        sources = ", ".join(record["source"] for record in found)
        raise Refusal(
            f"{path} holds {len(found)} fits for {quote_date}: give its source instead, one of {sources}"
        )
    earlier = [date for date in dates if date < str(quote_date)]
    before = f"; the latest before it is {earlier[-1]}" if earlier else ""
    raise Refusal(f"{path} has no fit for {quote_date}: it holds {held}{before}")
