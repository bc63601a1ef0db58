"""Checks on an output folder, and CSV that is safe to open."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from jaxstein.base.messages import Refusal
from jaxstein.market.quotes import Quotes
from jaxstein.store.journal import is_history


def sources_of(quotes: Quotes) -> set[str]:
    return {*quotes.table.source.unique(), *quotes.dropped.source.unique()}


def check_output(directory: Path, names: Iterable[str], sources: Iterable[str | Path]) -> None:
    """Raise now, rather than after the work, if the results cannot go there or would overwrite a source."""
    inputs = [source for source in map(Path, sources) if source.exists()]
    existing = next(path for path in (directory, *directory.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise Refusal(f"--out {directory}: {existing} is not a folder that can be written to")
    for path in (directory / name for name in names if (directory / name).exists()):
        if path.is_dir() or any(path.samefile(source) for source in inputs):
            raise Refusal(f"--out {directory} would overwrite {path}: choose another folder")


def refuse_history(directory: Path) -> None:
    if is_history(directory):
        raise Refusal(
            f"--out {directory} would overwrite the report on the batch there: choose another folder"
        )


def to_csv(frame: pd.DataFrame) -> str:
    """With ISO dates, and with an apostrophe before text that a spreadsheet would run as a formula."""

    def inert(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        # A spreadsheet set to semicolons starts a new cell at each one, quoted or not.
        return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", cell)

    text = {str(name): frame[name].map(inert) for name in frame.select_dtypes(["object", "string"])}
    return frame.assign(**text).to_csv(index=False, date_format="%Y-%m-%d", lineterminator="\n")
