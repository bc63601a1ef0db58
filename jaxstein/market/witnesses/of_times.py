"""What a sheet's columns say of its dates and maturities."""

import itertools
import re

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.columns import normalise
from jaxstein.market.finance.smiles import is_one_chain, numbered
from jaxstein.market.meaning.layouts import Table
from jaxstein.market.meaning.markets import MARKETS, market_of
from jaxstein.market.meaning.maturities import has_numeric_maturities, only_rounds
from jaxstein.market.meaning.quote_times import is_after_midnight
from jaxstein.market.meaning.unnamed import unnamed_dates
from jaxstein.market.settings import Change, ReadSettings, with_column, without_columns
from jaxstein.market.vendors import CRYPTO
from jaxstein.market.witnesses.evidence import MANY, SheetEvidence, dates_if_any
from jaxstein.market.witnesses.objections import Objection
from jaxstein.market.zones import NEW_YORK

# How far a stated maturity may be from the dates' own: in days, and as a share. Years may follow another day count.
_SLACK = {"days": (0.9, 0.0), "years": (2.5, 0.05), "tenors": (5.0, 0.2)}
_LIKE_A_LISTING = re.compile(r"creat|list|issue")
# Within one snapshot, a forward moves by less than this share.
_JITTER = 0.003
_TRADING_DAYS = 252
_LONG_WEEKEND = 4  # days


def _dates_that_split_a_chain(evidence: SheetEvidence) -> Objection | None:
    """If no option is quoted on two of the dates, and together they make smooth smiles, they are not the quotes' dates."""
    table, chain, _, settings, given = evidence
    if (
        "quote_date" not in table.cells
        or "quote_date" in given.columns
        or chain.quote_date.nunique() < 2
        or chain.expiry.isna().all()
    ):
        return None
    smiles = numbered(chain, ["underlying", "series", "expiry", "is_call"])
    if pd.Series(numbered(chain[["strike"]].assign(smile=smiles), ["smile", "strike"])).duplicated().any():
        return None
    value = chain.price.fillna(chain.ask).fillna(chain.implied_vol).fillna(chain.ask_vol)
    name, spread = table.cells["quote_date"].name, (chain.ask - chain.bid).fillna(0.0)
    # Strikes that follow the spot never repeat, but then the spot moves.
    levels = chain[["spot", "forward"]].groupby(smiles)
    if (levels.max() > (1 + _JITTER) * levels.min()).any(axis=None):
        return None
    if not (
        _LIKE_A_LISTING.search(normalise(name))
        or is_one_chain(smiles, chain.quote_date, chain.strike, value, spread)
    ):
        return None
    fault = f"column {name!r} gives the options of one chain {chain.quote_date.nunique()} dates, as listings or last trades do"
    return Objection(
        f"{fault}: pass --quote-date YYYY-MM-DD, or --column quote_date={name} if each date is a surface",
        {f"{fault}, so it is not used": without_columns(name)},
    )


def _one_date_beside_the_latest_trade(evidence: SheetEvidence) -> Objection | None:
    table, chain, _, settings, _ = evidence
    if "last_trade" not in table.cells or "quote_date" in table.cells or settings.quote_date:
        return None
    latest = chain.quote_date.max()
    single = {
        name: dates.max().normalize()
        for name, dates in _dates_by_column(evidence).items()
        if dates.dt.normalize().nunique() == 1
    }
    for name, date in single.items() if latest not in single.values() else ():
        # What is downloaded at a weekend is Friday's.
        if 0 < abs((date - latest).days) <= _LONG_WEEKEND and not (
            date > latest and date.weekday() > 4 and latest.weekday() == 4
        ):
            took = f"the one date in column {name!r} is taken as the quote date, though the latest trade is on {latest:%Y-%m-%d}"
            return Objection(
                took, remedy={f"{took}; --quote-date sets another": with_column("quote_date", name)}
            )
    return None


def _friday_beside_a_weekend(evidence: SheetEvidence) -> Objection | None:
    """Without trades or a known market, another column may show that a download holds Friday's quotes."""
    table, chain, symbols, settings, _ = evidence
    day = chain.quote_date.min()
    if not day.weekday() > 4 or day != chain.quote_date.max() or "last_trade" in table.cells:
        return None
    if (
        "quote_date" in settings.columns
        or settings.quote_date
        or market_of(table.cells, symbols) == MARKETS[CRYPTO]
    ):
        return None
    for name, dates in _dates_by_column(evidence).items():
        if (dates.dt.normalize() == day - pd.offsets.BDay()).all() and not _LIKE_A_LISTING.search(
            normalise(name)
        ):
            took = f"the quotes are stamped at a weekend, so the Friday in column {name!r} is taken as their date"
            return Objection(
                took, remedy={f"{took}; --ignore-column passes over it": with_column("quote_date", name)}
            )
    return None


def _dates_under_another_name(evidence: SheetEvidence) -> Objection | None:
    """Two dates that are nearly the file's count of days apart are its quote date and its expiry, and they know better."""
    table, chain, _, settings, given = evidence
    if (
        "days" not in table.cells
        or "maturity" in table.cells
        or "by_dates" in chain
        or "days" in given.columns
    ):
        return None
    unnamed = _dates_by_column(evidence)
    starts, ends = (
        {"": known} if known.notna().any() else unnamed for known in (chain.quote_time, chain.expiry)
    )
    for (first, start), (last, end) in itertools.product(starts.items(), ends.items()):
        gaps = ((end.dt.normalize() - start.dt.normalize()).dt.days - DAYS_A_YEAR * chain.maturity).abs()
        has_time = (start != start.dt.normalize()).any()
        if first != last and gaps.max() <= _LONG_WEEKEND and (has_time or (gaps > 0.9).mean() > MANY):
            columns = {meaning: name for meaning, name in (("quote_date", first), ("expiry", last)) if name}
            taken = " and ".join(
                f"{name!r} as the {meaning.replace('_', ' ')}" for meaning, name in columns.items()
            )
            took = f"beside the days in {table.cells['days'].name!r}, column {taken} is taken; --ignore-column passes over it"
            return Objection(took, remedy={took: {"columns": columns}})
    return None


def _dates_by_column(evidence: SheetEvidence) -> dict[str, pd.Series]:
    columns = (each.at(evidence.chain.line.to_numpy()) for each in unnamed_dates(evidence.table))
    found = {column.name: dates_if_any(column, evidence.settings) for column in columns}
    return {name: pd.Series(dates) for name, dates in found.items() if dates is not None}


def _maturities_that_the_dates_deny(evidence: SheetEvidence) -> Objection | None:
    table, chain, _, settings, given = evidence
    meaning = "maturity" if "maturity" in table.cells else "days"
    if "by_dates" not in chain or meaning not in table.cells or meaning in given.columns:
        return None
    kind = "days" if meaning == "days" else "years" if has_numeric_maturities(table.cells) else "tenors"
    (days, share), name = _SLACK[kind], table.cells[meaning].name
    stated, dated = (DAYS_A_YEAR * chain[key].to_numpy() for key in ("maturity", "by_dates"))
    is_off = np.abs(stated - dated) > days + share * dated
    if is_off.mean() < MANY or (kind == "years" and _counts_trading_days(chain[is_off])):
        return None
    others = other_dates(table, chain, settings)
    if kind == "days" and only_rounds(stated, dated / DAYS_A_YEAR) and chain.quote_time.dt.hour.any():
        others[f"column {name!r} holds whole days in years, so the times are used"] = without_columns(name)
    elif kind == "days":
        others[f"by the dates, column {name!r} holds years"] = {
            "columns": {"maturity": name},
            "maturity_unit": "years",
        }
    elif kind == "years" and given.maturity_unit is None:
        others[f"by the dates, column {name!r} holds days"] = {"maturity_unit": "days"}
    row = is_off.argmax()
    place = table.cells[meaning].place(is_off)
    fault = f"column {name!r} gives {stated[row]:.4g} days at {place}, where the dates give {dated[row]:.4g}"
    # Days may count both ends, or from a download after the weekend, or only those of trading.
    gaps = (stated - dated)[~np.isnan(stated - dated)]
    earliest = -_latest_start(evidence, is_off)
    in_trading_days = chain[is_off].assign(maturity=stated[is_off] / _TRADING_DAYS)
    is_explained = kind == "days" and (
        (earliest - 0.5 < gaps.min() and gaps.max() < 1.5) or _counts_trading_days(in_trading_days)
    )
    return Objection(
        f"{fault}: --ignore-column {name} takes the dates, and --column {meaning}={name} keeps it",
        others,
        {f"{fault}, so the dates are used; --column days={name} keeps it": without_columns(name)}
        if is_explained
        else {},
    )


def _latest_start(evidence: SheetEvidence, rows: np.ndarray) -> int:
    """How many days after the quotes a vendor's count may start. It does so by the day after a later stamp."""
    dates = evidence.chain.quote_date
    stamps = dates_if_any(evidence.table.cells.get("quote_date"), evidence.settings)
    if stamps is not None and (late := (stamps - dates)[rows].dt.days.max()) > 0:
        return int(late) + 1
    return _LONG_WEEKEND if dates.dt.day_of_week[rows].isin((3, 4)).all() else 1


def _counts_trading_days(chain: pd.DataFrame) -> bool:
    days = np.busday_count(chain.quote_date.to_numpy("datetime64[D]"), chain.expiry.to_numpy("datetime64[D]"))
    return bool(np.all(np.abs(_TRADING_DAYS * chain.maturity - days) <= 1 + 0.05 * days))


def other_dates(table: Table, chain: pd.DataFrame, settings: ReadSettings) -> dict[str, Change]:
    """Readings that take the quote date in New York, or from another column that is named like one."""
    why, others = "since the rest of the file agrees with that", dict[str, Change]()
    if settings.time_zone is None and is_after_midnight(chain.quote_time.to_numpy()):
        others[f"took the market to be New York's, {why}"] = {"time_zone": NEW_YORK.key}
    for column in table.columns if "quote_date" not in settings.columns else ():
        if column.meaning == "quote_date" and column.name in table.unused:
            others[f"took column {column.name!r} for the quote date, {why}"] = with_column(
                "quote_date", column.name
            )
    return others


# Those that can change the quote date come before those that rest on it.
WITNESSES = (
    _dates_that_split_a_chain,
    _one_date_beside_the_latest_trade,
    _friday_beside_a_weekend,
    _dates_under_another_name,
    _maturities_that_the_dates_deny,
)
