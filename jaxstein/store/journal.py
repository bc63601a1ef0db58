"""A batch's results, saved as they finish so that a rerun can resume, and the history can grow.

`run.json` identifies the settings. Each process appends one JSON line per surface to its own `fits*.jsonl`.
A line counts only once its newline is there, so a kill or a full disk loses no finished work. Under the
key "journal" it has the `key` of its quotes, the `slot` of the history that it fills, and the number of
its `run`. In a slot, the latest run counts.
"""

import contextlib
import json
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxstein.base.messages import Refusal
from jaxstein.runtime.files import locked, write_together
from jaxstein.store.formats import Record, check_format, to_json

MANIFEST, LINES = "run.json", "fits.jsonl"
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
    """This process's file, locked."""

    def __init__(self, directory: Path, process: int) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.path, self._synced = directory / (LINES if process == 0 else f"fits-{process}.jsonl"), 0.0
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

    def finish(self, records: list[Record]) -> None:
        """Leave just these records in the file. Nothing can be appended afterwards."""
        self._file.close()
        write_together({self.path: "".join(map(to_json, records))})


def read_manifest(directory: Path) -> Record | None:
    """None for a folder that holds no batch yet."""
    path = directory / MANIFEST
    if not path.exists() and not any(lines.stat().st_size for lines in directory.glob("fits*.jsonl")):
        return None
    try:
        manifest = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        raise Refusal(f"{path} is missing or damaged, so the results beside it cannot be resumed") from None
    check_format(manifest, path)
    return manifest


def read_records(path: Path) -> list[Record]:
    """Every finished line of a folder's journals, or of one file and those of other processes beside it."""
    if path.is_dir() or path.name == LINES:
        directory = path if path.is_dir() else path.parent
        if not (paths := sorted(directory.glob("fits*.jsonl"), key=lambda each: each.name != LINES)):
            raise Refusal(f"{directory} holds no {LINES}")
        return [record for each in paths for record in _read(each)]
    return _read(path)


def _read(path: Path) -> list[Record]:
    records = []
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1], 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except ValueError:
            record = None
        if isinstance(record, dict) and "format" in record:
            check_format(record, path)
        if fault := _fault(record):
            raise Refusal(
                f"{path}, line {number} is damaged ({fault}): delete that line to have it fitted again"
            )
        records.append(record)
    return records


def _fault(record: object) -> str | None:
    if not isinstance(record, dict):
        return "it is not a JSON object"
    wanted: Any = {"format": int} | _REQUIRED | (_REQUIRED_WITH_A_MODEL if record.get("model") else {})
    for table, kinds in ((record, wanted), *([(record["journal"], _ENTRY)] if "journal" in record else [])):
        for name, kind in kinds.items():
            if not isinstance(table, dict) or name not in table or not isinstance(table[name], kind):  # type: ignore[arg-type]
                return f"it has no valid {name!r}"
    return None


def entry(record: Record) -> Record:
    """A line of the first release has none, and fills the slot of its number."""
    return record.get("journal") or {"key": None, "slot": f"#{record['surface']}", "run": 0}


def current(records: Iterable[Record]) -> dict[str, Record]:
    """The record that counts in each slot, in the order in which they were written."""
    latest: dict[str, Record] = {}
    for record in sorted(records, key=lambda record: entry(record)["run"]):
        latest.pop(slot := entry(record)["slot"], None)
        latest[slot] = record
    return latest


def in_order(records: Iterable[Record]) -> list[Record]:
    """By date, undated ones last."""
    return sorted(records, key=lambda record: (record["quote_date"] or "~", record["surface"]))


def record_for(path: Path, quote_date: object) -> Record:
    """One date's record from a batch's folder or its `fits.jsonl`."""
    records = in_order(current(read_records(path)).values())
    dates = [record["quote_date"] for record in records if record["quote_date"]]
    found = [record for record in records if quote_date in (None, record["quote_date"], record["source"])]
    if len(found) == 1:
        return found[0]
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
