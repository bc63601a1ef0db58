"""A cliquet: each quarter's return, floored and capped, summed and paid after a year: python examples/cliquet.py [FIT.json]

Each clipped return is the floor plus a spread of two forward-start calls, so no simulation is needed. The spot's return
also has the growth of the forward curve in it.
"""

import sys
from collections.abc import Callable

import jax
import numpy as np

import jaxstein as js

DATES, FLOOR, CAP = np.linspace(0.0, 1.0, 5), -0.02, 0.04


def cliquet(model: js.SteinStein, discount: float = 1.0, forward: Callable = np.ones_like) -> jax.Array:
    growth = forward(DATES[1:]) / forward(DATES[:-1])
    strikes = np.array([[1 + FLOOR], [1 + CAP]]) / growth
    low, high = js.forward_start_price(model, strikes, DATES[:-1], DATES[1:])
    return discount * (FLOOR + growth * (low - high)).sum()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        saved = js.load_fit(sys.argv[1])
        value = cliquet(saved.model, saved.discount(DATES[-1]), saved.forward)
    else:
        model = js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3)
        value = cliquet(model, np.exp(-0.04), lambda time: np.exp(0.03 * time))
    print(f"the cliquet is worth {value:.5f}")
