"""Each row's forward and discount factor: from the file, from the user, or from parity, which checks the others."""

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
    spot = chain.spot if settings.spot is None else pd.Series(settings.spot, chain.index)
    rate = chain.rate if settings.rate is None else pd.Series(settings.rate, chain.index)
    if settings.rate is not None and chain.discount.notna().all():
        note("warning: --rate is not used: the file gives the discount factors")
    chain["discount"] = chain.discount.fillna(np.exp(-rate * chain.maturity))
    priced = usable & chain.mid.notna()
    if settings.forward_from == "parity":
        paired = (
            chain[[*_EXPIRY, "strike", "is_call"]][priced]
            .groupby([*_EXPIRY, "strike"])
            .is_call.transform("nunique")
            .eq(2)
            .groupby([chain.surface, chain.maturity])
            .transform("any")
        )
        chain.loc[paired.reindex(chain.index, fill_value=False) & ~chain.american, "discount"] = np.nan
    if (
        settings.spot is not None
        and chain.quote_date.nunique() > 1
        and (chain.forward.isna() & (chain.discount.notna() | chain.american)).any()
    ):
        other = (
            "the file has its own" if chain.spot.notna().any() else "add a column of spots, or pick a date"
        )
        raise QuoteError(
            f"one spot cannot serve {chain.quote_date.nunique()} quote dates: leave it out; {other}"
        )
    if chain.quote_date.nunique() <= 1:
        chain["spot"] = spot
    given_discount = chain.discount.notna()
    if (early := priced & chain.american).any():
        american.make_european(chain, early, spot, invert, note)
    carried = (spot * np.exp(-chain.dividend.fillna(0.0) * chain.maturity) / chain.discount).where(
        given_discount | chain.american
    )
    lacking, has_no_forwards = chain.forward.isna(), chain.forward.isna().all()
    # A file's spot and a user's rate say nothing of dividends, so parity goes first there. So it does for stocks.
    if settings.spot is not None or settings.rate is None:
        chain["forward"] = chain.forward.fillna(carried.where(~chain.american))
    options = chain[["surface", *parity.NEEDS, "forward", "discount", "american"]][priced]
    by_parity = _from_parity(options, from_two=settings.forward_from == "nearest")
    _check(chain, by_parity, settings, note)
    if settings.style is None:
        _warn_of_early_exercise(options, by_parity, note)
    implied = chain[_EXPIRY].join(by_parity[["forward", "discount"]], on=_EXPIRY)
    for name, plural in (("forward", "forwards"), ("discount", "discount factors")):
        if (chain[name].isna() & implied[name].notna()).any():
            note(f"{plural} from put-call parity")
            lacking &= chain.forward.notna() | implied.forward.isna()
        chain[name] = chain[name].fillna(implied[name])
    chain["forward"] = chain.forward.fillna(carried)
    unchecked = lacking & carried.notna() & usable & implied.forward.isna()
    if (doubtful := chain.doubtful_rate[unchecked].max()) > _HIGH_RATE:
        message = (
            f"the forwards rest on a rate or a yield of {doubtful:g}, which nothing else in the file supports, and which "
            "could be percent or decimal: pass --rate-unit percent or --rate-unit decimal"
        )
        # It only shifts a smile of volatilities, but it changes every volatility that comes from a price.
        if (unchecked & priced).any():
            raise QuoteError(message)
        note(f"warning: {message}")
    if (lacking & carried.notna()).any():
        is_guess = chain.dividend.isna().all() and unchecked.any()
        note(
            f"{'guess: ' * bool(is_guess)}forwards from the spot and the rate"
            + (", with no dividends" if chain.dividend.isna().all() else "")
        )
    elif settings.spot is not None and not chain.american.any():
        note(
            "warning: --spot is not used for the forwards: "
            + (
                "they come from put-call parity unless --rate is given too"
                if has_no_forwards
                else "the file has its own"
            )
        )
    if (undiscounted := priced & chain.forward.notna() & chain.discount.isna()).any():
        note("guess: no rate, so prices are taken as undiscounted; --rate sets one")
        chain.loc[undiscounted, "discount"] = 1.0


def _check(chain: pd.DataFrame, by_parity: pd.DataFrame, settings: ReadSettings, note: Note) -> None:
    """Clear the forwards and discount factors that parity overrules, and warn of early exercise."""
    table = by_parity[by_parity.pairs >= parity.ENOUGH_PAIRS].reset_index()
    margin = np.maximum(_RATE_GAP, _ERRORS * table.rate_error)
    given_rate = -np.log(table.given_discount) / table.maturity
    telling = (table.rate_error < _RATE_GAP) & ~table.american
    gap = (table.given_forward - table.forward).abs()
    # At the money an option's price moves by 0.4·forward·√T per unit of volatility.
    off = (gap > _JUMP * 0.4 * table.forward * np.sqrt(table.maturity)) & (
        gap > table.tolerance + 3 * table.scatter
    )
    if settings.forward_from is None and off.any():
        worst = table.iloc[int(np.nanargmax(gap / table.forward * off))]
        note(
            f"warning: at {off.sum()} of {len(table)} expiries the given forward would make the smile jump at the money "
            f"({worst.given_forward:.6g}, against {worst.forward:.6g} by parity), so parity's is used; "
            "--forward-from given keeps it"
        )
    if settings.forward_from != "given":
        overruled = (
            by_parity.index if settings.forward_from else pd.MultiIndex.from_frame(table.loc[off, _EXPIRY])
        )
        chain.loc[pd.MultiIndex.from_frame(chain[_EXPIRY]).isin(overruled), "forward"] = np.nan
    wrong = telling & ((table.rate - given_rate).abs() > margin)
    if settings.forward_from is None and 2 * wrong.sum() > telling.sum():
        note(
            f"warning: the given rate, {given_rate[wrong].median():.2%}, is not the {table.rate[wrong].median():.2%} "
            "of put-call parity; --forward-from parity takes that"
        )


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
