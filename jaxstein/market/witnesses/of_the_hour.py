"""One price has one total variance, so a vendor's volatility tells its time to expiry. That checks a guessed hour.

Vendors have clocks of their own, too: Cboe's closing volatilities may be for four hours later. So a gap counts only
if another zone, or an expiry at the close, would explain it.
"""

import datetime

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.market.meaning.markets import CLOSE, LAST_QUOTE, OPEN
from jaxstein.market.witnesses.evidence import Evidence
from jaxstein.market.witnesses.objections import Objection
from jaxstein.market.witnesses.of_the_vendor import against_the_vendor

# Another hour shows as one gap in time, to within this share, at expiries that are this factor apart. Another count
# of days to a year would give a gap that grows with the maturity.
_AGREEING, _APART = 0.3, 1.5
# Zones differ by more hours than this. Beyond this many years an hour is lost in a volatility's rounding.
_LEAST_GAP, _LONGEST = 0.75, 0.5
_OPEN, _CLOSE, _LAST_QUOTE = (time / np.timedelta64(1, "h") for time in (OPEN, CLOSE, LAST_QUOTE))
# For each setting that can be guessed: its likeliest other value, and what that says.
_OTHERS = {
    "time_zone": ("UTC", "the times are in UTC"),
    "expiry_time": ("16:00", "the options expire at 16:00"),
}


def hour_that_the_vendor_denies(evidence: Evidence) -> Objection | None:
    chain, kept, _, headers, _, settings, given = evidence
    is_given = given.time_zone or given.expiry_time or isinstance(given.quote_date, datetime.datetime)
    on_trial = [name for name, (value, _) in _OTHERS.items() if getattr(settings, name) == value]
    if "vendor_vol" not in kept or is_given or not (on_trial or "guessed" in chain):
        return None
    kept = kept if on_trial else kept[chain.guessed.notna()[kept.index]]
    kept = kept[(kept.surface == kept.surface.min()) & (kept.maturity < _LONGEST)]
    hours = 24 * DAYS_A_YEAR * kept.maturity
    gaps = (hours * np.expm1(2 * against_the_vendor(kept))).set_axis(hours).dropna()
    if gaps.empty or not abs(gap := gaps.groupby(level=0).median().iloc[0]) > _LEAST_GAP:
        return None
    rows = chain.filter(["guessed", "quote_time", "is_morning"]).loc[kept.index[hours == gaps.index.min()]]
    if not on_trial and not (_is_common(gaps, gap) and _is_explained(gap, gaps.index.min(), rows)):
        return None
    name, guessed = headers["implied_vol"], on_trial[0] if on_trial else rows.guessed.iloc[0]
    value, finding = _OTHERS[guessed]
    return Objection(
        f"the volatilities in column {name!r} are for about {abs(gap):.0f} hours {'more' if gap > 0 else 'less'} than the "
        "times give: --time-zone names the zone of the times, and --expiry-time the hour at which the options expire",
        {f"by column {name!r}, {finding}": {guessed: value}},
    )


def _is_common(gaps: pd.Series, gap: float) -> bool:
    """`gaps` are each quote's, by our hours to its expiry, and `gap` is the first smile's."""
    first = gaps.index.min()
    checked = np.array([*gaps[gaps.index == first].quantile([0.25, 0.75]), *gaps.groupby(level=0).median()])
    return gaps.index.max() > _APART * first and np.abs(checked / gap - 1).max() < _AGREEING


def _is_explained(gap: float, hours: float, rows: pd.DataFrame) -> bool:
    """`rows` are the first smile's, and `hours` its time to expiry."""
    quoted = rows.quote_time.max()
    # Trades through a day each have a time to expiry of their own.
    if abs(gap) > 24 or quoted - rows.quote_time.min() > pd.Timedelta(hours=_LEAST_GAP):
        return False
    if rows.guessed.iloc[0] == "expiry_time":
        return abs(quoted.hour + quoted.minute / 60 + gap - _CLOSE) < _LEAST_GAP + _AGREEING * abs(gap)
    settles = _OPEN if rows.is_morning.iloc[0] == 1 else _CLOSE
    # A vendor may count whole days, or up to a midnight.
    days = np.array([hours + gap, settles + gap]) / 24
    if 24 * np.abs(days - days.round()).min() < _LEAST_GAP:
        return False
    slack = _AGREEING * abs(gap) / 2
    is_open = _OPEN <= (settles - hours) % 24 <= _LAST_QUOTE
    would_be_open = _OPEN - slack <= (settles - hours - gap) % 24 <= _LAST_QUOTE + slack
    return bool(would_be_open and (gap > 0 or not is_open))
