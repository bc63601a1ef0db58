"""What the vendor's own volatilities say of those that the prices give."""

import datetime

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.witnesses.evidence import Evidence
from jaxstein.market.witnesses.objections import Objection

# Vendors' volatilities differ from ours by up to this share, for their own forwards and day counts.
_VENDORS_SLACK = 0.1
# From one end of a smile to the other, that share may change by this much.
_TILT = 0.005
# Another hour shows as one gap in time, to within this share, at expiries that are this factor apart. Another count
# of days to a year would give a gap that grows with the maturity.
_AGREEING, _APART = 0.3, 1.5
# Zones differ by whole hours, nearly all. Beyond this many years an hour is lost in a volatility's rounding.
_LEAST_GAP, _LONGEST = 0.75, 0.5
_OTHER_HOURS = {
    "the times are in UTC": {"time_zone": "UTC"},
    "the options expire at 16:00": {"expiry_time": "16:00"},
}


def _against_the_vendor(kept: pd.DataFrame) -> pd.Series:
    """The logarithm of our volatility over the vendor's, where that is one."""
    theirs = kept.vendor_vol / (100 if kept.vendor_vol[kept.vendor_vol > 0].median() > 4 else 1)
    return np.log(kept.implied_vol / theirs.where(theirs.between(0.01, 10)))


def _vendors_level(evidence: Evidence) -> Objection | None:
    if "vendor_vol" not in evidence.kept:
        return None
    kept, name = evidence.kept, evidence.headers["implied_vol"]
    ratios = _against_the_vendor(kept).groupby(evidence.smiles)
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
    steps = _against_the_vendor(kept).groupby(evidence.smiles).diff().dropna()
    smiles = steps.groupby(pd.Series(evidence.smiles, kept.index))
    is_steady = smiles.sum().abs() > 0.9 * smiles.agg(lambda each: each.abs().sum())
    if not (is_steady & (smiles.size() >= 4) & (smiles.sum().abs() > _TILT)).mean() >= 1 / 3:
        return None
    name = evidence.headers["implied_vol"]
    return Objection(
        f"the smiles from the prices tilt against those in column {name!r}, so its forwards are not ours: check the "
        f"spot, the rate and the dividends. --values vols takes that column, and --ignore-column {name} passes over it"
    )


def _vendors_hour(evidence: Evidence) -> Objection | None:
    """One price has one total variance, so the vendor's volatility tells its time to expiry. That checks a guessed hour."""
    chain, kept, _, headers, _, settings, given = evidence
    is_given = given.time_zone or given.expiry_time or isinstance(given.quote_date, datetime.datetime)
    is_on_trial = any(settings.with_changes(other) == settings for other in _OTHER_HOURS.values())
    if "vendor_vol" not in kept or is_given or not (is_on_trial or "has_guessed_hour" in chain):
        return None
    kept = kept if is_on_trial else kept[chain.has_guessed_hour.notna()[kept.index]]
    kept = kept[(kept.surface == kept.surface.min()) & (kept.maturity < _LONGEST)]
    hours = 24 * DAYS_A_YEAR * kept.maturity
    gaps = (hours * np.expm1(2 * _against_the_vendor(kept))).dropna()
    gaps.index = pd.Index(hours[gaps.index])
    if gaps.empty or not abs(gap := gaps.groupby(level=0).median().iloc[0]) > _LEAST_GAP:
        return None
    if not is_on_trial and not _is_another_hour(gaps, gap, chain.quote_time[kept.index]):
        return None
    name = headers["implied_vol"]
    return Objection(
        f"the volatilities in column {name!r} are for about {abs(gap):.0f} hours {'more' if gap > 0 else 'less'} than the "
        "times give: --time-zone names the zone of the times, and --expiry-time the hour at which the options expire",
        {f"by column {name!r}, {text}": other for text, other in _OTHER_HOURS.items()},
    )


def _is_another_hour(gaps: pd.Series, gap: float, times: pd.Series) -> bool:
    """`gaps` are each quote's, by our hours to its expiry, and `gap` is the first smile's."""
    # Trades through a day each have a time to expiry of their own.
    if (quoted := times.max()) - times.min() > pd.Timedelta(hours=_LEAST_GAP):
        return False
    first = gaps.index.min()
    checked = np.array([*gaps[gaps.index == first].quantile([0.25, 0.75]), *gaps.groupby(level=0).median()])
    is_common = gaps.index.max() > _APART * first and np.abs(checked / gap - 1).max() < _AGREEING
    # A vendor may count whole days, or up to a midnight.
    days = (first + gap + np.array([0, quoted.hour + quoted.minute / 60])) / 24
    return is_common and abs(gap) < 24 and 24 * np.abs(days - days.round()).min() > _LEAST_GAP + abs(gap) / 20


WITNESSES = _vendors_level, _vendors_hour, _vendors_skew
