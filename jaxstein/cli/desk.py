"""The commands `risk` and `export`."""

from pathlib import Path
from typing import Any

import click

from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE, Range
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
from jaxstein.report import risk_tables
from jaxstein.runtime.files import write_together
from jaxstein.runtime.process import configure
from jaxstein.store.formats import to_json
from jaxstein.store.outputs import check_output, to_csv
from jaxstein.workflows.config_keys import KEYS
from jaxstein.workflows.desk import prices, risk
from jaxstein.workflows.desk.export import export_grid
from jaxstein.workflows.desk.terms import complete_terms, dividends_of, growth_of

_SHIFTS = {"spot": Range(-1.0, 3.0, open="low"), "vol": Range(-1.0, 1.0, open=True), "days": NON_NEGATIVE}
_RISK_FILES = "risk.json", "risk.html"
_pick_option = click.option("--quote-date", help="YYYY-MM-DD: which of a batch's fits.")


@click.command("risk", cls=NumberLists)
@click.argument("source", metavar="FIT", type=PATH)
@click.argument("book", metavar="BOOK.csv", type=PATH)
@_pick_option
@underlying_option
@as_of_option
@style_option
@dividends_option
@click.option("--spot", type=float, help="Today's, if it has moved since the fit.")
@click.option("--spot-shifts", type=float, multiple=True, help="As shares.  [default: nine from -0.2 to 0.2]")
@click.option("--vol-shifts", type=float, multiple=True, help="As decimals.  [default: -0.05 0 0.05]")
@click.option(
    "--days", "days_shifts", type=float, multiple=True, help="Calendar days from now.  [default: 0 1 7]"
)
@click.option(
    "--explain",
    metavar="LATER_FIT",
    type=PATH,
    help="Split the change to this fit into time, spot and refit.",
)
@click.option("--explain-date", help="YYYY-MM-DD: which fit of a batch that is.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of tables.")
@click.option("--out", type=PATH, help="A folder for risk.json and risk.html.")
@options_for(KEYS["method"])
@read_options("decimal", "maturity_unit", "date_order", "rate_unit")
@column_options
def risk_command(
    source: Path,
    book: Path,
    quote_date: str | None,
    underlying: str | None,
    as_of: str | None,
    style: str | None,
    spot: float | None,
    explain: Path | None,
    explain_date: str | None,
    as_json: bool,
    out: Path | None,
    n: int | None,
    **flags: Any,
) -> int:
    """The totals of a book with a column quantity, its vega by expiry, and its value in scenarios."""
    configure()
    if explain_date and not explain:
        raise Refusal("--explain-date needs --explain")
    if out:
        check_output(out, _RISK_FILES, filter(None, (source, book, explain)))
    shifts = {name: values for name in _SHIFTS if (values := flags.pop(f"{name}_shifts"))}
    for name, values in shifts.items():
        _SHIFTS[name].checked(f"a shift of {name}", values)
    columns = column_settings(flags, {})
    options, used = read_contracts(
        book, settings := ReadSettings(**flags, **columns), say, with_quantity=True
    )
    for name in given(**flags).keys() - {*used, "dividends"}:
        say(f"warning: --{name.replace('_', '-')} is not used here")
    underlying = prices.underlying_for(options, underlying, source)
    fitted = prices.load(source, quote_date, underlying, "expiry" in options or bool(as_of), say)
    (today, options), *others = prices.by_date(fitted, options, as_of, say)
    if others:
        raise Refusal("the book has several quote dates, but its risk is for one day")
    stated = given(spot=spot, is_american=style and style == "american")
    options, exercise = complete_terms(
        options, stated, today, dividends := dividends_of(settings, today, say), say
    )
    terms, growth = risk.Book.of(options, exercise), growth_of(options, today, dividends)
    pricer = prices.pricer_of(fitted, n)
    found = risk.book_risk(fitted, today, source, terms, pricer, risk.Scenarios(**shifts), growth, say)
    if explain:
        found["explanation"] = risk.explain(
            today, prices.load(explain, explain_date, underlying, False, say), terms, pricer, say
        )
    if out:
        from jaxstein.report.risk_page import risk_page

        write_together(
            {out / _RISK_FILES[0]: to_json(found, indent=2), out / _RISK_FILES[1]: risk_page(found)}
        )
        say(f"wrote {', '.join(_RISK_FILES)} in {out}")
    click.echo(to_json(found) if as_json else risk_tables.risk_text(found) + "\n", nl=False)
    return 0


@click.command("export", cls=NumberLists)
@click.argument("source", metavar="FIT", type=PATH)
@_pick_option
@underlying_option
@as_of_option
@click.option("--strike", type=float, multiple=True, help="One or more.  [default: 81 around the forward]")
@click.option(
    "--maturity",
    type=float,
    multiple=True,
    help="One or more, in years.  [default: the fit's expiries, and days between]",
)
@options_for(KEYS["method"])
def export_command(
    source: Path,
    quote_date: str | None,
    underlying: str | None,
    as_of: str | None,
    strike: tuple[float, ...],
    maturity: tuple[float, ...],
    n: int | None,
) -> int:
    """Print a grid of implied volatilities as CSV, with no holes and no arbitrage."""
    configure()
    fitted = prices.load(source, quote_date, underlying, False, say)
    today = prices.rolled(fitted, as_of, say) if as_of else fitted
    click.echo(to_csv(export_grid(today, strike, maturity, prices.pricer_of(fitted, n), say)), nl=False)
    return 0
