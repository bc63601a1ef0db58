"""A full grid of implied volatilities, for another system to load."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import POSITIVE
from jaxstein.engine.pricer import Pricer
from jaxstein.market.cells.text import Note
from jaxstein.products.european import implied_vol
from jaxstein.store.carry import SLACK, Carry
from jaxstein.store.saved import SavedFit
from jaxstein.workflows.desk.wings import SMALLEST_PRICE, total_variance

# The usual strikes: so many, from and to these deviations of the longest maturity, dense near the forward.
_STRIKES, _REACH = 81, (-3.0, 2.0)
# Between maturities that are further apart, a spline in time overshoots and makes the variance fall.
_WIDEST_RATIO = 1.15


def export_grid(
    fit: SavedFit, strikes: Sequence[float], maturities: Sequence[float], pricer: Pricer, note: Note
) -> pd.DataFrame:
    maturity, forward, discount = _terms(Carry.of(fit.record), maturities, note)
    deviation = np.asarray(implied_vol(fit.model, 1.0, maturity, 1.0, *pricer)) * np.sqrt(maturity)
    if np.isnan(deviation).any():
        raise Refusal(
            f"the model has no volatility at the money at the maturity {maturity[np.isnan(deviation)][0]:.4g}"
        )
    strike = np.unique(POSITIVE.checked("strike", strikes)) if strikes else _usual_strikes(forward, deviation)
    log_strike = np.log(strike / forward[:, None])
    variance, is_own = total_variance(fit.model, log_strike, maturity[:, None], pricer)
    # A line must stay below the next maturity's smile.
    for row in reversed(range(len(maturity) - 1)):
        ceiling = np.interp(log_strike[row], log_strike[row + 1], variance[row + 1])
        variance[row] = np.where(is_own[row], variance[row], np.minimum(variance[row], 0.98 * ceiling))
    if not is_own.all():
        longest = maturity[~is_own.all(axis=1)].max()
        note(
            f"{np.sum(~is_own)} of {is_own.size} prices, at maturities up to {longest:.4g}, are below "
            f"{SMALLEST_PRICE:g} of the forward: there the total variance goes on as a straight line in log-strike"
        )
    note("beyond the quoted strikes, the volatilities are the model's extrapolation")
    columns = (
        maturity[:, None],
        strike,
        forward[:, None],
        discount[:, None],
        np.sqrt(variance / maturity[:, None]),
    )
    names = "maturity", "strike", "forward", "discount", "implied_vol"
    return pd.DataFrame(dict(zip(names, (x.ravel() for x in np.broadcast_arrays(*columns)), strict=True)))


def _terms(
    carry: Carry | None, given: Sequence[float], note: Note
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The maturities, forwards and discount factors."""
    maturity = np.unique(POSITIVE.checked("maturity", given))
    if carry is None:
        if not given:
            raise Refusal("this model has no expiries of its own: give --maturity")
        note("warning: the fit has no forwards or discount factors, so they are 1")
        return maturity, np.ones(len(maturity)), np.ones(len(maturity))
    if not given and not len(maturity := _filled_in(carry.maturities[carry.maturities > SLACK])):
        raise Refusal("every expiry of the fit has passed: give --maturity")
    carry.check_knows_forward(maturity, "leave out --maturity")
    if carry.discounts is None:
        note("warning: the fit has no discount factors, so they are 1")
    is_outside = (maturity < carry.maturities[0] - SLACK) | (maturity > carry.maturities[-1] + SLACK)
    if outside := ", ".join(f"{time:.4g}" for time in maturity[is_outside]):
        note(f"the maturities {outside} lie outside the fit's expiries, so they are extrapolated")
    return maturity, carry.forward(maturity), carry.discount(maturity)


def _filled_in(expiries: np.ndarray) -> np.ndarray:
    """With whole days added between expiries that are far apart."""
    found = [expiries]
    for start, end in itertools.pairwise(expiries):
        times = np.geomspace(start, end, math.ceil(math.log(end / start, _WIDEST_RATIO)) + 1)
        between = start + np.round((times - start) * DAYS_A_YEAR) / DAYS_A_YEAR
        found.append(between[between < end - 0.99 / DAYS_A_YEAR])
    return np.unique(np.concatenate(found))


def _usual_strikes(forward: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    width = 2 * deviation[0]
    low, high = np.arcsinh((np.log(forward[-1] / forward[0]) + np.array(_REACH) * deviation[-1]) / width)
    strikes = forward[0] * np.exp(width * np.sinh(np.linspace(low, high, _STRIKES)))
    return np.unique([float(f"{strike:.6g}") for strike in strikes])
