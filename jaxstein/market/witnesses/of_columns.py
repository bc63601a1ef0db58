"""What a sheet's columns say of its contracts, forwards and volatilities."""

import re

import numpy as np
import pandas as pd

from jaxstein.market.cells.numbers import numbers_if_any
from jaxstein.market.columns import normalise
from jaxstein.market.finance.smiles import numbered
from jaxstein.market.meaning.unnamed import unnamed_columns
from jaxstein.market.settings import ReadSettings, with_column, without_columns
from jaxstein.market.witnesses.evidence import MANY, SheetEvidence, dates_if_any
from jaxstein.market.witnesses.objections import Objection

# No forward is further from its spot than by this much a year, and this much more.
_MOST_CARRY, _BASIS = 0.25, 0.02
_LIKE_A_DIVIDEND = re.compile(r"div(?!0)|yield|borrow|repo(?!rt)|carry")
_IMPLIED, _LIKE_THE_MARKETS = re.compile("impl|iv"), re.compile("market|mkt|obs|quot|actual")
_FEWEST_IN_A_SMILE = 3
_LIKE_A_FORWARD = re.compile(r"fwd|forw|fut")


def _symbols_that_deny_a_column(evidence: SheetEvidence) -> Objection | None:
    table, chain, symbols, settings, given = evidence
    if symbols is None:
        return None
    is_off = {}
    if "strike" in table.cells and given.strike_scale is None:
        is_off["strike"] = np.abs(chain.strike.to_numpy() / symbols.strike - 1) > 0.002
    if "type" in table.cells:
        is_off["type"] = np.abs(chain.is_call.to_numpy() - symbols.is_call) > 0.5
    if (expiries := dates_if_any(table.cells.get("expiry"), settings)) is not None:
        # A Saturday's symbol may stand for a Thursday's expiry.
        is_off["expiry"] = np.abs(expiries - symbols.expiry) >= np.timedelta64(3, "D")
    for meaning, rows in is_off.items():
        if rows.mean() > MANY:
            name, other = table.cells[meaning].name, table.cells["symbol"].name
            return Objection(
                f"column {name!r} and the symbols in {other!r} disagree on {rows.sum()} options, from "
                f"{table.cells[meaning].place(rows)}; --ignore-column passes over the one that is wrong"
            )
    return None


def _an_underlying_for_each_contract(evidence: SheetEvidence) -> Objection | None:
    table, chain, _, settings, given = evidence
    column = table.cells.get("underlying")
    if column is None or len(column.uniques) < 4 or "underlying" in given.columns:
        return None
    if chain.strike.groupby(column.codes).nunique().max() > 1 or chain.strike.nunique() < 3:
        return None
    fault = f"column {column.name!r} has a value for each contract, so it names no underlying"
    return Objection(f"{fault}: pass --ignore-column {column.name}", {fault: without_columns(column.name)})


def _forwards_under_another_name(evidence: SheetEvidence) -> Objection | None:
    """It has one value for each expiry, near the spot."""
    table, chain, _, settings, _ = evidence
    if not _rests_on_the_spot(chain, settings) or not unnamed_columns(table):
        return None
    spot = chain.spot.fillna(settings.spot or np.nan)
    expiries = numbered(chain, ["underlying", "quote_date", "maturity"])
    for column in unnamed_columns(table):
        if (numbers := numbers_if_any(column.at(chain.line.to_numpy()))) is None:
            continue
        with np.errstate(all="ignore"):
            carry = np.abs(np.log(numbers / spot))
        is_near = (carry < _BASIS + _MOST_CARRY * chain.maturity).all() and carry.max() > 0
        is_so_named = _LIKE_A_FORWARD.search(normalise(column.name))
        # The day's open or high is near the spot too, but the same for every expiry.
        has_terms = (carry.groupby(numbered(chain, ["underlying", "quote_date"])).agg(np.ptp) > 0).any()
        if is_near and carry.groupby(expiries).agg(np.ptp).max() < _BASIS / 10 and (is_so_named or has_terms):
            took = f"took column {column.name!r} for the forward, by its name and its values"
            return Objection(
                f"column {column.name!r} looks like forwards, but they are taken from the spot; "
                f"pass --column forward={column.name}, or --ignore-column {column.name}",
                {took: with_column("forward", column.name)} if is_so_named else {},
            )
    return None


def _rests_on_the_spot(chain: pd.DataFrame, settings: ReadSettings) -> bool:
    """Parity would show a wrong forward, so this is for where there is none."""
    has_parity = chain.is_call.nunique() == 2 and chain.implied_vol.isna().all()
    return bool(chain.forward.isna().all() and (chain.spot.notna().any() or settings.spot) and not has_parity)


def _dividends_under_another_name(evidence: SheetEvidence) -> Objection | None:
    table, chain, _, settings, _ = evidence
    names = [
        name
        for name in table.unused
        if _LIKE_A_DIVIDEND.search(normalise(name))
        and name not in settings.ignore_columns
        and any(re.search("[1-9]", str(cell)) for cell in table.named(name).uniques)
    ]
    if names and _rests_on_the_spot(chain, settings) and chain.dividend.isna().all():
        return Objection(
            f"the forwards rest on the spot, and column {names[0]!r} may bear on them: if it holds a continuous dividend "
            f"yield, pass --column dividend={names[0]}, and else --ignore-column {names[0]}"
        )
    return None


def _volatilities_under_another_name(evidence: SheetEvidence) -> Objection | None:
    table, chain, _, settings, _ = evidence
    if (
        "implied_vol" not in table.consulted
        or "implied_vol" in settings.columns
        or chain.implied_vol.nunique() < 3
    ):
        return None
    used = table.cells["implied_vol"]
    is_plainly_named = _IMPLIED.search(normalise(used.name))
    for column in table.others():
        if is_plainly_named and not _LIKE_THE_MARKETS.search(normalise(column.name)):
            continue
        if (numbers := numbers_if_any(column.at(used.lines))) is not None and _resembles(
            numbers, chain.implied_vol
        ):
            return Objection(
                f"column {column.name!r} looks like volatilities too, but {used.name!r} is used; "
                "--column implied_vol=HEADER settles which"
            )
    return None


def _volatilities_where_prices_are_few(evidence: SheetEvidence) -> Objection | None:
    table, chain, _, settings, _ = evidence
    if "vendor_vol" not in chain or settings.values:
        return None
    priced, vols = ((chain.price > 0) | (chain.bid > 0)).sum(), (chain.vendor_vol > 0).sum()
    if vols <= 4 * priced or priced >= _FEWEST_IN_A_SMILE * chain.maturity.nunique():
        return None
    return Objection(
        f"only {priced} options have a price, too few for smiles, but {vols} have a volatility in column "
        f"{table.cells['implied_vol'].name!r}: --values vols takes those, and --values prices keeps the prices"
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


WITNESSES = (
    _an_underlying_for_each_contract,
    _symbols_that_deny_a_column,
    _forwards_under_another_name,
    _dividends_under_another_name,
    _volatilities_under_another_name,
    _volatilities_where_prices_are_few,
)
