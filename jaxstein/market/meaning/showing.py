"""Showing a user how a table was read, and what in it, or among the settings, was passed over."""

import re

import numpy as np
import pandas as pd

from jaxstein.market.cells.text import Note
from jaxstein.market.cells.values import Cells, to_numbers
from jaxstein.market.columns import MEANINGS, VALUES, normalise
from jaxstein.market.meaning.layouts import Table
from jaxstein.market.meaning.timing import has_numeric_maturities
from jaxstein.market.settings import QuoteError, ReadSettings

_LISTED = 30
# What stands for a header where a fact has no column.
_PLACES = {
    "of the grid": "the grid",
    "header": "the header",
    "section": "the sections",
    "sheet": "the sheets",
    "keys": "the keys",
}
_LIKE_A_DIVIDEND = re.compile(r"div|yield|borrow|repo(?!rt)|carry")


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
    _warn_of_lookalikes(table, chain, settings, note)
    for flag, reason in _unused_flags(table, chain, settings).items():
        note(f"warning: --{flag} is not used: {reason}")


def _headers(meaning: str, table: Table) -> list[str]:
    """None for sides, which the layout gave."""
    is_from_layout = meaning == "type" and all(column.meaning != "type" for column in table.columns)
    return [] if is_from_layout else table.origins.get(meaning) or [table.cells[meaning].name]


def _is_passed_over(meaning: str, table: Table, settings: ReadSettings) -> bool:
    if meaning in (*VALUES, "volume"):
        return meaning not in table.consulted
    if meaning in ("spot", "rate", "style"):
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
        or (written := _numbers(column)) is None
    ):
        return ""
    with np.errstate(all="ignore"):
        ratios = written / chain[name].to_numpy()
    ratio = round(float(np.median(ratios[np.isfinite(ratios)]))) if np.isfinite(ratios).any() else 1
    units = {1: "years", 12: "months", 365: "days"} if name == "maturity" else {1: "decimals", 100: "percent"}
    return f"{' as volatilities' if as_vols else ''} in {units[ratio]}" if ratio in units else ""


def _numbers(column: Cells) -> np.ndarray | None:
    try:
        return to_numbers(column, "point")
    except QuoteError:
        return None


def _warn_of_lookalikes(table: Table, chain: pd.DataFrame, settings: ReadSettings, note: Note) -> None:
    if chain[["forward", "dividend"]].isna().all(axis=None) and (chain.spot.notna().any() or settings.spot):
        for name in filter(lambda name: _LIKE_A_DIVIDEND.search(normalise(name)), table.unused):
            note(
                f"warning: column {name!r} is not used; "
                f"if it holds a continuous dividend yield, pass --column dividend={name}"
            )
    if (
        "implied_vol" not in table.consulted
        or "implied_vol" in settings.columns
        or chain.implied_vol.nunique() < 3
    ):
        return
    used = table.cells["implied_vol"]
    for column in table.others():
        if (numbers := _numbers(column)) is not None and _resembles(
            numbers[np.searchsorted(column.lines, used.lines)], chain.implied_vol
        ):
            note(
                f"warning: column {column.name!r} looks like volatilities too, but {used.name!r} is used; "
                "--column implied_vol=HEADER settles which"
            )


def _resembles(values: np.ndarray, vols: pd.Series) -> bool:
    """Of the same size, in decimals or in percent, and rising and falling with them, yet not the same."""
    both = (values > 0) & (vols > 0).to_numpy()
    if both.sum() < 3 or np.ptp(values[both]) == 0 or np.ptp(vols[both]) == 0:
        return False
    ratios = values[both] / vols[both].to_numpy()
    ratios /= 100 if np.median(ratios) > 10 else 1
    is_near = np.mean(np.abs(np.log(ratios)) < 0.5) > 0.9 and np.abs(ratios - 1).max() > 1e-3
    return bool(is_near and np.corrcoef(values[both], vols[both])[0, 1] > 0.5)


def _unused_flags(table: Table, chain: pd.DataFrame, settings: ReadSettings) -> dict[str, str]:
    has_prices, cells = chain[["bid", "price"]].notna().any(axis=None), table.cells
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
        "expiry": chain.expiry.isna().all() and "the file gives maturities",
        "underlying": (chain.underlying == "").all() and "no column names the underlying",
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
