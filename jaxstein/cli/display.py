"""What `jaxstein calibrate` prints."""

import sys
from pathlib import Path
from typing import Any

import click
from tqdm import tqdm

from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.market.quotes import Quotes
from jaxstein.report import tables
from jaxstein.store.formats import Record, to_json
from jaxstein.store.records import advice, batch_warnings, saved, warnings
from jaxstein.workflows.config import Config
from jaxstein.workflows.from_quotes import fit_quotes
from jaxstein.workflows.history.fitting import Progress


def say(message: str) -> None:
    click.echo(message, err=True)


def calibrate_and_print(
    quotes: Quotes,
    config: Config,
    out: Path | None,
    as_json: bool,
    memory: float | None,
    executor: Any,
) -> bool:
    """Returns whether every fit converged."""
    display = (_SingleDisplay if len(quotes.surfaces) == 1 else _BatchDisplay)(
        out, as_json, len(quotes.surfaces)
    )
    try:
        records = fit_quotes(quotes, config, out, memory, display, executor)
    finally:
        display.bar.close()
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

    def note(self, message: str) -> None:
        self.bar.close()
        say(message)


class _SingleDisplay(_Display):
    def begun(self, kept: int, todo: int) -> None:
        self.printed = False
        say(f"this surface is already in {self.out}" if kept else "calibrating")

    def fitted(self, record: Record, outcome: Outcome) -> None:
        self.print(record)

    def print(self, record: Record) -> None:
        self.printed = True
        if self.as_json or record["model"]:
            click.echo(to_json(saved(record)) if self.as_json else tables.fit_text(record) + "\n", nl=False)
        for warning in warnings(record):
            say(f"warning: {warning}")

    def ended(self, records: list[Record]) -> None:
        if not self.printed:
            self.print(records[0])


class _BatchDisplay(_Display):
    def begun(self, kept: int, todo: int) -> None:
        if kept:
            say(f"resuming: {kept} of {self.surfaces} surfaces are already in {self.out}")
        self.todo = todo

    def ready(self) -> None:
        """The bar's clock does not run while programs compile."""
        if self.bar.disable:
            self.bar = tqdm(
                total=self.todo, unit=" surfaces", mininterval=0.2 if sys.stderr.isatty() else 10.0
            )
        else:
            self.bar.unpause()

    def fitted(self, record: Record, outcome: Outcome) -> None:
        self.bar.update()

    def ended(self, records: list[Record]) -> None:
        click.echo(
            "".join(to_json(saved(record)) for record in records)
            if self.as_json
            else tables.batch_text(records) + "\n",
            nl=False,
        )
        for warning in batch_warnings(records):
            say(f"warning: {warning}")
