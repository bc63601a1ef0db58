"""A batch's results, saved as they finish so that a rerun can resume.

`run.json` identifies the inputs and settings. Each process appends one JSON line per surface to its own
`fits*.jsonl`. A line counts only once its newline is there, so a kill or a full disk loses no finished work.
"""

import json
import os
import sys
from pathlib import Path

from jaxstein.base.files import write_together
from jaxstein.results.formats import Record, check_format, to_json


class Journal:
    def __init__(self, directory: Path, fingerprint: str, process: int) -> None:
        """Open the journal of this run, or raise if the folder holds another's."""
        manifest = directory / "run.json"
        if manifest.exists() or any(path.stat().st_size for path in directory.glob("fits*.jsonl")):
            if _read_manifest(manifest)["fingerprint"] != fingerprint:
                raise ValueError(
                    f"{directory} holds a batch with other quotes or settings: choose another --out, or remove it"
                )
        else:
            write_together({manifest: to_json({"format": 1, "fingerprint": fingerprint})})
        self.path = directory / ("fits.jsonl" if process == 0 else f"fits-{process}.jsonl")
        self._file = open(self.path, "a+b", buffering=0)  # noqa: SIM115
        try:
            self._lock()
            self._file.truncate(self.path.read_bytes().rfind(b"\n") + 1)
            self.done = {
                record["surface"]: record for path in directory.glob("fits*.jsonl") for record in _read(path)
            }
        except BaseException:
            self.close()
            raise

    def append(self, record: Record) -> None:
        line = to_json(record).encode()
        try:
            while line:
                line = line[self._file.write(line) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            raise OSError(
                error.errno, f"{error.strerror}; run the same command again to resume", str(self.path)
            ) from None

    def close(self) -> None:
        self._file.close()

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(f"another run is writing to {self.path.parent}") from None


def _read_manifest(path: Path) -> Record:
    try:
        manifest = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        raise ValueError(
            f"{path} is missing or damaged, so the results beside it cannot be resumed"
        ) from None
    check_format(manifest, path)
    return {"fingerprint": None} | manifest


def _read(path: Path) -> list[Record]:
    records = []
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1], 1):
        try:
            records.append(json.loads(line))
        except ValueError:
            raise ValueError(
                f"{path}, line {number} is damaged: delete that line to have it fitted again"
            ) from None
        check_format(records[-1], path)
    return records
