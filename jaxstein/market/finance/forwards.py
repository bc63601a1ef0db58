"""Each row's forward and discount factor: from the file, from the user, or from parity, which checks the others."""

import collections
from typing import Any

import numpy as np
import pandas as pd

from jaxstein.market.cells.text import Note
from jaxstein.market.finance import american, parity
from jaxstein.market.settings import QuoteError, ReadSettings

# A forward is off if it makes the smile jump by this much at the money, and by more than the spreads.
_JUMP = 0.005
# A rate is off by this much, and by this many of its standard errors.
_RATE_GAP, _ERRORS = 0.01, 4
# Few markets have a higher rate than this, and many have had one as low in percent.
_HIGH_RATE = 0.075
# Early exercise is looked for in so many surfaces, and at so many of each one's longest expiries.
_SURFACES_TESTED, _EXPIRIES_TESTED = 3, 3
_EXPIRY = ["surface", "maturity"]


def fill_forwards(
    chain: pd.DataFrame, usable: pd.Series, settings: ReadSettings, invert: american.Inverter, note: Note
) -> None:
    """Set `forward` and `discount` where they can be known. Only `usable` rows enter parity."""
    spot, priced = _spot(chain, settings), usable & chain.mid.notna()
    chain["discount"] = _given_discount(chain, priced, settings, note)
    _check_one_spot(chain, settings)
    # A VIX option's forward is its future, which the index does not tell.
    may_carry = (chain.discount.notna() | chain.american) & (chain.underlying != "vix")
    if (early := priced & chain.american).any():
        american.make_european(chain, early, spot, invert, note)
    carried = (spot * np.exp(-chain.dividend.fillna(0.0) * chain.maturity) / chain.discount).where(may_carry)
    # A file's spot and a user's rate say nothing of dividends, so parity goes first there. So it does for stocks.
    spot_goes_first = (settings.spot is not None or settings.rate is None) & ~chain.american
    stated = chain.forward.fillna(carried.where(spot_goes_first))
    options = chain[["surface", *parity.NEEDS, "discount", "american"]].assign(forward=stated)[priced]
    by_parity = _from_parity(options, from_two=settings.forward_from == "nearest")
    stands = ~pd.MultiIndex.from_frame(chain[_EXPIRY]).isin(_overruled(by_parity, settings, note))
    if not settings.forward_from and (rate := _denied_rate(by_parity)) is not None:
        chain["rate_by_parity"] = rate
    if settings.style is None:
        _warn_of_early_exercise(options, by_parity, note)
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
        _announce_the_spot(chain, rows["spot"] & usable & implied.forward.isna(), note)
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


def _spot(chain: pd.DataFrame, settings: ReadSettings) -> pd.Series:
    spot = chain.spot if settings.spot is None else pd.Series(settings.spot, chain.index)
    if chain.quote_date.nunique() <= 1:
        chain["spot"] = spot
    return spot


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
    return discount.mask(is_paired.reindex(chain.index, fill_value=False) & ~chain.american)


def _check_one_spot(chain: pd.DataFrame, settings: ReadSettings) -> None:
    is_needed = (chain.forward.isna() & (chain.discount.notna() | chain.american)).any()
    if settings.spot is not None and (dates := chain.quote_date.nunique()) > 1 and is_needed:
        other = (
            "the file has its own" if chain.spot.notna().any() else "add a column of spots, or pick a date"
        )
        raise QuoteError(f"one spot cannot serve {dates} quote dates: leave it out; {other}")


def _announce_the_spot(chain: pd.DataFrame, unchecked: pd.Series, note: Note) -> None:
    """Parity cannot check the forwards of some rows."""
    if (doubtful := chain.doubtful_rate[unchecked].max()) > _HIGH_RATE:
        raise QuoteError(
            f"the forwards rest on a rate or a yield of {doubtful:g}, which nothing else in the file supports, and which "
            "could be percent or decimal: pass --rate-unit percent or --rate-unit decimal"
        )
    lacks_dividends = bool(chain.dividend.isna().all())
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
    table = by_parity[
        (by_parity.pairs >= parity.ENOUGH_PAIRS) & (by_parity.rate_error < _RATE_GAP) & ~by_parity.american
    ]
    given_rate = -np.log(table.given_discount) / table.index.get_level_values("maturity").to_numpy()
    wrong = (table.rate - given_rate).abs() > np.maximum(_RATE_GAP, _ERRORS * table.rate_error)
    return float(table.rate[wrong].median()) if wrong.mean() > 0.5 else None


def _warn_of_early_exercise(options: pd.DataFrame, by_parity: pd.DataFrame, note: Note) -> None:
    """It steepens C − P where an option is in the money, which lowers the implied rate and bends the line."""
    table = by_parity[(by_parity.pairs >= parity.ENOUGH_PAIRS) & ~by_parity.american].reset_index()
    given_rate = -np.log(table.given_discount) / table.maturity
    judged = table.rate_error < 3 * _RATE_GAP
    too_low = table.rate + 2 * table.rate_error < given_rate.fillna(0.0) - _RATE_GAP
    bends = [
        parity.bend(pairs)
        for surface in table.surface.unique()[:_SURFACES_TESTED]
        for pairs in parity.pairs_by_expiry(options[(options.surface == surface) & ~options.american])[
            -_EXPIRIES_TESTED:
        ]
    ]
    bent = [abs(gap) > max(_RATE_GAP, _ERRORS * error) for gap, error in bends if error < 3 * _RATE_GAP]
    if 2 * (judged & too_low).sum() > judged.sum() or 2 * sum(bent) > len(bent):
        note(
            "warning: put-call parity fails as it does for American options, such as those on stocks and ETFs: "
            f"pass --style american{' and --rate' if given_rate.isna().any() else ''}, or else --style european"
        )


def _from_parity(chain: pd.DataFrame, from_two: bool) -> pd.DataFrame:
    """Takes a given discount factor as it is. For American options the rate has been settled."""
    names = ["forward", "discount", "pairs", "rate", "rate_error", "tolerance", "scatter"]
    given = chain.groupby(_EXPIRY).agg(
        given_forward=("forward", "median"),
        given_discount=("discount", "first"),
        american=("american", "any"),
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
    return frame.join(given, on=_EXPIRY).astype({"american": bool}).set_index(_EXPIRY)
