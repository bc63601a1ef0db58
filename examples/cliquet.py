"""A cliquet: each quarter's return, floored and capped, summed and paid after a year: python examples/cliquet.py [FIT.json]

Each clipped return is the floor plus a spread of two forward-start calls, so it can be priced with no simulation too. The spot's
return also has the growth of the forward curve in it.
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
    model = js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3)
    forward, discount = (lambda time: np.exp(0.03 * time)), (lambda time: np.exp(-0.04 * time))
    if sys.argv[1:]:
        saved = js.load_fit(sys.argv[1])
        model, forward, discount = saved.model, saved.forward, saved.discount
    paths = js.monte_carlo(
        model, js.Cliquet(FLOOR, CAP), 1.0, 0, forward=forward, dates=DATES, discount=discount
    )
    print(f"the cliquet is worth {cliquet(model, discount(1.0), forward):.5f}")
    print(f"by simulation, {paths.mean:.5f} ± {paths.standard_error:.5f}")
