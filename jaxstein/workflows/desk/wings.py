"""A model's volatilities at any strike. Where its prices are too small to have one, total variance goes on as a straight line."""

import numpy as np

from jaxstein.calibration.overlay.spreads import black
from jaxstein.engine.pricer import Pricer
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.european import implied_vol

# Below this share of the forward, a price is too near the pricer's noise for the smile's curvature to be trusted.
SMALLEST_PRICE = 1e-8
# Each round looks at so many log-strikes, between the last that has such a price and the first that has not.
_POINTS, _ROUNDS = 24, 3
# The search runs from this log-strike to that one, evenly in their logarithms.
_NEAREST, _FARTHEST = 1e-6, 30.0
# The line's slope is the smile's over this share of its last log-strike.
_STEP = 0.02
# The steepest that total variance may be in log-strike (Lee's bound is 2).
_STEEPEST = 1.0


def total_variance(
    model: SteinStein, log_strike: np.ndarray, maturity: np.ndarray, pricer: Pricer
) -> tuple[np.ndarray, np.ndarray]:
    """For arrays that broadcast; also which values are the model's own. It is zero where the model has no smile at all."""
    log_strike, maturity = np.broadcast_arrays(log_strike, maturity)
    variance = _variance(model, log_strike, maturity, pricer)
    is_own = _is_large_enough(log_strike, variance)
    for side, is_beyond in ((-1.0, ~is_own & (log_strike < 0)), (1.0, ~is_own & (log_strike >= 0))):
        if is_beyond.any():
            times, places = np.unique(maturity[is_beyond], return_inverse=True)
            end = _end_of_smile(model, side, times[:, None], pricer)
            before, last = _variance(model, side * end[:, None] * [1 - _STEP, 1.0], times[:, None], pricer).T
            slope = ((last - before) / (_STEP * end)).clip(0.0, _STEEPEST)
            variance[is_beyond] = last[places] + slope[places] * (side * log_strike[is_beyond] - end[places])
    return np.nan_to_num(variance).clip(0.0), is_own


def _variance(model: SteinStein, log_strike: np.ndarray, maturity: np.ndarray, pricer: Pricer) -> np.ndarray:
    return np.asarray(implied_vol(model, np.exp(log_strike), maturity, 1.0, *pricer), float) ** 2 * maturity


def _is_large_enough(log_strike: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return black(np.exp(log_strike), np.sqrt(variance)) >= SMALLEST_PRICE


def _end_of_smile(model: SteinStein, side: float, maturity: np.ndarray, pricer: Pricer) -> np.ndarray:
    """How far out the last price is that is large enough, for a column of maturities."""
    near, ratio = np.full(maturity.shape, _NEAREST), _FARTHEST / _NEAREST
    for _ in range(_ROUNDS):
        ratio **= 1 / _POINTS
        log_strike = side * near * ratio ** np.arange(1, _POINTS)
        holds = _is_large_enough(log_strike, _variance(model, log_strike, maturity, pricer))
        near = near * ratio ** np.cumprod(holds, axis=1).sum(axis=1, keepdims=True)
    return near[:, 0]
