"""A setting is declared once, as a field of a dataclass. Checks, configs, flags and digests read that."""

import dataclasses
import functools
from typing import Any, NamedTuple

from jaxstein.base.ranges import Range


class Setting(NamedTuple):
    default: Any = None
    kind: Any = None  # its type in a config, or a tuple of choices; None if a config cannot hold it
    help: str | None = None  # of its flag, if it has one
    valid: Range | None = None
    metavar: str | None = None
    needs: tuple[str, str] | None = None  # another setting's value, without which it has no effect


def setting(*args: Any, **kwargs: Any) -> Any:
    """The field for a `Setting` with these arguments."""
    declaration = Setting(*args, **kwargs)
    return dataclasses.field(default=declaration.default, metadata={"setting": declaration})


@functools.cache
def declared(kind: Any) -> dict[str, Setting]:
    return {field.name: field.metadata["setting"] for field in dataclasses.fields(kind) if field.metadata}
