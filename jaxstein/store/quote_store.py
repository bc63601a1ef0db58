"""The cleaned quotes behind a history's fits, so that any date's report can be made after its file has gone."""

import io
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.market.quotes import Quotes
from jaxstein.runtime.files import write_together
from jaxstein.store.formats import FORMAT, check_format
from jaxstein.store.identity import digest_of

_FOLDER = "quotes"
_FRAMES = ("table", "dropped", "surfaces")


def _archives(folder: Path) -> Iterator[tuple[Any, list[str]]]:
    """Each with the keys of its surfaces. A damaged one is passed over, and so made up for by the next run."""
    for path in sorted((folder / _FOLDER).glob("*.npz")):
        try:
            with np.load(path) as archive:
                check_format({"format": archive["format"].item()}, path)
                yield archive, archive["keys"].tolist()
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            continue


def store(folder: Path, quotes: Quotes, keys: Sequence[str]) -> None:
    """Add the surfaces that the folder lacks, in one new file."""
    known = {key for _, stored in _archives(folder) for key in stored}
    new = {number: key for number, key in zip(quotes.surfaces.index, keys, strict=True) if key not in known}
    if not new:
        return
    arrays: dict[str, Any] = {
        "format": FORMAT,
        "keys": list(new.values()),
        "notes": np.array(quotes.notes, str),
    }
    frames = quotes.table, quotes.dropped, quotes.surfaces.rename_axis("surface").reset_index()
    for name, frame in zip(_FRAMES, frames, strict=True):
        for title, column in frame[frame.surface.isin(new)].items():
            if column.dtype.kind in "iufbM":
                arrays[f"{name}/{title}"] = column.to_numpy()
            else:
                codes, words = pd.factorize(column)
                arrays[f"{name}/{title}"], arrays[f"words of {name}/{title}"] = codes, np.array(words, str)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_together({folder / _FOLDER / f"{digest_of(arrays['keys'])[:16]}.npz": buffer.getvalue()})


def stored(folder: Path, key: str) -> Quotes | None:
    for archive, keys in _archives(folder):
        if key in keys:
            number = archive["surfaces/surface"][keys.index(key)]
            table, dropped, surfaces = (_frame(archive, name, number) for name in _FRAMES)
            return Quotes(table, dropped, surfaces.set_index("surface"), tuple(archive["notes"].tolist()))
    return None


def _frame(archive: Any, name: str, number: int) -> pd.DataFrame:
    rows, columns = archive[f"{name}/surface"] == number, {}
    for entry in archive.files:
        if entry.startswith(f"{name}/"):
            values, words = archive[entry][rows], f"words of {entry}"
            columns[entry.partition("/")[2]] = archive[words][values] if words in archive.files else values
    return pd.DataFrame(columns)
