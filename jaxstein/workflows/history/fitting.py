"""Fitting what a history lacks. No run loses a converged fit."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxstein.calibration.batch.chunks import Resources, fit_surfaces
from jaxstein.calibration.batch.fits import refusal
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.batch.request import Request
from jaxstein.calibration.checks import Checks
from jaxstein.calibration.training import vol_errors
from jaxstein.model.catalogue import model_from_dict
from jaxstein.store.formats import Record
from jaxstein.store.identity import Item
from jaxstein.store.journal import REPLACED
from jaxstein.store.outcomes import rest_of_fit
from jaxstein.store.records import BP
from jaxstein.workflows.history.folder import opened
from jaxstein.workflows.history.plan import missing_quotes, slots_of

# A stored fit has its error again to within this many bp, if the quotes are its own.
_SAME_BP = 0.05


class Work(NamedTuple):
    items: Sequence[Item]
    keys: Sequence[str]
    described: Record  # all else that a fit depends on
    request: Request  # for all of the items
    resources: Resources
    record: Callable[[Outcome, Checks], Record]
    presets: Record  # the one that was named, as it is now
    holds: Callable[[Record, int], bool] = lambda *_: True  # can a stored fit serve for this position?


class Progress:
    """What a run reports on the way. This one ignores it."""

    def begun(self, kept: int, todo: int) -> None:
        """`kept` surfaces were saved by an earlier run, and `todo` will be fitted."""

    def ready(self) -> None:
        """Programs are compiled, and fitting begins or goes on."""

    def fitted(self, record: Record, outcome: Outcome) -> None:
        """One surface is done."""

    def note(self, message: str) -> None:
        """Something has happened to the history."""


class Finished(NamedTuple):
    records: list[Record]  # for the input, in its order
    history: list[Record]  # for every surface that the folder has seen


def fit_all(work: Work, progress: Progress) -> list[Record]:
    """With no history."""
    progress.begun(0, len(work.items))
    found = {}
    for outcome, record in _fitted(work, dict(enumerate(work.items))):
        found[outcome.position] = record
        progress.fitted(record, outcome)
    return [found[position] for position in range(len(work.items))]


@contextlib.contextmanager
def fit_history(
    work: Work, path: Path, progress: Progress, prepare: Callable[[], None] = lambda: None
) -> Iterator[Finished]:
    """`prepare` runs once the folder has accepted the work, and it stays locked inside the block."""
    with opened(path, work.described, work.presets, functools.partial(_key_for, work)) as folder:
        slots = slots_of(work.items, work.keys, folder.fits)
        prepare()
        records, todo = dict(enumerate(map(folder.fits.get, slots))), {}
        for position, (item, key) in enumerate(zip(work.items, work.keys, strict=True)):
            stored = records[position]
            if not (stored and stored["journal"]["key"] == key and work.holds(stored, position)):
                todo[position] = item._replace(surface=missing_quotes(item, stored) or item.surface)
        progress.begun(len(slots) - len(todo), len(todo))
        replaced = 0
        for outcome, record in _fitted(work, todo):
            stored, records[outcome.position] = records[outcome.position], record
            if stored and stored["converged"] and not record["converged"]:
                record["reason"] += "; the history keeps its earlier fit"
                outcome = outcome._replace(reason=record["reason"])
            else:
                folder.add(record, work.keys[outcome.position], slots[outcome.position])
                replaced += stored is not None
            progress.fitted(record, outcome)
        if replaced:
            progress.note(f"{replaced} earlier fits are replaced, and kept in {path / REPLACED}")
        in_order = [record | {"surface": position} for position, record in records.items() if record]
        yield Finished(in_order, list(folder.fits.values()))


def _fitted(work: Work, items: Mapping[int, Item]) -> Iterator[tuple[Outcome, Record]]:
    reasons = {position: item.surface for position, item in items.items() if isinstance(item.surface, str)}
    chunks = fit_surfaces(
        work.request, sorted(items.keys() - reasons.keys()), work.resources._replace(is_watched=True)
    )
    for outcome, checks in itertools.chain(
        ((refusal(*each), Checks()) for each in reasons.items()),
        (found for ended in chunks for found in ended.outcomes(work.request)),
    ):
        record = work.record(outcome, checks)
        record["journal"] = record.get("journal", {}) | rest_of_fit(record, outcome)
        yield outcome, record


def _key_for(work: Work, stored: Record) -> str | None:
    """Of the quotes of its date on which a stored model has its stored error."""
    for item, key in zip(work.items, work.keys, strict=True):
        if item.quote_date == stored["quote_date"] and stored["model"] and not isinstance(item.surface, str):
            errors = np.asarray(
                vol_errors(model_from_dict(stored["model"]), item.surface, *work.request.settings.pricer)
            )
            rmse = np.sqrt(np.sum(errors**2) / stored["quotes_used"]) * BP
            if abs(rmse - stored["rmse_bp"]) < _SAME_BP + (stored["pricing_error_bp"] or 0.0) / 100:
                return key
    return None
