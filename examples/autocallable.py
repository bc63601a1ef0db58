"""An autocallable from a saved fit: python examples/autocallable.py FIT.json

Each quarter it is repaid with its coupons so far, if the spot is at or above today's. At the end it loses with the spot, if
that is below the protection. The fit's forwards bring in rates and dividends.
"""

import sys

import jax
import numpy as np

import jaxstein as js

DATES, NOTE = np.array([0.25, 0.5, 0.75, 1.0]), js.Autocallable(trigger=1.0, coupon=0.02, protection=0.7)


def autocallable(saved: js.SavedFit, paths: int = 100_000) -> js.Estimate:
    return js.monte_carlo(
        saved.model, NOTE, DATES[-1], 0, paths, forward=saved.forward, dates=DATES, discount=saved.discount
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    estimate = autocallable(js.load_fit(sys.argv[1]))
    print(f"the autocallable is worth {estimate.mean:.4f} ± {estimate.standard_error:.4f} of its notional")
