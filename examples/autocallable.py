"""An autocallable from a saved fit: python examples/autocallable.py FIT.json

Each quarter it is repaid with its coupons so far, if the spot is at or above today's. At the end it loses with the spot, if
that is below the barrier. The fit's forwards bring in rates and dividends.
"""

import sys

import jax
import numpy as np

import jaxstein as js

DATES, COUPON, BARRIER = np.array([0.25, 0.5, 0.75, 1.0]), 0.02, 0.7


def autocallable(saved: js.SavedFit, paths: int = 100_000) -> js.Estimate:
    discounts = saved.discount(DATES)

    def payoff(drawn: js.Paths) -> np.ndarray:
        ratio = np.asarray(drawn.spot[:, 1:] / drawn.spot[:, :1])
        is_called = ratio >= 1
        first = is_called.argmax(axis=1)
        at_end = np.where(ratio[:, -1] < BARRIER, ratio[:, -1], 1.0) * discounts[-1]
        return np.where(is_called.any(axis=1), (1 + COUPON * (first + 1)) * discounts[first], at_end)

    return js.monte_carlo(
        saved.model, payoff, DATES[-1], key=0, paths=paths, steps=128, forward=saved.forward, dates=DATES
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    estimate = autocallable(js.load_fit(sys.argv[1]))
    print(f"the autocallable is worth {estimate.mean:.4f} ± {estimate.standard_error:.4f} of its notional")
