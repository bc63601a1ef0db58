"""What the cleaned quotes say of the reading that gave them."""

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.calibration.calendar import FALLING_VARIANCE, falling_variance
from jaxstein.market.finance.american import EXERCISED, IN_DOUBT
from jaxstein.market.finance.cleaning import NO_FORWARD
from jaxstein.market.finance.smiles import is_rough, jumps_at_the_forward, numbered, zigzags
from jaxstein.market.witnesses import of_the_hour, of_the_vendor
from jaxstein.market.witnesses.evidence import Evidence
from jaxstein.market.witnesses.objections import Objection

# In a long history, so small a share of odd smiles says nothing against the reading.
_RARE = 0.01
# Of the options that have a quote, losing this share for the reasons below is a sign of a misreading.
_MOST_LOST = 0.4
_ADVICE = {
    "incomplete": "--column MEANING=HEADER names a column of strikes, expiries or sides that was missed",
    "expired": "--quote-date or --date-order corrects the dates",
    "duplicate": "--column MEANING=HEADER names a column that tells them apart",
    "crossed": "--column bid=HEADER and ask=HEADER name the two the right way round",
    "not positive": "--ignore-column passes over a spot, a forward or a discount factor that is zero",
    NO_FORWARD: "--spot and --rate give one",
    "outside no-arbitrage bounds": "--price-scale, --strike-scale or --values corrects the units",
    "unreadable symbol": "--ignore-column passes over the symbols",
}
_UNQUOTED = [
    "zero bid",
    "no quote",
    "did not trade",
    "not an option",
    "adjusted root",
    "other deliverable",
    "earlier snapshot",
    IN_DOUBT,
    EXERCISED,
]
# No market has had a rate below the first, and few have one above the second. A discount factor has some noise too.
_LOWEST_RATE, _HIGH_RATE, _NOISE = -0.02, 0.25, 0.002
# In the logarithm of the strike over the forward: real smiles have strikes nearer than this.
_FAR = 0.7
# A smile jumps if its two halves are apart by this share of their volatility, beyond their spreads.
_JUMP = 0.04


def _most_options_lost(evidence: Evidence) -> Objection | None:
    chain = evidence.chain
    # Options that expire today are no fault, and nor are quotes that others of the same option replace.
    is_usual = (chain.maturity.between(-0.3 / DAYS_A_YEAR, 0)) | chain.reason.isin(_UNQUOTED)
    if (is_repeat := chain.reason == "duplicate").any():
        contracts = numbered(chain, ["surface", "maturity", "is_call", "strike"])
        is_usual |= is_repeat & np.isin(contracts, contracts[~is_repeat])
    counts = chain.reason[~is_usual].value_counts()
    lost = counts[counts.index.isin(_ADVICE)]
    if lost.sum() <= _MOST_LOST * counts.sum() or evidence.kept.empty:
        return None
    reason, given = str(lost.idxmax()), evidence.given
    is_settled = {
        "incomplete": given.columns,
        "expired": given.quote_date or given.date_order or "quote_date" in given.columns,
        "duplicate": given.columns,
        "crossed": "bid" in given.columns,
        "outside no-arbitrage bounds": given.price_scale or given.strike_scale or given.values,
        NO_FORWARD: True,
    }
    return Objection(
        f"{lost.sum()} of {counts.sum()} quoted options are left out, most as {reason!r}; {_ADVICE[reason]}",
        evidence.other_times if reason == "expired" else {},
        of_poor_quotes=bool(is_settled.get(reason)),
    )


def _strikes_far_from_the_forward(evidence: Evidence) -> Objection | None:
    kept = evidence.kept
    nearest = np.abs(np.log(kept.strike / kept.forward)).groupby(evidence.smiles).min()
    if not nearest.median() > _FAR or evidence.given.strike_scale:
        return None
    return Objection(
        f"the strikes are near {kept.strike.median():.4g}, but the forwards near {kept.forward.median():.4g}; "
        "--strike-scale multiplies the strikes"
    )


def _unlikely_discount_factors(evidence: Evidence) -> Objection | None:
    kept = evidence.kept
    name = evidence.headers.get("discount") or evidence.headers.get("rate")
    lowest = 0.0 if name else np.exp(-_NOISE - _HIGH_RATE * kept.maturity)
    excess = np.maximum(kept.discount - np.exp(_NOISE - _LOWEST_RATE * kept.maturity), lowest - kept.discount)
    if evidence.settings.rate is not None or not (excess > 0).groupby(evidence.smiles).any().mean() > _RARE:
        return None
    worst = kept.loc[excess.idxmax()]
    cause = (
        f"column {name!r} may hold something else; --ignore-column {name} passes over it, and"
        if name
        else "the prices may be stale;"
    )
    return Objection(
        f"the discount factor is {worst.discount:.4g} for {worst.maturity * DAYS_A_YEAR:.0f} days, a rate of "
        f"{-np.log(worst.discount) / worst.maturity:.0%}: {cause} --rate sets the rate",
        of_poor_quotes=not name or name in evidence.given.columns.values(),
    )


def _rate_that_parity_denies(evidence: Evidence) -> Objection | None:
    if "rate_by_parity" not in evidence.chain:
        return None
    kept = evidence.kept
    return Objection(
        f"the given rate, {(-np.log(kept.discount) / kept.maturity).median():.2%}, is not the "
        f"{evidence.chain.rate_by_parity.iloc[0]:.2%} of put-call parity; --forward-from parity takes that, "
        "and --forward-from given keeps the given one",
        evidence.other_times,
        of_poor_quotes=evidence.given.rate is not None,
    )


def _smiles_that_jump(evidence: Evidence) -> Objection | None:
    """Puts are kept below the forward and calls above, so a wrong forward opens a step between them."""
    kept, settings = evidence.kept, evidence.settings
    sizes = jumps_at_the_forward(evidence.smiles, kept)
    if settings.forward_from == "given" or not (sizes > _JUMP).mean() >= 1 / 3:
        return None
    worst = kept[evidence.smiles == sizes.idxmax()].iloc[0]
    took = "warning: stale pairs made smiles jump, so each forward is from the two strikes nearest the money"
    return Objection(
        f"{(sizes > _JUMP).sum()} of {len(sizes)} smiles jump at the forward, most of all at {worst.forward:.6g} and "
        f"{worst.maturity * DAYS_A_YEAR:.0f} days: some calls or puts are stale. "
        "--spot with --rate and --forward-from given sets the forwards",
        {took: {"forward_from": "nearest"}} if settings.forward_from is None else {},
        of_poor_quotes=True,
    )


def _smiles_that_zigzag(evidence: Evidence) -> Objection | None:
    kept, smiles = evidence.kept, evidence.smiles
    sizes = zigzags(smiles, kept.strike.to_numpy(), kept.implied_vol.to_numpy(), _spreads(kept))
    if not (rough := is_rough(sizes)).mean() > _RARE:
        return None
    worst = kept[smiles == sizes.idxmax()].iloc[0]
    return Objection(
        f"{rough.sum()} of {smiles.max() + 1} smiles zigzag far beyond their spreads, most of all at the "
        f"maturity {worst.maturity:.4g} and the strike {worst.strike:.6g}: some quotes are stale, or of another expiry or day",
        of_poor_quotes=True,
    )


def _variance_that_falls(evidence: Evidence) -> Objection | None:
    kept = evidence.kept
    surface, maturity, vol = (kept[name].to_numpy() for name in ("surface", "maturity", "implied_vol"))
    falls = falling_variance(
        surface, maturity, np.log(kept.strike / kept.forward).to_numpy(), vol, _spreads(kept)
    )
    if not len({fall.surface for fall in falls}) > _RARE * kept.surface.nunique():
        return None
    date = kept.quote_date[kept.surface == falls[0].surface].iloc[0]
    return Objection(
        ("" if pd.isna(date) else f"on {date:%Y-%m-%d}, ")
        + FALLING_VARIANCE.format(falls[0])
        + "; --min-days or --max-days leaves one out",
        of_poor_quotes=True,
    )


def _spreads(kept: pd.DataFrame) -> np.ndarray:
    return (kept.ask_vol - kept.bid_vol).fillna(0.0).to_numpy()


WITNESSES = (
    _most_options_lost,
    _strikes_far_from_the_forward,
    _unlikely_discount_factors,
    *of_the_vendor.WITNESSES,
    of_the_hour.hour_that_the_vendor_denies,
    _rate_that_parity_denies,
    _smiles_that_jump,
    _smiles_that_zigzag,
    _variance_that_falls,
)
