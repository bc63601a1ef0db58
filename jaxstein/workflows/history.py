"""Fitting surfaces into a history: which are new, who fits them, and what is kept."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxstein.base.messages import Refusal
from jaxstein.calibration.batch.fits import Request, Start, fit_surfaces
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.batch.stages import Resources
from jaxstein.calibration.fit import Status
from jaxstein.calibration.settings import FitSettings
from jaxstein.runtime.cluster.peers import Peers
from jaxstein.runtime.files import write_together
from jaxstein.store.formats import Record, to_json
from jaxstein.store.identity import Item, digest_of
from jaxstein.store.journal import MANIFEST, Journal, current, entry, read_manifest, read_records
from jaxstein.store.outcomes import rest_of_fit
from jaxstein.workflows.presets import Preset


class Work(NamedTuple):
    items: Sequence[Item]
    keys: Sequence[str]
    digest: str  # of all else that a fit depends on
    start: Callable[[Item], Start]
    settings: FitSettings
    resources: Resources
    record: Callable[[Outcome, float], Record]  # from an outcome and its pricing error
    # Of the manifest. An earlier release's command can still go on with a folder that says 2.
    format: int
    preset: Preset | None = None


class Progress:
    """What a run reports on the way. This one ignores it."""

    def begun(self, kept: int, todo: int) -> None:
        """`kept` surfaces were saved by an earlier run, and this process will fit `todo`."""

    def ready(self) -> None:
        """Programs are compiled, and fitting begins or goes on."""

    def fitted(self, record: Record, outcome: Outcome) -> None:
        """One surface is done."""

    def warn(self, message: str) -> None:
        """Something is not as the user may expect."""


class Finished(NamedTuple):
    records: list[Record]  # for the input, in its order
    history: list[Record]  # for every surface that the folder has seen


class OtherSettings(Refusal):
    """A folder holds a batch that the current settings would not have given."""


# From the manifest and the records of a folder of the first release to the key of each surface's number.
Adopter = Callable[[str, list[Record]], list[str] | None]


@contextlib.contextmanager
def fit_history(
    work: Work,
    folder: Path | None,
    peers: Peers,
    progress: Progress,
    adopter: Adopter | None = None,
    usable: Callable[[Record, int], bool] = lambda *_: True,
    prepare: Callable[[], None] = lambda: None,
) -> Iterator[Finished]:
    """Fit what `folder` lacks. `prepare` runs once it is known to be ours, and it stays locked inside the block."""
    peers.agree({"quotes": digest_of(list(work.keys)), "settings": work.digest})
    with contextlib.ExitStack() as stack:
        journal, stored, adopted = None, [], []
        if folder:
            _adopted_keys(folder, work.digest, adopter)  # Refuse before anything is created.
            journal = stack.enter_context(contextlib.closing(Journal(folder, peers.index)))
            stored, adopted = read_records(folder), _adopted_keys(folder, work.digest, adopter)
        # Peers need not share a disk, so they pool what each has saved.
        pooled = peers.exchange([stored, adopted])
        history = current(record for records, _ in pooled for record in records)
        adopted = max((keys for _, keys in pooled), key=len)
        if folder:
            earlier = read_manifest(folder) or {}
            manifest = {
                "format": max(work.format, earlier.get("format", 1)),
                "settings": work.digest,
                "adopted": adopted,
            }
            if presets := earlier.get("presets") or dict([work.preset] if work.preset else []):
                manifest["presets"] = presets
            write_together({folder / MANIFEST: to_json(manifest)})
            prepare()
        slots, todo = _plan(work, history, adopted, usable)
        run, mine = (
            1 + max((entry(record)["run"] for record in history.values()), default=0),
            peers.share(todo),
        )
        progress.begun(len(slots) - len(todo), len(mine))
        fresh = []
        for outcome, gap in _outcomes(work, mine):
            record, position = work.record(outcome, gap), outcome.position
            record.setdefault("journal", {}).update(key=work.keys[position], slot=slots[position], run=run)
            record["journal"] |= rest_of_fit(record, outcome)
            if journal:
                journal.append(record)
            fresh.append(record)
            progress.fitted(record, outcome)
            peers.check()
        if journal:
            journal.sync()
        history = current(
            [*history.values(), *(record for records in peers.exchange(fresh) for record in records)]
        )
        # Other processes' lines, and lines that others have replaced, make the file differ from the history.
        if (
            journal
            and peers.index == 0
            and (peers.count > 1 or len(stored) + len(fresh) != len(history) or _has_others(journal))
        ):
            stack.callback(journal.finish, list(history.values()))
        records = [history[slot] | {"surface": position} for position, slot in enumerate(slots)]
        yield Finished(records, list(history.values()))


def _has_others(journal: Journal) -> bool:
    return any(journal.path.parent.glob("fits-*.jsonl"))


def _adopted_keys(folder: Path, settings: str, adopter: Adopter | None) -> list[str]:
    """The keys of the lines that the first release wrote. Raises unless the folder has these settings."""
    manifest = read_manifest(folder) or {"format": 2, "settings": settings}
    if manifest["format"] > 1:
        if manifest.get("settings") != settings:
            raise OtherSettings(
                f"{folder} holds a batch with other settings: choose another --out, or remove it"
            )
        return manifest.get("adopted", [])
    keys = adopter and adopter(manifest.get("fingerprint", ""), read_records(folder))
    if keys is None:
        raise OtherSettings(
            f"{folder} holds a batch in format 1 with other quotes or settings: "
            "run it once with its own to upgrade it, or choose another --out"
        )
    return keys


def _plan(
    work: Work, history: dict[str, Record], adopted: list[str], usable: Callable[[Record, int], bool]
) -> tuple[list[str], list[int]]:
    """The slot of each item, and the items that need fitting."""
    by_key = defaultdict(list)
    for slot, record in sorted(history.items()):
        old = adopted[record["surface"]] if 0 <= record["surface"] < len(adopted) else None
        by_key[entry(record)["key"] or old].append(slot)
    slots = [by_key[key].pop(0) if by_key[key] else "" for key in work.keys]
    todo = [
        position for position, slot in enumerate(slots) if not slot or not usable(history[slot], position)
    ]

    # Corrected quotes replace the fit from the same file, or the only one of their date.
    unmatched, new = defaultdict[str | None, list[str]](list), defaultdict[str | None, list[int]](list)
    for slot in sorted(history.keys() - set(slots)):
        unmatched[history[slot]["quote_date"]].append(slot)
    for position in todo:
        if not slots[position]:
            new[work.items[position].quote_date].append(position)
    taken = set(history)
    for date, positions in new.items():
        only = date is not None and len(positions) == len(unmatched[date]) == 1
        for position in positions:
            source = work.items[position].source
            replaced = [slot for slot in unmatched[date] if only or history[slot]["source"] == source]
            slots[position] = replaced[0] if replaced else work.keys[position]
            unmatched[date] = [slot for slot in unmatched[date] if slot != slots[position]]
            while not replaced and slots[position] in taken:
                slots[position] += "+"
            taken.add(slots[position])
    return slots, todo


def _outcomes(work: Work, positions: Sequence[int]) -> Iterator[tuple[Outcome, float]]:
    requests = {}
    for position in positions:
        item = work.items[position]
        if isinstance(item.surface, str):
            yield Outcome(position, Status.INVALID, item.surface, None, None), math.nan
        else:
            requests[position] = Request(work.start(item), item.surface, item.targets, item.prior)
    yield from fit_surfaces(requests, work.settings, work.resources)
