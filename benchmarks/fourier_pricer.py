"""The side of `fourier-option-pricer`, a NumPy library with analytic gradients. Forwards are 1 and rates are 0.

Run as a script, it fits Bates's model to each date of a table of quotes. That imports nothing of ours.
"""

import sys
from collections.abc import Callable
from typing import Any

import foureng
import numpy as np
import pandas as pd


def heston_pricer(strike: np.ndarray, maturity: np.ndarray) -> Callable[[], list[np.ndarray]]:
    """With a row of strikes for each maturity, on the smallest grid that is about as accurate as our default."""
    model = foureng.HestonParams(kappa=2.0, theta=0.05, nu=0.8, rho=-0.7, v0=0.025)

    def smile(strikes: np.ndarray, time: float) -> np.ndarray:
        forward = foureng.ForwardSpec(1.0, 0.0, 0.0, time)
        grid = foureng.cos_auto_grid(foureng.heston_cumulants(forward, model), 128, 8)
        return foureng.price_strip("heston", "cos", strikes, forward, model, grid=grid)

    return lambda: list(map(smile, strike, maturity.ravel()))


def calibrate(maturity: Any, strike: Any, implied_vol: Any, jumps: bool) -> float:
    """The RMSE of Heston's model, or with `jumps` of Bates's."""
    maturity, strike, implied_vol = (x.ravel() for x in np.broadcast_arrays(maturity, strike, implied_vol))
    quotes, variance = (
        foureng.MarketQuotes(1.0, 0.0, 0.0, maturity, strike, implied_vol),
        np.median(implied_vol) ** 2,
    )
    heston = {"kappa": 1.0, "theta": variance, "nu": 0.5, "rho": -0.6, "v0": variance}
    start = (
        foureng.BatesParams(**heston, lam_j=0.1, mu_j=-0.1, sigma_j=0.15)
        if jumps
        else foureng.HestonParams(**heston)
    )
    return foureng.calibrate("bates" if jumps else "heston", quotes, start, tol=1e-8).rmse_iv


if __name__ == "__main__":
    days = [day for _, day in pd.read_csv(sys.argv[1], comment="#").groupby("quote_date")]
    errors = [calibrate(day.maturity, day.strike / day.forward, day.implied_vol, jumps=True) for day in days]
    with open(sys.argv[2], "w") as file:
        print(np.median(errors), file=file)
