"""From quotes and a config to saved results: all that `jaxstein calibrate` does but print."""

import contextlib
import hashlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jaxstein.base.arrays import precision
from jaxstein.base.files import write_together
from jaxstein.batch.calibrate import run_batch
from jaxstein.batch.group import Resources
from jaxstein.batch.hosts import gathered, own_share
from jaxstein.batch.outcome import Outcome
from jaxstein.calibration.fit import Status
from jaxstein.market.quotes import COLUMNS, Part, Quotes
from jaxstein.market.settings import QuoteError
from jaxstein.results import tables
from jaxstein.results.config import Config, ConfigSource, load_config
from jaxstein.results.files import check_output, to_csv
from jaxstein.results.formats import Record
from jaxstein.results.journal import Journal
from jaxstein.results.records import make_record, saved
from jaxstein.results.saved_fit import FIT_FILES, write_fit

BATCH_FILES = ("run.json", "fits.jsonl", "fits.csv", "history.png")


class Progress:
    """What a run reports on the way. This one ignores it."""

    def begun(self, kept: int, todo: int) -> None:
        """`kept` surfaces were saved by an earlier run, and this process will fit `todo`."""

    def iterated(self, rmse: float) -> None:
        """A single surface's starts have taken a step."""

    def fitted(self, record: Record) -> None:
        """One surface is done."""


def calibrate_quotes(
    quotes: Quotes,
    config: ConfigSource = None,
    out: str | os.PathLike[str] | None = None,
    *,
    memory: float | None = None,
) -> list[Record]:
    """Fit every surface of `quotes`, and save the results, as `jaxstein calibrate` does.

    Args:
        quotes: from `read_quotes`.
        config: a TOML file, or its tables as a dict. Its [quotes] table is for `read_quotes`.
        out: a folder for one surface's fit and report, or for the journal of several, from which a
            second call resumes.
        memory: bytes of working memory per device; by default most of an accelerator's, or 1 GiB.

    Returns:
        For each surface, the dict that `fit.json` holds.

    Raises:
        ValueError: naming a bad setting, or a folder that holds another batch.
        OSError: if the results cannot be written.
    """
    records = run(quotes, load_config(config), None if out is None else Path(out), memory, Progress())
    return list(map(saved, records))


def run(
    quotes: Quotes, config: Config, out: Path | None, memory: float | None, progress: Progress
) -> list[Record]:
    single = len(quotes.surfaces) == 1
    if out:
        check_output(out, FIT_FILES if single else BATCH_FILES, quotes)
    return (_single if single else _batch)(quotes, config, out, memory, progress)


def _single(
    quotes: Quotes, config: Config, out: Path | None, memory: float | None, progress: Progress
) -> list[Record]:
    if jax.process_count() > 1:
        raise ValueError("one surface cannot be shared between processes")
    [part] = quotes.parts()
    surface = part.surface(config.calibration["weights"])
    progress.begun(0, 1)
    # For one surface, compiling a coarse level would take longer than it saves.
    resources = _resources(config, memory)._replace(coarse=False, on_iteration=progress.iterated)
    [(outcome, gap)] = run_batch(config.start, {0: surface}, config.options(), resources)
    record = make_record(part, outcome, config.method, gap)
    progress.fitted(record)
    if out and record["model"] and outcome.errors is not None:
        write_fit(out, quotes, record, outcome.errors)
    return [record]


def _batch(
    quotes: Quotes, config: Config, out: Path | None, memory: float | None, progress: Progress
) -> list[Record]:
    parts = quotes.parts()
    with contextlib.ExitStack() as stack:
        journal = Journal(out, _fingerprint(quotes, config), jax.process_index()) if out else None
        if journal:
            stack.callback(journal.close)
        # Hosts need not share a disk, so they pool what each has saved.
        done = dict(gathered(list(journal.done.items()) if journal else []))
        todo = {position: parts[position] for position in own_share(len(parts)) if position not in done}
        progress.begun(len(done), len(todo))
        fresh = []
        for record in _records(todo, config, memory):
            if journal:
                journal.append(record)
            fresh.append((record["surface"], record))
            progress.fitted(record)
        done |= dict(gathered(fresh))
        records = [done[position] for position in range(len(parts))]
        if out and jax.process_index() == 0:
            _write_summary(records, out)
    return records


def _records(parts: dict[int, Part], config: Config, memory: float | None) -> Iterator[Record]:
    surfaces = {}
    for position, part in parts.items():
        try:
            surfaces[position] = part.surface(config.calibration["weights"])
        except QuoteError as error:
            yield make_record(part, Outcome(position, Status.INVALID, str(error), None, None), None, math.nan)
    for outcome, gap in run_batch(config.start, surfaces, config.options(), _resources(config, memory)):
        yield make_record(parts[outcome.position], outcome, config.method, gap)


def _resources(config: Config, memory: float | None) -> Resources:
    return Resources(config.calibration["starts"], memory, checked=True, one_off=True)


def _write_summary(records: list[Record], out: Path) -> None:
    from jaxstein.results import plots

    table = tables.batch_table(records)
    with plots.styled():
        picture = plots.render(plots.history(table), "png")
    write_together({out / "fits.csv": to_csv(table), out / "history.png": picture})


def _fingerprint(quotes: Quotes, config: Config) -> str:
    """Of everything that a fit depends on. File names and the order of rows do not count."""
    digest = hashlib.sha256(f"{config.fingerprint()} {precision().dtype}".encode())
    digest.update(quotes.surfaces.quote_date.to_numpy("datetime64[D]").tobytes())
    numbers = quotes.table[["surface", *COLUMNS[2:], "weight"]].to_numpy(float)
    # Rounded, because volatilities from prices can differ between machines in the last bits.
    digest.update(np.nan_to_num(numbers, nan=-1.0).astype("<f4").tobytes())
    return digest.hexdigest()
