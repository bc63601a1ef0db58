"""What follows when a fact in the file disagrees with the reading: the one loop that tries others."""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

from jaxstein.market.cells.text import Note
from jaxstein.market.settings import Change, QuoteError, ReadSettings

T = TypeVar("T")
# Other readings, by the note that announces each.
Changes = Mapping[str, Change]


class Objection(NamedTuple):
    message: str  # It names the evidence, and the flag that settles it.
    others: Changes = {}  # The one of these that meets it, and raises no new objection, is taken.
    remedy: Changes = {}  # If there is none, this is, since the file explains the disagreement.
    of_poor_quotes: bool = False  # Only then may it stand, as a warning.


# From settings to a result, and the objections to it by their witnesses.
Reader = Callable[[ReadSettings, Note], tuple[T, dict[str, Objection]]]


class Reading(NamedTuple, Generic[T]):
    result: T
    objections: dict[str, Objection]
    notes: list[str]
    changes: Changes


def supported_reading(
    read: Reader[T], settings: ReadSettings, note: Note, settled: Changes | None = None
) -> Reading[T]:
    """The reading that the witnesses support. With changes that are `settled` already, no other is tried."""

    def attempt(changes: Changes, note: Note) -> Reading[T]:
        notes: list[str] = []
        try:
            return Reading(*read(settings.with_changes(*changes.values()), notes.append), notes, changes)
        except QuoteError:
            for text in (*notes, *changes):
                note(text)
            raise

    def supported(changes: Changes, allowed: set[str]) -> Reading[T] | None:
        try:
            found = attempt(changes, lambda _: None)
        except QuoteError:
            return None
        return found if found.objections.keys() <= allowed else None

    best, heard = attempt(settled or {}, note), set[str]()
    while settled is None and (
        witness := next((name for name in best.objections if name not in heard), None)
    ):
        heard.add(witness)
        objection, allowed = best.objections[witness], best.objections.keys() - {witness}
        found = [
            each
            for other in objection.others.items()
            if (each := supported(dict([*best.changes.items(), other]), allowed))
        ]
        if len(found) == 1:
            [best] = found
        elif objection.remedy:
            best = attempt({**best.changes, **objection.remedy}, note)
    for text in (*best.notes, *best.changes):
        note(text)
    if denial := next((each for each in best.objections.values() if not each.of_poor_quotes), None):
        raise QuoteError(denial.message)
    for objection in best.objections.values():
        note(f"warning: {objection.message}")
    return best
