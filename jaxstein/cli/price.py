"""The command `price`."""

import json
from pathlib import Path
from typing import Any

import click
import pandas as pd

from jaxstein.base.messages import Refusal
from jaxstein.cli.display import say
from jaxstein.cli.flags import (
    PATH,
    NumberLists,
    as_of_option,
    column_options,
    column_settings,
    dividends_option,
    given,
    options_for,
    read_options,
    style_option,
    underlying_option,
)
from jaxstein.market.contracts import read_contracts
from jaxstein.market.settings import ReadSettings
from jaxstein.runtime.process import configure
from jaxstein.store.formats import iso_date
from jaxstein.store.outputs import to_csv
from jaxstein.workflows.config_keys import KEYS
from jaxstein.workflows.desk import prices
from jaxstein.workflows.desk.terms import complete_terms, dividends_of, every_pair, in_standard_units
from jaxstein.workflows.desk.vix import is_on_vix, vix_table

# The flags that stand in for a column of the contracts.
_TERMS = "forward", "discount", "spot", "rate", "dividend", "start"


def _time_or_date(text: str) -> float | pd.Timestamp:
    try:
        return float(text)
    except ValueError:
        return pd.Timestamp(iso_date(text))


@click.command("price", cls=NumberLists)
@click.argument("source", metavar="FIT.json|BATCH|CONFIG.toml", type=PATH)
@click.argument("contracts", metavar="[CONTRACTS.csv]", type=PATH, required=False)
@click.option("--quote-date", help="YYYY-MM-DD: which of a batch's fits, or today for an undated model.")
@underlying_option
@as_of_option
@click.option("--strike", type=float, multiple=True, help="One or more; each is priced at every maturity.")
@click.option("--maturity", type=float, multiple=True, help="One or more, in years.")
@click.option("--expiry", multiple=True, help="YYYY-MM-DD, in place of --maturity; one or more.")
@click.option(
    "--start",
    type=_time_or_date,
    metavar="YEARS|DATE",
    help="Prices forward starts, with strikes as shares of the spot then.",
)
@click.option("--spot", type=float, help="With the rate and the dividend, it sets the forwards.")
@click.option(
    "--rate", type=float, help="The continuous interest rate, as a decimal.  [default: the fit's own]"
)
@click.option("--dividend", type=float, help="The continuous yield, as a decimal.  [default: the fit's own]")
@dividends_option
@click.option("--forward", type=float, help="By default the fit's own, interpolated; 1 for a config.")
@click.option("--discount", type=float, help="By default the fit's own if it has any, else 1.")
@click.option("--put/--call", default=None, help="[default: call]")
@style_option
@click.option("--vix", is_flag=True, help="Price options on the VIX, in points. With no strike, its futures.")
@click.option("--greeks", is_flag=True, help="Add the Greeks, and d_NAME for each parameter.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object per option instead of CSV.")
@options_for(KEYS["method"])
@read_options("decimal", "maturity_unit", "date_order", "rate_unit")
@column_options
def price_command(
    source: Path,
    contracts: Path | None,
    quote_date: str | None,
    underlying: str | None,
    as_of: str | None,
    strike: tuple[float, ...],
    maturity: tuple[float, ...],
    expiry: tuple[str, ...],
    put: bool | None,
    style: str | None,
    vix: bool,
    greeks: bool,
    as_json: bool,
    n: int | None,
    **flags: Any,
) -> int:
    """Price options with a saved fit, or with a config that gives every parameter."""
    configure()
    notes: list[str] = []
    terms = given(
        **{name: flags.pop(name) for name in _TERMS},
        is_call=None if put is None else not put,
        is_american=style and style == "american",
    )
    columns = column_settings(flags, {})
    settings = ReadSettings(**flags, **columns)
    if contracts and not (strike or maturity or expiry):
        options, used = read_contracts(contracts, settings, notes.append)
    elif (strike or vix) and bool(maturity) != bool(expiry) and not contracts:
        options, used = every_pair(strike or (0.0,), maturity, expiry, settings)
        flags |= {"column": columns["columns"] or None, "ignore_column": columns["ignore_columns"] or None}
    else:
        raise Refusal("give --strike with --maturity or --expiry, or else a file of contracts")
    terms, units = in_standard_units(terms, settings)
    unused = [name.replace("_", "-") for name in given(**flags) if name not in {*used, *units, "dividends"}]
    notes += [f"warning: --{flag} is not used here" for flag in unused]
    has_dates = (
        "expiry" in options
        or bool(as_of or settings.dividends)
        or isinstance(terms.get("start"), pd.Timestamp)
    )
    fitted = prices.load(
        source, quote_date, prices.underlying_for(options, underlying, source), has_dates, notes.append
    )
    vix = vix or is_on_vix(options, fitted)
    if vix and greeks:
        raise Refusal(
            "--greeks is not available on the VIX: differentiate vix_option in Python, or use quote_risk"
        )
    pricer, note = prices.pricer_of(fitted, n), notes.append
    tables = [
        vix_table(fit, rows, terms, pricer, note)
        if vix
        else prices.price_table(
            fit.model,
            *complete_terms(rows, terms, fit, dividends_of(settings, fit, note), note),
            pricer,
            greeks,
            note,
        )
        for fit, rows in prices.by_date(fitted, options, as_of, note)
    ]
    table = pd.concat(tables).sort_index()
    for text in dict.fromkeys(notes):
        say(text)
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    click.echo("".join(json.dumps(row) + "\n" for row in rows) if as_json else to_csv(table), nl=False)
    return 0
