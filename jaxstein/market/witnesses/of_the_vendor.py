"""What the vendor's own volatilities say of those that the prices give."""

import numpy as np
import pandas as pd

from jaxstein.market.witnesses.evidence import Evidence
from jaxstein.market.witnesses.objections import Objection

# Vendors' volatilities differ from ours by up to this share, for their own forwards and day counts.
_VENDORS_SLACK = 0.1
# From one end of a smile to the other, that share may change by this much.
_TILT = 0.005


def against_the_vendor(kept: pd.DataFrame) -> pd.Series:
    """The logarithm of our volatility over the vendor's, where that is one."""
    theirs = kept.vendor_vol / (100 if kept.vendor_vol[kept.vendor_vol > 0].median() > 4 else 1)
    return np.log(kept.implied_vol / theirs.where(theirs.between(0.01, 10)))


def _vendors_level(evidence: Evidence) -> Objection | None:
    if "vendor_vol" not in evidence.kept:
        return None
    kept, name = evidence.kept, evidence.headers["implied_vol"]
    ratios = against_the_vendor(kept).groupby(evidence.smiles)
    gaps, scatter = ratios.median().dropna(), (ratios.quantile(0.75) - ratios.quantile(0.25)).dropna()
    if not (is_off := gaps.abs() > _VENDORS_SLACK).mean() >= 0.5:
        return None
    # A wrong date or unit moves a whole smile alike. Without bids, a vendor may fill its column with a few stock values.
    is_filler = kept.bid_vol.isna().all() and 1 < kept.vendor_vol.nunique() < len(kept) / 2
    return Objection(
        f"at {is_off.sum()} of {len(gaps)} expiries the prices give about {np.exp(gaps[is_off].median()):.2f} times the "
        f"volatilities in column {name!r}: check the dates and the units. --values vols takes that column, and "
        f"--ignore-column {name} passes over it",
        evidence.other_times,
        of_poor_quotes=bool(is_filler or (scatter > gaps.abs())[is_off].mean() > 0.5),
    )


def _vendors_skew(evidence: Evidence) -> Objection | None:
    """With calls alone, or puts, parity cannot check the forward. A wrong one tilts our smile against the vendor's."""
    kept = evidence.kept
    if "vendor_vol" not in kept or kept.is_call.nunique() > 1:
        return None
    steps = against_the_vendor(kept).groupby(evidence.smiles).diff().dropna()
    smiles = steps.groupby(pd.Series(evidence.smiles, kept.index))
    is_steady = smiles.sum().abs() > 0.9 * smiles.agg(lambda each: each.abs().sum())
    if not (is_steady & (smiles.size() >= 4) & (smiles.sum().abs() > _TILT)).mean() >= 1 / 3:
        return None
    name = evidence.headers["implied_vol"]
    return Objection(
        f"the smiles from the prices tilt against those in column {name!r}, so its forwards are not ours: check the "
        f"spot, the rate and the dividends. --values vols takes that column, and --ignore-column {name} passes over it"
    )


WITNESSES = _vendors_level, _vendors_skew
