"""What a report says first: how close the fit is, what to distrust, and what to try next."""

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.calibration.fit import Strip
from jaxstein.report.tables import chain_headline
from jaxstein.store.formats import Record
from jaxstein.store.records import POOR_BP, advice, vix_caveat

# Of a variance swap's volatility over that of the listed strip.
_MOST_OVER_STRIP = 1.15
# With so many of its quotes inside bid and ask, a fit can hardly be bettered.
_NEARLY_ALL = 0.9


def verdict(record: Record) -> dict[str, str]:
    worst, inside = max(record["maturities"], key=lambda row: row["rmse_bp"]), record["inside_bid_ask"]
    is_close = record["rmse_bp"] < POOR_BP or (inside or 0.0) >= _NEARLY_ALL
    fit = "close" if is_close else "loose"
    fit += f". It is furthest off at {_days(worst['maturity'])}, by {worst['rmse_bp']:.1f} bp."
    if rows := record.get("targets", {}).get("vix_options"):
        fit += f" On the VIX: {chain_headline(pd.DataFrame(rows, dtype=float))}."
    doubts = [
        f"maturities beyond {_days(record['maturities'][-1]['maturity'])}, and strikes beyond those quoted"
    ]
    doubts += ["options on the VIX, to which this model was not fitted"] * bool(vix_caveat(record))
    return {
        "The fit": fit if record["converged"] else f"do not use it: {record['reason']}.",
        "Distrust": "; ".join(doubts) + ".",
        "Next": next(iter(advice([record])), _next_step(record)) + ".",
    }


def _next_step(record: Record) -> str:
    if not record["converged"]:
        return "look at the dropped quotes and the errors below, or try --starts 4"
    if "overlay" not in record and (inside := record["inside_bid_ask"]) is not None and inside < _NEARLY_ALL:
        return "to price inside bid and ask, add --overlay"
    return "jaxstein price and jaxstein risk take this folder"


def strip_warnings(strip: Strip) -> list[str]:
    ratios = np.sqrt(strip.variance_swap / np.where(strip.listed > 0, strip.listed, np.inf))
    if not (count := np.sum(ratios > _MOST_OVER_STRIP)):
        return []
    worst = np.nanargmax(ratios)
    return [
        f"at {count} of {len(ratios)} expiries the variance swap is over {_MOST_OVER_STRIP} times the listed strip, "
        f"in volatility, and {ratios[worst]:.2f} times at {_days(strip.maturity[worst])}. Much of it then comes from "
        "beyond the quoted strikes, so distrust variance swaps and the VIX"
    ]


def _days(maturity: float) -> str:
    return f"{maturity * DAYS_A_YEAR:.0f} days" if maturity < 1 else f"{maturity:.1f} years"
