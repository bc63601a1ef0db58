"""The options in one file: each sheet's reading, checked against its other columns."""

import functools
from typing import Any, NamedTuple

import pandas as pd

from jaxstein.market.cells.sources import Sheet
from jaxstein.market.cells.text import Note
from jaxstein.market.meaning.chain import select
from jaxstein.market.meaning.layouts import read_table
from jaxstein.market.meaning.maturities import has_numeric_maturities, units_a_year
from jaxstein.market.meaning.showing import show_reading
from jaxstein.market.settings import Absent, NoTable, QuoteError, ReadSettings
from jaxstein.market.witnesses import of_columns, of_times
from jaxstein.market.witnesses.evidence import SheetEvidence
from jaxstein.market.witnesses.objections import Changes, Objection, supported_reading
from jaxstein.market.witnesses.of_names import chain_or_objection


class Options(NamedTuple):
    chain: pd.DataFrame
    headers: dict[str, str]  # by meaning
    unused: list[str]
    other_times: Changes  # other readings of the dates or maturities


def read_sheets(
    sheets: list[Sheet], given: ReadSettings, settings: ReadSettings, note: Note, settled: dict[str, Changes]
) -> Options:
    """`given` are the user's settings, and `settings` those with what the prices have changed.

    Each sheet's own changes are found only once, and kept in `settled`.
    """
    names = ", ".join(repr(sheet.name) for sheet in sheets)
    if settings.sheet is not None and any(sheet.name for sheet in sheets):
        sheets = [sheet for sheet in sheets if sheet.name.casefold() == settings.sheet.casefold()]
        if not sheets:
            raise QuoteError(f"no sheet {settings.sheet!r} among {names}")
    elif settings.sheet is not None:
        note("warning: --sheet is not used: the file has just one table")
    read, passed = {}, {}
    for sheet in sheets:
        try:
            reading = supported_reading(
                functools.partial(_read_sheet, sheet, given), settings, note, settled.get(sheet.name)
            )
            options, settled[sheet.name] = reading.result, reading.changes
            read[sheet.name] = options._replace(chain=select(options.chain, settings, options.headers))
        except (NoTable, Absent) as error:
            passed[sheet.name] = error
        except QuoteError as error:
            if len(sheets) == 1:
                raise
            raise QuoteError(f"sheet {sheet.name!r} of {names}: {error}. --sheet picks one") from None
    if passed and len(sheets) > 1:
        note(f"sheets not used: {', '.join(map(repr, passed))}")
    if not read:
        raise max(
            passed.values(),
            key=lambda error: (isinstance(error, Absent), len(str(error))),
            default=NoTable("the file is empty"),
        )
    return _joined(read, settings) if len(read) > 1 else read.popitem()[1]


def _read_sheet(
    sheet: Sheet, given: ReadSettings, settings: ReadSettings, note: Note
) -> tuple[Any, dict[str, Objection]]:
    table = read_table(sheet, settings, note)
    if isinstance(found := chain_or_objection(table, settings, note), Objection):
        return None, {found.message: found}
    chain, symbols = found
    show_reading(table, chain, settings, note)
    evidence = SheetEvidence(table, chain, symbols, settings, given)
    witnesses = *of_times.WITNESSES, *of_columns.WITNESSES
    objections = {each.__name__: said for each in witnesses if (said := each(evidence))}
    headers = {meaning: column.name for meaning, column in table.cells.items()}
    if symbols is not None:
        headers.setdefault("expiry", headers["symbol"])
    other_times = of_times.other_dates(table, chain, settings)
    if has_numeric_maturities(table.cells) and not units_a_year(
        settings.maturity_unit or headers["maturity"]
    ):
        other_times[f"column {headers['maturity']!r} holds days, as the prices show"] = {
            "maturity_unit": "days"
        }
    if "by_dates" in chain:
        del chain["by_dates"]
    return Options(chain, headers, table.unused, other_times), objections


def _joined(sheets: dict[str, Options], settings: ReadSettings) -> Options:
    """Sheets may hold the calls and the puts, or an expiry each, but not the same options."""
    whole = select(pd.concat(each.chain.assign(sheet=name) for name, each in sheets.items()), settings, {})
    if (whole.groupby(["quote_date", "maturity", "is_call"], dropna=False).sheet.nunique() > 1).any():
        raise QuoteError(
            f"the sheets {', '.join(map(repr, sheets))} hold options of one date and expiry: pick one with --sheet"
        )
    return Options(
        whole.drop(columns="sheet").reset_index(drop=True),
        {meaning: name for each in sheets.values() for meaning, name in each.headers.items()},
        [name for each in sheets.values() for name in each.unused],
        {},
    )
