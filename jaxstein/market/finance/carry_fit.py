"""Each expiry's forward, rate and dividends, at which its American calls and puts have the same volatilities.

They are the most likely values, given the pairs of a call and a put and what is known of such things. So the fit also
tells how far the premia are in doubt.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxstein.market.finance.black import both_prices
from jaxstein.products.american.premium import Exercisable
from jaxstein.products.dividends import present_value

# The unknowns of an expiry. The late dividend is a share of the forward.
LOG_FORWARD, RATE, YIELD, LATE = range(4)
USUAL_RATE = 0.035
# Standard deviations: of a rate that is not given, of one that is, and of an expiry's about its surface's.
_ANY_RATE, _GIVEN_RATE, _RATE_SPREAD = 0.03, 0.004, 0.002
# Of a yield that is not given, and of one that is. Cash comes in lumps, which adds the first over the root of the maturity.
_ANY_YIELD, _GIVEN_YIELD = 0.02, 0.002
# Of the logarithm of a spot or a forward that was not taken with the quotes; of what is certain.
_LAG, _CERTAIN = 1e-3, 1e-7
_DENIAL = 4.0  # squared standard errors
_QUARTER = 0.25
# A late dividend's date is not known, which leaves this share of its premium in doubt.
_UNDATED = 0.25
# The noise of a pair, as a share of its `tolerance` until the residuals tell it, and at least this share of the forward.
_USUAL_NOISE, _LEAST_NOISE = 0.3, 2e-5
_ROUNDS, _REWEIGHTINGS, _BUMP = 6, 4, 1e-4
_LONGEST_STEP = np.array([0.05, 0.02, 0.05, 0.01])


class Expiries(NamedTuple):
    """By surface and maturity. What was not given is NaN."""

    surface: np.ndarray  # from 0, without gaps
    maturity: np.ndarray
    spot: np.ndarray
    rate: np.ndarray
    dividend: np.ndarray
    forward: np.ndarray
    times: np.ndarray  # a row of cash dividends for each
    amounts: np.ndarray

    def options(self, unknowns: np.ndarray, of: Any, strike: np.ndarray, is_call: Any) -> Exercisable:
        """`of` numbers each option's expiry."""
        log_forward, rate, dividend, late = np.moveaxis(unknowns[..., of, :], -1, 0)
        forward = np.exp(log_forward)
        terms: Any = (
            strike,
            self.maturity[of],
            forward,
            rate,
            dividend,
            is_call,
            late * forward,
            self.times[of],
            self.amounts[of],
        )
        return Exercisable(*terms)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Over each one's surface."""
        return np.bincount(self.surface, values)[self.surface]


class Pairs(NamedTuple):
    """The first of each expiry has an infinite tolerance. It is at the money, where the doubt is judged."""

    of: np.ndarray  # the expiry's number, in order
    strike: np.ndarray
    prices: np.ndarray  # a row of calls, and one of puts
    tolerance: np.ndarray
    vol: np.ndarray  # to start from

    @property
    def starts(self) -> np.ndarray:
        return np.flatnonzero(np.isinf(self.tolerance))

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts)

    @property
    def counts(self) -> np.ndarray:
        return self.total(np.isfinite(self.tolerance).astype(int))


class Carried(NamedTuple):
    unknowns: np.ndarray  # a row for each expiry
    noise: np.ndarray  # the scatter of its pairs, over their tolerances
    doubt: np.ndarray  # the standard error of its premia at the money, in volatility
    doubt_of_rate: np.ndarray  # the part of that which the rate would settle


def fit_carry(expiries: Expiries, pairs: Pairs, forward: np.ndarray, is_american: bool = True) -> Carried:
    """By Gauss-Newton, from these forwards. Each pair's volatility follows its option that is out of the money."""
    rate = np.nan_to_num(expiries.rate, nan=USUAL_RATE)
    unknowns = np.stack([np.log(forward), rate, np.nan_to_num(expiries.dividend), 0 * rate], axis=1)
    vol, sides = pairs.vol, (pairs.strike < forward[pairs.of]).astype(int)
    for done in range(_ROUNDS):
        gaps, slopes, premium_slopes = _linearised(expiries, pairs, unknowns, vol, is_american)
        vega = np.choose(sides, slopes[-1]).clip(1e-9 * pairs.strike)
        miss, its_slopes = np.choose(sides, gaps) / vega, np.choose(sides, slopes[:-1].swapaxes(0, 1)) / vega
        in_vol = slopes[-1, 0] - slopes[-1, 1]
        residuals = gaps[0] - gaps[1] - in_vol * miss
        jacobian = (slopes[:-1, 0] - slopes[:-1, 1] - in_vol * its_slopes).T
        step, covariance, noise = _most_likely(expiries, pairs, unknowns, residuals, jacobian)
        step /= np.max(np.abs(step) / _LONGEST_STEP, axis=1, initial=1.0, keepdims=True)
        unknowns = unknowns + step
        move = (miss + np.sum(its_slopes.T * step[pairs.of], axis=1)) * np.isfinite(pairs.tolerance)
        vol = vol - move.clip(-vol / 2, vol / 2)
        if done and np.all(np.abs(step) < 0.3 * np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)) + 1e-6):
            break
    # A given rate stands, unless the prices deny it.
    shift, variance = np.nan_to_num(unknowns[:, RATE] - expiries.rate), covariance[:, RATE, RATE]
    stands = expiries.total(shift**2 / variance - _DENIAL) <= 0
    unknowns -= (stands * shift / variance)[:, None] * covariance[:, RATE]
    unknowns[:, LATE] = unknowns[:, LATE].clip(0)
    at_the_money = premium_slopes[:-1, :, pairs.starts].T / vega[pairs.starts, None, None]
    with_rate = (
        covariance - covariance[:, :, [RATE]] * covariance[:, [RATE]] / covariance[:, RATE, RATE, None, None]
    )
    undated = (_UNDATED * unknowns[:, LATE] * at_the_money[:, 0, LATE]) ** 2
    doubt, rest = (
        np.einsum("esi,eij,esj->es", at_the_money, each, at_the_money).max(axis=1) + undated
        for each in (covariance, with_rate)
    )
    doubt = np.where(stands & np.isfinite(expiries.rate), rest, doubt)
    return Carried(unknowns, noise, np.sqrt(doubt), np.sqrt((doubt - rest).clip(0)))


def _linearised(
    expiries: Expiries, pairs: Pairs, unknowns: np.ndarray, vol: np.ndarray, is_american: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The model's prices less the market's; their slopes in the unknowns and the volatility; and those of the premia."""
    bumps = _BUMP * np.eye(6, 5, -1)[:, None, None]
    options = expiries.options(unknowns + bumps[..., :4], pairs.of, pairs.strike, np.array([[True], [False]]))
    if not is_american:
        # With no rates, nothing is gained by exercise.
        discount = np.exp(-options.rate * options.maturity)
        zero: Any = np.zeros(())
        options = options._replace(rate=zero, dividend=zero, late_dividend=zero, amounts=0 * options.amounts)
    american, european = both_prices(vol + bumps[..., 4], options) * (1.0 if is_american else discount)
    slopes, of_european = ((each[1:] - each[0]) / _BUMP for each in (american, european))
    return american[0] - pairs.prices, slopes, slopes - of_european


def _most_likely(
    expiries: Expiries, pairs: Pairs, unknowns: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step, the unknowns' covariance, and the noise. Stale pairs lose their weight."""
    counts, left = pairs.counts, residuals
    noise, weights = np.full(len(counts), _USUAL_NOISE), np.ones(len(residuals))
    rows, misses, errors = _beliefs(expiries, unknowns, counts > 0)
    is_negative = np.zeros(len(counts), bool)
    for _ in range(_REWEIGHTINGS):
        error = np.hypot(
            noise[pairs.of] * pairs.tolerance, _LEAST_NOISE * np.exp(unknowns[pairs.of, LOG_FORWARD])
        )
        weighted = jacobian * (weights / error**2)[:, None]
        information = pairs.total(weighted[:, :, None] * jacobian[:, None])
        curvature = information + np.einsum("eki,ek,ekj->eij", rows, errors**-2, rows)
        gradient = pairs.total(weighted * residuals[:, None]) + np.einsum(
            "eki,ek->ei", rows, misses / errors**2
        )
        _add_rates(expiries, unknowns, curvature, gradient, counts > 0)
        covariance = _inverse(curvature)
        step = -np.einsum("eij,ej->ei", covariance, gradient)
        is_negative = unknowns[:, LATE] + step[:, LATE] < 0
        step -= (is_negative * (unknowns + step)[:, LATE] / covariance[:, LATE, LATE])[:, None] * covariance[
            :, LATE
        ]
        left = residuals + np.sum(jacobian * step[pairs.of], axis=1)
        weights = 1 / (1 + (left / (3 * error)) ** 2)
        spare = (counts - np.einsum("eij,eji->e", covariance, information)).clip(0)
        squares = pairs.total(weights * (left / pairs.tolerance) ** 2)
        is_told = expiries.total(spare) > 1
        usual = np.where(is_told, expiries.total(squares) / expiries.total(spare).clip(1), _USUAL_NOISE**2)
        noise = np.sqrt((squares + 2 * usual) / (spare + 2)).clip(1e-9)
    least = pairs.total(_LEAST_NOISE * pairs.strike / pairs.tolerance) / counts.clip(1)
    return step, covariance, np.hypot(noise, least)


def _inverse(curvature: np.ndarray) -> np.ndarray:
    """Scaled first, since what is certain outweighs the rest by many digits."""
    scale = np.diagonal(curvature, axis1=1, axis2=2) ** -0.5
    both = scale[:, :, None] * scale[:, None]
    return np.linalg.inv(curvature * both + 1e-14 * np.eye(4)) * both


def _beliefs(
    expiries: Expiries, unknowns: np.ndarray, has_pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Linear equations that nearly hold: each one's coefficients, how far it is off now, and its standard error."""
    log_forward, rate, dividend, late = unknowns.T
    maturity, surface = expiries.maturity, expiries.surface
    first, last = surface.searchsorted(surface), surface.searchsorted(surface, "right") - 1
    has_spot, has_forward, has_yield = (
        np.isfinite(x) for x in (expiries.spot, expiries.forward, expiries.dividend)
    )
    cash = present_value(expiries.times, expiries.amounts, rate - dividend, maturity)
    grown = np.log(np.exp(log_forward) + cash * np.exp((rate - dividend) * maturity))
    spot = np.where(has_spot, expiries.spot, np.exp(grown - (rate - dividend) * maturity)[first])
    # A forward with no spot beside it is a future's, which is what the option delivers.
    is_future, span = has_forward & ~has_spot, maturity[last] - maturity[first]
    by_slope = np.where(span > _QUARTER / 2, rate - (grown[last] - grown[first]) / span.clip(1e-9), 0.0)
    usual_yield = np.select([has_yield, is_future, has_pairs], [expiries.dividend, rate, by_slope], 0.0)
    is_free = has_pairs | has_forward
    tie = np.where(has_spot, _LAG, _LAG + _ANY_YIELD * maturity[first]) + _GIVEN_YIELD * maturity
    zero, one = np.zeros(len(rate)), np.ones(len(rate))
    equations = (
        (
            (one, zero, zero, zero),
            np.nan_to_num(log_forward - np.log(expiries.forward)),
            np.where(has_forward, np.where(has_pairs, _LAG, _CERTAIN), np.inf),
        ),
        (
            (one, -maturity, maturity, zero),
            log_forward - np.log((spot - cash).clip(1e-3 * spot)) - (rate - dividend) * maturity,
            np.select(
                [is_future | (~has_spot & (first == np.arange(len(first)))), is_free], [np.inf, tie], _CERTAIN
            ),
        ),
        (
            (zero, zero, one, zero),
            dividend - usual_yield,
            np.select(
                [~is_free, has_yield | is_future],
                [_CERTAIN, _GIVEN_YIELD],
                _ANY_YIELD * (1 + has_spot / np.sqrt(maturity)),
            ),
        ),
        (
            (zero, zero, zero, one),
            late,
            _CERTAIN
            + (has_pairs & ~has_yield & ~is_future) * dividend.clip(0) * maturity.clip(0, _QUARTER) / 2,
        ),
    )
    rows, misses, errors = map(np.array, zip(*equations, strict=True))
    return rows.transpose(2, 0, 1), misses.T, errors.T


def _add_rates(
    expiries: Expiries,
    unknowns: np.ndarray,
    curvature: np.ndarray,
    gradient: np.ndarray,
    has_pairs: np.ndarray,
) -> None:
    """Each expiry's rate is near the given one, shifted as the other expiries of its surface say."""
    is_given = np.isfinite(expiries.rate)
    shift = unknowns[:, RATE] - np.nan_to_num(expiries.rate, nan=USUAL_RATE)
    inverse = _inverse(curvature + np.diag([0.0, 1e-3, 0.0, 0.0]))
    own, weight = (
        shift - np.sum(inverse[:, RATE] * gradient, axis=1),
        has_pairs / (inverse[:, RATE, RATE] + _RATE_SPREAD**2),
    )
    precision = expiries.total(weight) - weight + np.where(is_given, _GIVEN_RATE, _ANY_RATE) ** -2
    expected = (expiries.total(weight * own) - weight * own) / precision
    firmness = 1 / (1 / precision + _RATE_SPREAD**2)
    curvature[:, RATE, RATE] += firmness
    gradient[:, RATE] += firmness * (shift - expected)
