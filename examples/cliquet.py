"""A cliquet: each quarter's return, floored and capped, summed and paid after a year.

Each clipped return is the floor plus a spread of two forward-start calls, so no simulation is needed.
"""

import jax
import numpy as np

import jaxstein as js

DATES, FLOOR, CAP = np.linspace(0.0, 1.0, 5), -0.02, 0.04


def cliquet(model: js.SteinStein, discount: float = 1.0) -> jax.Array:
    low, high = js.forward_start_price(model, [[1 + FLOOR], [1 + CAP]], DATES[:-1], DATES[1:])
    return discount * (FLOOR + low - high).sum()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"the cliquet is worth {cliquet(js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3)):.5f}")
