"""The command `price`."""

import json
import re
from pathlib import Path
from typing import Any

import click

from jaxstein.base.messages import Refusal
from jaxstein.cli.display import say
from jaxstein.cli.flags import PATH, column_options, column_settings, given, options_for, read_options
from jaxstein.market.contracts import read_contracts
from jaxstein.market.settings import ReadSettings
from jaxstein.runtime.process import configure
from jaxstein.store.outputs import to_csv
from jaxstein.workflows import prices
from jaxstein.workflows.config_keys import KEYS
from jaxstein.workflows.terms import complete_terms, every_pair, in_standard_units

# The flags that stand in for a column of the contracts.
_TERMS = "forward", "discount", "spot", "rate", "dividend", "start"


class _NumberLists(click.Command):
    """Takes `--strike 90 100` and `--strike 90,100` as `--strike 90 --strike 100`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        flag = None
        for arg in args:
            if flag and re.fullmatch(r"[-+]?[\d.][-+\d.,eE]*", arg):
                spread = spread[:-1] if spread[-1] == flag else spread
                spread += [word for number in arg.split(",") if number for word in (flag, number)]
            else:
                flag = arg if arg in ("--strike", "--maturity", "--expiry") else None
                spread.append(arg)
        return super().parse_args(ctx, spread)


@click.command("price", cls=_NumberLists)
@click.argument("source", metavar="FIT.json|BATCH|CONFIG.toml", type=PATH)
@click.argument("contracts", metavar="[CONTRACTS.csv]", type=PATH, required=False)
@click.option("--quote-date", help="YYYY-MM-DD: which of a batch's fits, or today for an undated model.")
@click.option("--strike", type=float, multiple=True, help="One or more; each is priced at every maturity.")
@click.option("--maturity", type=float, multiple=True, help="One or more, in years.")
@click.option("--expiry", multiple=True, help="YYYY-MM-DD, in place of --maturity; one or more.")
@click.option(
    "--start", type=float, help="In years: prices forward starts, with strikes as shares of the spot then."
)
@click.option("--spot", type=float, help="With the rate and the dividend, it sets the forwards.")
@click.option(
    "--rate", type=float, help="The continuous interest rate, as a decimal.  [default: the fit's own]"
)
@click.option("--dividend", type=float, help="The continuous yield, as a decimal.  [default: the fit's own]")
@click.option("--forward", type=float, help="By default the fit's own, interpolated; 1 for a config.")
@click.option("--discount", type=float, help="By default the fit's own if it has any, else 1.")
@click.option("--put/--call", default=None, help="[default: call]")
@click.option("--greeks", is_flag=True, help="Add the Greeks, and d_NAME for each parameter.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object per option instead of CSV.")
@options_for(KEYS["method"])
@read_options("decimal", "maturity_unit", "date_order", "rate_unit")
@column_options
def price_command(
    source: Path,
    contracts: Path | None,
    quote_date: str | None,
    strike: tuple[float, ...],
    maturity: tuple[float, ...],
    expiry: tuple[str, ...],
    put: bool | None,
    greeks: bool,
    as_json: bool,
    n: int | None,
    **flags: Any,
) -> int:
    """Price European options with a saved fit, or with a config that gives every parameter."""
    configure()
    notes: list[str] = []
    terms = given(**{name: flags.pop(name) for name in _TERMS}, is_call=None if put is None else not put)
    columns = column_settings(flags, {})
    settings = ReadSettings(**flags, **columns)
    if contracts and not (strike or maturity or expiry):
        options, used = read_contracts(contracts, settings, notes.append)
    elif strike and bool(maturity) != bool(expiry) and not contracts:
        options, used = every_pair(strike, maturity, expiry, settings)
        flags |= {"column": columns["columns"] or None, "ignore_column": columns["ignore_columns"] or None}
    else:
        raise Refusal("give --strike with --maturity or --expiry, or else a file of contracts")
    terms, units = in_standard_units(terms, settings)
    unused = [name.replace("_", "-") for name in given(**flags) if name not in used | units]
    notes += [f"warning: --{flag} is not used here" for flag in unused]
    model, record = prices.load(source, quote_date, "expiry" in options, notes.append)
    options = complete_terms(options, terms, record, notes.append)
    method = (record.get("method") or {}) | given(n=n)
    table = prices.price_table(model, options, method, greeks, notes.append)
    for note in notes:
        say(note)
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    click.echo("".join(json.dumps(row) + "\n" for row in rows) if as_json else to_csv(table), nl=False)
    return 0
