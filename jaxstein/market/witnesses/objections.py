"""What follows when a fact in the file disagrees with the reading."""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

from jaxstein.market.cells.text import Note
from jaxstein.market.settings import QuoteError, ReadSettings

T = TypeVar("T")


class Objection(NamedTuple):
    message: str  # It names the column, and the flag that settles it.
    # The other readings to try, by the note that announces each.
    others: Mapping[str, ReadSettings] = {}
    # If none of those is supported: the safer reading, which is taken with the message as a warning.
    safer: ReadSettings | None = None
    is_fatal: bool = False


# From settings to a result, and the objections to it by their witnesses.
Reader = Callable[[ReadSettings, Note], tuple[T, dict[str, Objection]]]


class _Attempt(NamedTuple, Generic[T]):
    result: T
    objections: dict[str, Objection]
    notes: list[str]


def supported_reading(read: Reader[T], settings: ReadSettings, note: Note) -> T:
    """The reading that the witnesses support. Objections that no other reading meets are warnings, or refusals."""
    notes: list[str] = []
    try:
        best = _Attempt(*read(settings, notes.append), notes)
    except QuoteError:
        _say(notes, note)
        raise
    heard, changes = set[str](), []
    while witness := next((name for name in best.objections if name not in heard), None):
        heard.add(witness)
        objection, allowed = best.objections[witness], best.objections.keys() - {witness}
        attempts = {text: _attempt(read, other) for text, other in objection.others.items()}
        supported = {
            text: each for text, each in attempts.items() if each and each.objections.keys() <= allowed
        }
        if len(supported) == 1:
            [(text, best)] = supported.items()
            changes.append(text)
        elif objection.safer and (safer := _attempt(read, objection.safer)):
            best = safer
            changes.append(f"warning: {objection.message}")
    _say(best.notes + changes, note)
    for objection in best.objections.values():
        if objection.is_fatal:
            raise QuoteError(objection.message)
        note(f"warning: {objection.message}")
    return best.result


def _attempt(read: Reader[T], settings: ReadSettings) -> _Attempt[T] | None:
    notes: list[str] = []
    try:
        return _Attempt(*read(settings, notes.append), notes)
    except QuoteError:
        return None


def _say(notes: list[str], note: Note) -> None:
    for text in notes:
        note(text)
