"""Plain Heston by the COS method, written for one purpose and compiled: about as fast as Fourier pricing gets."""

from collections.abc import Callable

import numba
import numpy as np

# The peer's tuned setting, which is about as accurate as our default.
_TERMS, _DEVIATIONS = 128, 8.0


@numba.njit(fastmath=True)
def _log_transform(
    u: complex, time: float, kappa: float, theta: float, nu: float, rho: float, v0: float
) -> complex:
    """log E exp(iu·log S), in the form that stays on one branch."""
    beta = kappa - 1j * rho * nu * u
    root = np.sqrt(beta * beta + nu * nu * u * (u + 1j))
    ratio, decay = (beta - root) / (beta + root), np.exp(-root * time)
    level = kappa * theta * ((beta - root) * time - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
    return (level + v0 * (beta - root) * (1 - decay) / (1 - ratio * decay)) / (nu * nu)


@numba.njit(fastmath=True)
def _calls(strikes: np.ndarray, times: np.ndarray, model: tuple[float, ...]) -> np.ndarray:
    prices = np.empty_like(strikes)
    for row, time in enumerate(times):
        # The cumulants, from two values near zero.
        near, far = _log_transform(0.05, time, *model), _log_transform(0.1, time, *model)
        second, fourth = (far.real - 16 * near.real) / (6 * 0.05**2), 2 * (far.real - 4 * near.real) / 0.05**4
        half = _DEVIATIONS * np.sqrt(second + np.sqrt(abs(fourth)))
        low, step, strike = near.imag / 0.05 - half, np.pi / (2 * half), strikes[row]
        width = np.minimum(np.maximum(np.log(strike) - low, 0.0), 2 * half)
        turn_cos, turn_sin, floor = np.cos(step * width), np.sin(step * width), np.exp(low)
        cos, sin, puts = turn_cos.copy(), turn_sin.copy(), (strike * (width - 1) + floor) / 2
        for k in range(1, _TERMS):
            u = k * step
            term = np.exp(_log_transform(u, time, *model) - 1j * u * low).real / (1 + u * u)
            for j in range(len(strike)):
                puts[j] += term * (strike[j] * (sin[j] / u - cos[j]) + floor)
                cos[j], sin[j] = (
                    cos[j] * turn_cos[j] - sin[j] * turn_sin[j],
                    sin[j] * turn_cos[j] + cos[j] * turn_sin[j],
                )
        prices[row] = puts / half + 1 - strike
    return prices


def heston_pricer(strike: np.ndarray, maturity: np.ndarray) -> Callable[[], np.ndarray]:
    """With a row of strikes for each maturity, and the model of the other peers."""
    strike, times = np.array(strike), np.array(maturity).ravel()
    return lambda: _calls(strike, times, (2.0, 0.05, 0.8, -0.7, 0.025))
