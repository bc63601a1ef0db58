"""A history's folder while one run holds its lock."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxstein.runtime.files import write_together
from jaxstein.store import earlier
from jaxstein.store.formats import FORMAT, Record, to_json
from jaxstein.store.identity import as_json
from jaxstein.store.journal import MANIFEST, Journal, current, read_manifest, read_records
from jaxstein.workflows.history.settings import check_same


class Folder:
    """Its `fits` are the records that count, by their slots."""

    def __init__(self, journal: Journal, records: list[Record]) -> None:
        self._journal, self._lines, self.fits = journal, len(records), current(records)
        self._run = 1 + max((record["journal"]["run"] for record in records), default=0)

    def add(self, record: Record, key: str, slot: str) -> None:
        record["journal"] |= {"key": key, "slot": slot, "run": self._run}
        self._journal.append(record)
        self._lines += 1
        self.fits[slot] = record

    def finish(self) -> None:
        self._journal.sync()
        if self._lines != len(self.fits) or earlier.other_journals(self._journal.path.parent):
            self._journal.tidy()


@contextlib.contextmanager
def opened(
    path: Path, settings: Record, presets: Record, key_for: Callable[[Record], str | None]
) -> Iterator[Folder]:
    """Refuses other settings, and a second run. `key_for` finds the quotes of a stored fit that has no key."""
    _manifest(path, settings, presets)  # Before anything is created.
    with contextlib.closing(Journal(path)) as journal:
        manifest, records = _manifest(path, settings, presets), read_records(path)
        with_keys = earlier.with_keys(manifest, records, key_for)
        write_together({path / MANIFEST: to_json(with_keys, indent=2)})
        yield (folder := Folder(journal, records if with_keys == manifest else read_records(path)))
        folder.finish()


def _manifest(path: Path, settings: Record, presets: Record) -> Record:
    stored = read_manifest(path) or {"format": FORMAT, "presets": presets, "settings": {}}
    check_same(path, stored["settings"], settings)
    return stored | {"settings": as_json(stored["settings"]) | settings}
