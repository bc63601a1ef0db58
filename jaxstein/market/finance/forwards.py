"""Each row's forward and discount factor: from the file, from the user, or from parity, which checks the others."""

import collections
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.market.cells.text import Note
from jaxstein.market.finance import american, parity
from jaxstein.market.finance.cash import ahead, cash_value
from jaxstein.market.meaning.markets import Style
from jaxstein.market.settings import QuoteError, ReadSettings

# A forward is off if it makes the smile jump by this much at the money, and by more than the spreads.
_JUMP = 0.005
# A rate is off by this much, and by this many of its standard errors.
_RATE_GAP, _ERRORS = 0.01, 4
# Few markets have a higher rate than this, and many have had one as low in percent.
_HIGH_RATE = 0.075
_EXPIRY = ["surface", "maturity"]


def fill_forwards(
    chain: pd.DataFrame, usable: pd.Series, settings: ReadSettings, dividends: pd.DataFrame | None, note: Note
) -> pd.DataFrame | None:
    """Set `forward` and `discount` where they can be known, and return the cash dividends. Only `usable` rows enter parity."""
    priced = usable & chain.mid.notna()
    chain["discount"] = _given_discount(chain, priced, settings, note)
    _check_one_spot(chain, settings)
    if settings.spot is not None and chain.quote_date.nunique() <= 1:
        chain["spot"] = settings.spot
    cash = ahead(chain, dividends, note)
    chain["american"] = american.are_american(chain, priced, cash, settings, note)
    if (early := priced & chain.american).any():
        american.make_european(chain, early, cash, settings, note)
        priced &= ~early
    growth = -np.log(chain.discount.where(chain.discount > 0)) / chain.maturity - chain.dividend.fillna(0.0)
    carried = (chain.spot - cash_value(chain[_EXPIRY].assign(growth=growth), cash)) * np.exp(
        growth * chain.maturity
    )
    # A VIX option's forward is its future, which the index does not tell.
    carried = carried.where(chain.underlying != "vix")
    # A file's spot and a user's rate say nothing of dividends, so parity goes first there.
    spot_goes_first = settings.spot is not None or settings.rate is None
    stated = chain.forward.fillna(carried) if spot_goes_first else chain.forward
    options = chain[["surface", *parity.NEEDS, "discount"]].assign(forward=stated)[priced]
    by_parity = _from_parity(options, from_two=settings.forward_from == "nearest")
    stands = ~pd.MultiIndex.from_frame(chain[_EXPIRY]).isin(_overruled(by_parity, settings, note))
    if not settings.forward_from and (rate := _denied_rate(by_parity)) is not None:
        chain["rate_by_parity"] = rate
    implied = chain[_EXPIRY].join(by_parity[["forward", "discount"]], on=_EXPIRY)

    # The order of precedence: the first of these that is known is the forward.
    sources = (
        ("file", chain.forward.where(stands)),
        ("spot", carried.where(stands & spot_goes_first)),
        ("parity", implied.forward),
        ("spot", carried),
    )
    forward, rows = pd.Series(np.nan, chain.index), collections.defaultdict[str, Any](bool)
    for source, values in sources:
        rows[source] |= forward.isna() & values.notna()
        forward = forward.fillna(values)

    if rows["parity"].any():
        note("forwards from put-call parity")
    if (chain.discount.isna() & implied.discount.notna()).any():
        note("discount factors from put-call parity")
    if rows["spot"].any():
        _announce_the_spot(chain, rows["spot"] & usable & implied.forward.isna(), cash is not None, note)
    elif settings.spot is not None and not chain.american.any():
        why = "the file has its own" if chain.forward.notna().any() else "they come from put-call parity"
        note(
            f"warning: --spot is not used for the forwards: {why}"
            + " unless --rate is given too" * bool(chain.discount.isna().all())
        )
    chain["forward"], chain["discount"] = forward, chain.discount.fillna(implied.discount)
    if (undiscounted := priced & chain.forward.notna() & chain.discount.isna()).any():
        note("guess: no rate, so prices are taken as undiscounted; --rate sets one")
        chain.loc[undiscounted, "discount"] = 1.0
    return cash


def _given_discount(chain: pd.DataFrame, priced: pd.Series, settings: ReadSettings, note: Note) -> pd.Series:
    """The file's, or else from the user's rate, or else from the file's. It is NaN where parity is to give it."""
    if settings.rate is not None and chain.discount.notna().all():
        note("warning: --rate is not used: the file gives the discount factors")
    discount = chain.discount.fillna(
        np.exp(-(chain.rate if settings.rate is None else settings.rate) * chain.maturity)
    )
    if settings.forward_from != "parity":
        return discount
    sides = (
        chain[[*_EXPIRY, "strike", "is_call"]][priced]
        .groupby([*_EXPIRY, "strike"])
        .is_call.transform("nunique")
    )
    is_paired = sides.eq(2).groupby([chain.surface, chain.maturity]).transform("any")
    return discount.mask(is_paired.reindex(chain.index, fill_value=False))


def _check_one_spot(chain: pd.DataFrame, settings: ReadSettings) -> None:
    is_needed = (chain.forward.isna() & (chain.discount.notna() | (chain["style"] > Style.UNKNOWN))).any()
    if settings.spot is not None and (dates := chain.quote_date.nunique()) > 1 and is_needed:
        other = (
            "the file has its own" if chain.spot.notna().any() else "add a column of spots, or pick a date"
        )
        raise QuoteError(f"one spot cannot serve {dates} quote dates: leave it out; {other}")


def _announce_the_spot(chain: pd.DataFrame, unchecked: pd.Series, has_cash: bool, note: Note) -> None:
    """Parity cannot check the forwards of some rows."""
    if (doubtful := chain.doubtful_rate[unchecked].max()) > _HIGH_RATE:
        raise QuoteError(
            f"the forwards rest on a rate or a yield of {doubtful:g}, which nothing else in the file supports, and which "
            "could be percent or decimal: pass --rate-unit percent or --rate-unit decimal"
        )
    lacks_dividends = bool(chain.dividend.isna().all()) and not has_cash
    is_guess = lacks_dividends and bool(unchecked.any())
    note(
        "guess: " * is_guess + "forwards from the spot and the rate" + ", with no dividends" * lacks_dividends
    )


def _overruled(by_parity: pd.DataFrame, settings: ReadSettings, note: Note) -> pd.Index:
    """The expiries at which parity's forward goes before a stated one."""
    table = by_parity[by_parity.pairs >= parity.ENOUGH_PAIRS]
    if settings.forward_from:
        return by_parity.index[: 0 if settings.forward_from == "given" else None]
    maturity, gap = (
        table.index.get_level_values("maturity").to_numpy(),
        (table.given_forward - table.forward).abs(),
    )
    # At the money an option's price moves by 0.4·forward·√T per unit of volatility.
    off = (gap > _JUMP * 0.4 * table.forward * np.sqrt(maturity)) & (
        gap > table.tolerance + 3 * table.scatter
    )
    if off.any():
        worst = table.iloc[int(np.nanargmax(gap / table.forward * off))]
        note(
            f"warning: at {off.sum()} of {len(table)} expiries the given forward would make the smile jump at the money "
            f"({worst.given_forward:.6g}, against {worst.forward:.6g} by parity), so parity's is used; "
            "--forward-from given keeps it"
        )
    # What is wrong at many expiries is wrong at the others too, if by less.
    return table.index[off | (off.mean() >= 1 / 3)]


def _denied_rate(by_parity: pd.DataFrame) -> float | None:
    """Parity's rate, if it is far from the given one at most of the expiries that tell."""
    table = by_parity[(by_parity.pairs >= parity.ENOUGH_PAIRS) & (by_parity.rate_error < _RATE_GAP)]
    given_rate = -np.log(table.given_discount) / table.index.get_level_values("maturity").to_numpy()
    wrong = (table.rate - given_rate).abs() > np.maximum(_RATE_GAP, _ERRORS * table.rate_error)
    return float(table.rate[wrong].median()) if wrong.mean() > 0.5 else None


def _from_parity(chain: pd.DataFrame, from_two: bool) -> pd.DataFrame:
    """Takes a given discount factor as it is."""
    names = ["forward", "discount", "pairs", "rate", "rate_error", "tolerance", "scatter"]
    given = chain.groupby(_EXPIRY).agg(
        given_forward=("forward", "median"),
        given_discount=("discount", "first"),
    )
    known, rows = given.given_discount.to_dict(), []
    for surface, of_surface in chain.groupby("surface"):
        if not (expiries := parity.pairs_by_expiry(of_surface)):
            continue
        if from_two:
            expiries = [pairs.like_the_nearest() for pairs in expiries]
        rates = list(map(parity.rate, expiries))
        for pairs, rate, implied in zip(expiries, rates, parity.discounts(expiries, rates), strict=True):
            discount = implied if np.isnan(known[surface, pairs.maturity]) else known[surface, pairs.maturity]
            forward, near = parity.forward(pairs, discount), pairs.nearest(11)
            scatter = np.median(np.abs(pairs.strike[near] + pairs.difference[near] / discount - forward))
            rows.append(
                (
                    surface,
                    pairs.maturity,
                    forward,
                    discount,
                    len(pairs.strike),
                    *rate,
                    np.median(pairs.tolerance[near]),
                    scatter,
                )
            )
    frame = pd.DataFrame(rows, columns=[*_EXPIRY, *names], dtype=float).astype({"surface": int})
    return frame.join(given, on=_EXPIRY).set_index(_EXPIRY)
