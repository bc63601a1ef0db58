"""Showing a user how a table was read, and what in it, or among the settings, was passed over."""

import numpy as np
import pandas as pd

from jaxstein.market.cells.column import Cells
from jaxstein.market.cells.numbers import numbers_if_any
from jaxstein.market.cells.text import Note
from jaxstein.market.columns import MEANINGS, VALUES
from jaxstein.market.meaning.layouts import Table
from jaxstein.market.meaning.maturities import has_numeric_maturities, units_a_year
from jaxstein.market.settings import ReadSettings

_LISTED = 30
# What stands for a header where a fact has no column.
_PLACES = {
    "of the grid": "the grid",
    "header": "the header",
    "section": "the sections",
    "sheet": "the sheets",
    "keys": "the keys",
    "spot over the grid": "the rows over the grid",
}


def unused_text(names: list[str]) -> str:
    return ", ".join(map(repr, names[:_LISTED])) + (", …" if len(names) > _LISTED else "")


def show_reading(table: Table, chain: pd.DataFrame, settings: ReadSettings, note: Note) -> None:
    passed = [meaning for meaning in table.cells if _is_passed_over(meaning, table, settings)]
    facts = [
        f"{meaning} from {' and '.join(_PLACES.get(name) or repr(name) for name in _headers(meaning, table))}"
        + _unit(meaning, table.cells[meaning], chain)
        for meaning in sorted(table.cells, key=list(MEANINGS).index)
        if meaning not in passed and _headers(meaning, table)
    ]
    note(f"read {'; '.join(facts)}")
    if unused := table.unused + [name for meaning in sorted(passed) for name in _headers(meaning, table)]:
        note(f"columns not used: {unused_text(unused)}")
    for flag, reason in _unused_flags(table, chain, settings).items():
        note(f"warning: --{flag} is not used: {reason}")
    if "by_dates" not in chain and _has_whole_years(table, chain, settings):
        note(
            f"guess: the whole numbers in {table.cells['maturity'].name!r} are years; --maturity-unit days says otherwise"
        )


def _has_whole_years(table: Table, chain: pd.DataFrame, settings: ReadSettings) -> bool:
    if not has_numeric_maturities(table.cells) or units_a_year(
        settings.maturity_unit or table.cells["maturity"].name
    ):
        return False
    return bool((chain.maturity.dropna() % 1 == 0).all())


def _headers(meaning: str, table: Table) -> list[str]:
    """None for sides, which the layout gave."""
    is_from_layout = meaning == "type" and all(column.meaning != "type" for column in table.columns)
    return [] if is_from_layout else table.origins.get(meaning) or [table.cells[meaning].name]


def _is_passed_over(meaning: str, table: Table, settings: ReadSettings) -> bool:
    if meaning in (*VALUES, "volume"):
        return meaning not in table.consulted
    if meaning in ("spot", "rate", "style", "time_zone"):
        return getattr(settings, meaning) is not None
    better = {
        "last_trade": "quote_date",
        "days": "maturity",
        "moneyness": "strike",
        "log_moneyness": "strike",
    }
    return better.get(meaning) in table.cells or (meaning == "last_trade" and settings.quote_date is not None)


def _unit(meaning: str, column: Cells, chain: pd.DataFrame) -> str:
    """From what became of the numbers."""
    if meaning == "days":
        return " in days"
    as_vols = meaning in ("bid", "ask", "price") and chain[meaning].isna().all()
    name = {"bid": "bid_vol", "ask": "ask_vol", "price": "implied_vol"}[meaning] if as_vols else meaning
    if name in ("bid", "ask", "price"):
        return " as prices"
    if (
        name not in ("maturity", "rate", "dividend", "implied_vol", "bid_vol", "ask_vol")
        or (written := numbers_if_any(column)) is None
    ):
        return ""
    with np.errstate(all="ignore"):
        ratios = written / chain[name].to_numpy()
    ratio = round(float(np.median(ratios[np.isfinite(ratios)]))) if np.isfinite(ratios).any() else 1
    units = {1: "years", 12: "months", 365: "days"} if name == "maturity" else {1: "decimals", 100: "percent"}
    return f"{' as volatilities' if as_vols else ''} in {units[ratio]}" if ratio in units else ""


def _unused_flags(table: Table, chain: pd.DataFrame, settings: ReadSettings) -> dict[str, str]:
    has_prices, cells = not (chain.bid.isna().all() and chain.price.isna().all()), table.cells
    idle = {
        "vol_unit": has_prices and "the quotes are prices",
        "price_scale": not has_prices and "the quotes are volatilities",
        "style": settings.style == "american" and not has_prices and "the quotes are volatilities",
        "forward_from": not has_prices and "volatilities give no put-call parity",
        "rate_unit": cells.keys().isdisjoint(("rate", "dividend"))
        and "it is for a column of rates, and there is none",
        "maturity_unit": not has_numeric_maturities(cells) and "no column gives maturities as numbers",
        "date_order": cells.keys().isdisjoint(("quote_date", "last_trade", "expiry"))
        and "no column gives dates",
        "expiry": settings.expiry and chain.expiry.isna().all() and "the file gives maturities",
        "underlying": settings.underlying
        and not settings.takes_all_underlyings
        and (chain.underlying == "").all()
        and "no column names the underlying",
    }
    found = {
        name.replace("_", "-"): why
        for name, why in idle.items()
        if why and getattr(settings, name) is not None
    }
    headers = {str(cell).strip() for cell in table.header}
    return found | {
        f"ignore-column {name}": "there is no such column"
        for name in settings.ignore_columns
        if name not in headers
    }
