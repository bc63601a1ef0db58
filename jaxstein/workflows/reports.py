"""Reports from what a batch has saved, without fitting."""

import os
from pathlib import Path
from typing import Any

from jaxstein.base.messages import Refusal
from jaxstein.store import quote_store
from jaxstein.store.journal import MANIFEST, current, entry, read_manifest, read_records
from jaxstein.store.models import is_batch, load_record
from jaxstein.store.outputs import check_output
from jaxstein.workflows.from_quotes import write_summary
from jaxstein.workflows.saved_fit import FIT_FILES, errors_of, write_fit


def write_report(
    batch: str | os.PathLike[str], quote_date: Any = None, out: str | os.PathLike[str] | None = None
) -> Path:
    """Write the report on a batch, or the full report on one of its dates. Nothing is fitted.

    Args:
        batch: its folder, or its `fits.jsonl`.
        quote_date: as for `load_model`; None for the whole batch.
        out: a folder. By default the batch's own, or for a date one of that name inside it.

    Returns:
        The path of `report.html`, which has the other files of `jaxstein calibrate` beside it.

    Raises:
        ValueError: if the batch has no fit for that date, or does not hold its quotes.
        OSError: if a file cannot be read or written.
    """
    path = Path(batch)
    if not is_batch(path):
        raise Refusal(f"{path} is not a batch's folder or its fits.jsonl")
    folder = path if path.is_dir() else path.parent
    if quote_date is None:
        if not (history := list(current(read_records(path)).values())):
            raise Refusal(f"{path} holds no fit yet")
        write_summary(history, Path(out or folder))
        return Path(out or folder, "report.html")
    record = load_record(path, quote_date)
    adopted = dict(enumerate((read_manifest(folder) or {}).get("adopted", [])))
    quotes = quote_store.stored(folder, entry(record)["key"] or adopted.get(record["surface"], ""))
    if quotes is None:
        raise Refusal(
            f"{folder} does not hold the quotes of {quote_date}: run jaxstein calibrate on them with this --out"
        )
    target = Path(out or folder / (record["quote_date"] or Path(record["source"]).stem))
    if (target / MANIFEST).exists():
        raise Refusal(f"--out {target} would overwrite the report on the batch there: choose another folder")
    check_output(target, FIT_FILES, quotes)
    write_fit(target, quotes, record, errors_of(record, quotes))
    return target / "report.html"
