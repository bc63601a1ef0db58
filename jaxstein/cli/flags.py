"""Flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxstein.base.messages import Refusal
from jaxstein.market.settings import CHOICES

PATH = click.Path(path_type=Path)
_READ_FLAGS: dict[str, tuple[Any, str]] = {
    "quote_date": (str, "YYYY-MM-DD, for a file without one; else picks that date."),
    "expiry": (str, "YYYY-MM-DD, for a file without one; else picks that expiry."),
    "spot": (float, "The underlying's price. With a rate it sets the forwards."),
    "rate": (float, "The continuous interest rate, as a decimal."),
    "min_days": (float, "Drop shorter maturities.  [default: 3]"),
    "max_days": (float, "Drop longer maturities."),
    "min_delta": (float, "Drop strikes with a lower call delta.  [default: 0.01]"),
    "max_delta": (float, "Drop strikes with a higher call delta.  [default: 0.99]"),
    "date_order": (str, "Of dates like 03/04/2023."),
    "decimal": (str, "The decimal mark."),
    "vol_unit": (str, "Of the file's volatilities."),
    "rate_unit": (str, "Of the file's rates."),
    "maturity_unit": (str, "Of the file's maturity column."),
    "values": (str, "What the bid, ask or price columns hold."),
    "strike_scale": (float, "Multiplies the file's strikes, as 0.001 does for thousandths."),
    "price_scale": (float, "Multiplies the options' prices, as 0.01 does for cents."),
    "underlying": (str, "Picks one, in a file with several."),
    "sheet": (str, "Picks one sheet of a workbook, or one file of an archive."),
    "style": (str, "american takes out the premium for early exercise.  [default: as the file says]"),
    "forward_from": (str, "Where the given forward and put-call parity disagree."),
}
size_option = click.option(
    "--n", type=int, help="The size of the basis; more is more accurate.  [default: 16]"
)


def column_options(command: Any) -> Any:
    command = click.option(
        "--ignore-column", metavar="HEADER", multiple=True, help="Reads the file as if it had no such column."
    )(command)
    return click.option(
        "--column", metavar="MEANING=HEADER", multiple=True, help="Names a column, as in strike=Basispreis."
    )(command)


def column_settings(flags: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    """Takes those two flags out of `flags`. They add to the config's."""
    pairs = [text.split("=", 1) for text in flags.pop("column")]
    if any(len(pair) != 2 for pair in pairs):
        raise Refusal("--column takes MEANING=HEADER, as in --column strike=Basispreis")
    ignored = [*config.get("ignore_columns", []), *flags.pop("ignore_column")]
    return {"columns": config.get("columns", {}) | dict(pairs), "ignore_columns": ignored}


def read_options(*names: str) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for name in reversed(names or tuple(_READ_FLAGS)):
            kind, text = _READ_FLAGS[name]
            kind = click.Choice(CHOICES[name]) if name in CHOICES else kind
            command = click.option("--" + name.replace("_", "-"), type=kind, help=text)(command)
        return command

    return decorate


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}
