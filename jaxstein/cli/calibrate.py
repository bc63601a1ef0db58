"""`jaxstein calibrate`: one surface with its report, or a batch with its journal."""

import contextlib
import hashlib
import itertools
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import click
import jax
import numpy as np
from tqdm import tqdm

from jaxstein.base.arrays import precision
from jaxstein.base.files import write_together
from jaxstein.batch import compiling
from jaxstein.batch.calibrate import run_batch
from jaxstein.batch.hosts import gathered, own_share
from jaxstein.batch.outcome import Outcome
from jaxstein.calibration.fit import Fit, Status
from jaxstein.market.quotes import COLUMNS, Quotes
from jaxstein.market.settings import QuoteError
from jaxstein.results import tables
from jaxstein.results.config import Config
from jaxstein.results.files import check_output, to_csv
from jaxstein.results.journal import Journal
from jaxstein.results.records import BP, Record, accuracy_warning, make_record, to_json, warnings

_REPORT_FILES = ("fit.json", "errors.csv", "dropped.csv", "report.html")
_BATCH_FILES = ("run.json", "fits.jsonl", "fits.csv", "history.png")
# Below this many fits, compiling takes longer than running.
_SHORT_JOB = 100
_LISTED_FAILURES = 10


def say(message: str) -> None:
    click.echo(message, err=True)


def calibrate_quotes(
    quotes: Quotes, inputs: list[Path], config: Config, out: Path | None, as_json: bool, memory: float
) -> bool:
    """Fit, print and save. Returns whether every fit converged."""
    single = len(quotes.surfaces) == 1
    if out:
        check_output(out, _REPORT_FILES if single else _BATCH_FILES, inputs)
    if single and jax.process_count() > 1:
        raise ValueError("one surface cannot be shared between processes")
    records = (
        [_single(quotes, config, out, as_json, memory)]
        if single
        else _batch(quotes, config, out, as_json, memory)
    )
    return all(record["converged"] for record in records)


def _fits(
    parts: dict[int, Quotes], config: Config, memory: float, on_iteration: Callable[[Fit], None] | None = None
) -> Iterator[tuple[Outcome, Record]]:
    starts, surfaces, refused = config.calibration["starts"], {}, []
    for position, part in parts.items():
        try:
            surfaces[position] = part.surface(config.calibration["weights"])
        except QuoteError as error:
            refused.append(Outcome(position, Status.INVALID, str(error), None, None))
    compiler = compiling.compiler(short_job=len(surfaces) * starts < _SHORT_JOB)
    fitted = run_batch(config.start, surfaces, config.options(), starts, memory, None, compiler, on_iteration)
    for outcome in itertools.chain(refused, fitted):
        yield outcome, make_record(parts[outcome.position], outcome, config, compiler)


def _single(quotes: Quotes, config: Config, out: Path | None, as_json: bool, memory: float) -> Record:
    quotes.surface(config.calibration["weights"])
    say("calibrating; a surface of a new size compiles first, which takes about half a minute")
    with tqdm(desc="iterations", unit="", disable=None, leave=False) as bar:

        def show(fits: Fit) -> None:
            bar.set_postfix_str(
                f"RMSE {np.min(np.nan_to_num(np.asarray(fits.rmse), nan=np.inf)) * BP:.1f} bp", False
            )
            bar.update()

        [(outcome, record)] = _fits({0: quotes}, config, memory, show)
    if as_json or record["model"]:
        click.echo(to_json(record) if as_json else tables.fit_text(record) + "\n", nl=False)
    for warning in warnings(record):
        say(f"warning: {warning}")
    if out and record["model"]:
        _write_report(out, quotes, outcome, record)
    return record


def _write_report(out: Path, quotes: Quotes, outcome: Outcome, record: Record) -> None:
    from jaxstein.results.report import page

    assert outcome.fit is not None and outcome.errors is not None
    comparison = quotes.table[COLUMNS].rename(columns={"implied_vol": "market_vol"})
    comparison = comparison.assign(
        model_vol=comparison.market_vol + outcome.errors, error_bp=outcome.errors * BP
    )
    contents = (
        to_json(record, indent=2),
        to_csv(comparison),
        to_csv(quotes.dropped.drop(columns="surface").astype({"is_call": "boolean"})),
        page(record, outcome.fit.model, quotes, comparison),
    )
    write_together({out / name: content for name, content in zip(_REPORT_FILES, contents, strict=True)})
    say(f"wrote {', '.join(_REPORT_FILES)} in {out}")


def _batch(quotes: Quotes, config: Config, out: Path | None, as_json: bool, memory: float) -> list[Record]:
    parts = quotes.split()
    with contextlib.ExitStack() as stack:
        journal = Journal(out, _fingerprint(quotes, config), jax.process_index()) if out else None
        if journal:
            stack.callback(journal.close)
        # Hosts need not share a disk, so they pool what each has saved.
        done = dict(gathered(list(journal.done.items()) if journal else []))
        if done:
            say(f"resuming: {len(done)} of {len(parts)} surfaces are already in {out}")
        share = own_share(len(parts))
        todo = {position: parts[position] for position in share if position not in done}
        interval = 0.2 if sys.stderr.isatty() else 10.0
        fresh = []
        with tqdm(
            total=len(share), initial=len(share) - len(todo), unit=" surfaces", mininterval=interval
        ) as bar:
            for _, record in _fits(todo, config, memory):
                if journal:
                    journal.append(record)
                fresh.append((record["surface"], record))
                bar.update()
        done |= dict(gathered(fresh))
        records = [done[position] for position in range(len(parts))]
        if jax.process_index() == 0:
            _finish_batch(records, out, as_json)
    return records


def _finish_batch(records: list[Record], out: Path | None, as_json: bool) -> None:
    if out:
        from jaxstein.results import plots

        table = tables.batch_table(records)
        with plots.styled():
            picture = plots.render(plots.history(table), "png")
        write_together({out / "fits.csv": to_csv(table), out / "history.png": picture})
        say(f"wrote fits.csv and history.png in {out}")
    click.echo("".join(map(to_json, records)) if as_json else tables.batch_text(records) + "\n", nl=False)
    failed = [record for record in records if not record["converged"]]
    for record in failed[:_LISTED_FAILURES]:
        say(f"warning: {record['quote_date'] or record['source']} did not converge: {record['reason']}")
    if len(failed) > _LISTED_FAILURES:
        say(f"warning: {len(failed) - _LISTED_FAILURES} more did not converge")
    fitted = [record for record in records if record["model"]]
    for name, count in Counter(name for record in fitted for name in record["at_bound"]).items():
        say(f"warning: {name} is at a bound in {count} fits")
    if inexact := [error for record in fitted if accuracy_warning(error := record["pricing_error_bp"])]:
        say(
            f"warning: in {len(inexact)} fits, {accuracy_warning(None if None in inexact else max(inexact))[0]}"
        )


def _fingerprint(quotes: Quotes, config: Config) -> str:
    """Of everything that a fit depends on. File names and the order of rows do not count."""
    digest = hashlib.sha256(f"{config.fingerprint()} {precision().dtype}".encode())
    digest.update(quotes.surfaces.quote_date.to_numpy("datetime64[D]").tobytes())
    numbers = quotes.table[["surface", *COLUMNS[2:], "weight"]].to_numpy(float)
    # Rounded, because volatilities from prices can differ between machines in the last bits.
    digest.update(np.nan_to_num(numbers, nan=-1.0).astype("<f4").tobytes())
    return digest.hexdigest()
