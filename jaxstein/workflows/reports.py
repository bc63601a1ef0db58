"""Reports from what a batch has saved, without fitting."""

import os
import re
from pathlib import Path
from typing import Any

from jaxstein.base.messages import Refusal
from jaxstein.store import quote_store
from jaxstein.store.journal import current, of_underlying, read_records
from jaxstein.store.models import is_batch, load_record
from jaxstein.store.outputs import check_output, refuse_history, sources_of
from jaxstein.workflows.from_quotes import write_summary
from jaxstein.workflows.saved_fit import FIT_FILES, errors_of, write_fit


def write_report(
    batch: str | os.PathLike[str],
    quote_date: Any = None,
    out: str | os.PathLike[str] | None = None,
    underlying: str | None = None,
) -> Path:
    """Write the report on a batch, or the full report on one of its dates. Nothing is fitted.

    Args:
        batch: its folder, or its `fits.jsonl`.
        quote_date: as for `load_model`; None for the whole batch.
        out: a folder. By default the batch's own, or for a date one of that name inside it.
        underlying: which one's, if the batch has several. Its folder lies between those two.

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
    if not (history := of_underlying(list(current(read_records(path)).values()), underlying, path)):
        raise Refusal(f"{path} holds no fit yet")
    # A name is users' text, and must stay inside the folder.
    home = folder / re.sub(r"\W", "_", underlying.upper()) if underlying else folder
    if quote_date is None and not (underlying and len(history) == 1):
        if out and not (Path(out).exists() and Path(out).samefile(folder)):
            refuse_history(Path(out))
            if Path(out, "fit.json").exists():
                raise Refusal(
                    f"--out {out} would overwrite the report on the fit there: choose another folder"
                )
        write_summary(history, Path(out or home))
        return Path(out or home, "report.html")
    record = load_record(path, quote_date, underlying)
    quotes = quote_store.stored(folder, record["journal"]["key"])
    if quotes is None:
        raise Refusal(
            f"{folder} does not hold the quotes of {quote_date}: run jaxstein calibrate on them with this --out"
        )
    target = Path(out or home / (record["quote_date"] or Path(record["source"]).stem))
    refuse_history(target)
    check_output(target, FIT_FILES, sources_of(quotes))
    write_fit(target, quotes, record, errors_of(record, quotes))
    return target / "report.html"
