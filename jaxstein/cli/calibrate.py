"""What `jaxstein calibrate` prints."""

import sys
from collections import Counter
from pathlib import Path

import click
import jax
from tqdm import tqdm

from jaxstein.market.quotes import Quotes
from jaxstein.results import tables
from jaxstein.results.config import Config
from jaxstein.results.formats import Record, to_json
from jaxstein.results.records import BP, accuracy_warning, advice, saved, warnings
from jaxstein.results.run import Progress, run
from jaxstein.results.saved_fit import FIT_FILES

_LISTED_FAILURES = 10


def say(message: str) -> None:
    click.echo(message, err=True)


def calibrate_and_print(
    quotes: Quotes, config: Config, out: Path | None, as_json: bool, memory: float | None
) -> bool:
    """Returns whether every fit converged."""
    display = (_SingleDisplay if len(quotes.surfaces) == 1 else _BatchDisplay)(
        out, as_json, len(quotes.surfaces)
    )
    try:
        records = run(quotes, config, out, memory, display)
    finally:
        display.bar.close()
    if jax.process_index() == 0:
        display.ended(records)
        for line in advice(records):
            say(line)
    return all(record["converged"] for record in records)


class _Display(Progress):
    def __init__(self, out: Path | None, as_json: bool, surfaces: int) -> None:
        self.out, self.as_json, self.surfaces = out, as_json, surfaces
        self.bar = tqdm(disable=True)

    def ended(self, records: list[Record]) -> None:
        """Everything is saved."""


class _SingleDisplay(_Display):
    def begun(self, kept: int, todo: int) -> None:
        say("calibrating; a surface of a new size compiles first")
        self.bar = tqdm(desc="iterations", unit="", disable=None, leave=False)

    def iterated(self, rmse: float) -> None:
        self.bar.set_postfix_str(f"RMSE {rmse * BP:.1f} bp", False)
        self.bar.update()

    def fitted(self, record: Record) -> None:
        self.bar.close()
        if self.as_json or record["model"]:
            click.echo(to_json(saved(record)) if self.as_json else tables.fit_text(record) + "\n", nl=False)
        for warning in warnings(record):
            say(f"warning: {warning}")

    def ended(self, records: list[Record]) -> None:
        if self.out and records[0]["model"]:
            say(f"wrote {', '.join(FIT_FILES)} in {self.out}")


class _BatchDisplay(_Display):
    def begun(self, kept: int, todo: int) -> None:
        if kept:
            say(f"resuming: {kept} of {self.surfaces} surfaces are already in {self.out}")
        self.bar = tqdm(total=todo, unit=" surfaces", mininterval=0.2 if sys.stderr.isatty() else 10.0)

    def fitted(self, record: Record) -> None:
        self.bar.update()

    def ended(self, records: list[Record]) -> None:
        if self.out:
            say(f"wrote fits.csv and history.png in {self.out}")
        click.echo(
            "".join(to_json(saved(record)) for record in records)
            if self.as_json
            else tables.batch_text(records) + "\n",
            nl=False,
        )
        for warning in _batch_warnings(records):
            say(f"warning: {warning}")


def _batch_warnings(records: list[Record]) -> list[str]:
    failed = [record for record in records if not record["converged"]]
    found = [
        f"{record['quote_date'] or record['source']} did not converge: {record['reason']}"
        for record in failed[:_LISTED_FAILURES]
    ]
    if len(failed) > _LISTED_FAILURES:
        found.append(f"{len(failed) - _LISTED_FAILURES} more did not converge")
    fitted = [record for record in records if record["model"]]
    bounds = Counter(name for record in fitted for name in record["at_bound"])
    found += [f"{name} is at a bound in {count} fits" for name, count in bounds.items()]
    if inexact := [error for record in fitted if accuracy_warning(error := record["pricing_error_bp"])]:
        found.append(
            f"in {len(inexact)} fits, {accuracy_warning(None if None in inexact else max(inexact))[0]}"
        )
    return found
