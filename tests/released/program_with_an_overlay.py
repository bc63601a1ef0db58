"""A user's program, written against commit 69573ab. Never edit it to make it pass."""

import numpy as np

import jaxstein as js

MATURITY = np.array([[0.1], [0.3], [1.0], [2.0]])
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-2.0, 1.2, 8))
PLAIN = js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3)
CLOCK = js.Clock([0.1, 0.3, 2.0], [0.7, 1.3, 1.0])
MODEL = PLAIN.replace(jumps=js.Kou(0.1, 0.3, 0.1, 0.08), clock=CLOCK)
OVERLAY = js.Overlay(0.8, [0.5, 2.0], [0.8, 1.0, 1.2], [[0.05, 0.9, 0.05], [0.2, 0.6, 0.2]])
SWAPS = js.VarianceSwaps([0.3, 1.0], [0.05, 0.07])
PAPERS = {"method": js.Determinant(js.Uniform(6)), "quadrature": js.GaussLaguerre(60)}
DATES = ["2025-03-03", "2025-03-04", "2025-03-05"]


def objects():
    return {
        "overlay": MODEL.replace(overlay=OVERLAY),
        "surface": js.Surface(MATURITY, STRIKE, 1.0, 0.2, bid_vol=0.19, ask_vol=0.21),
        "targets": (SWAPS, js.VixFutures([0.1], [0.2]), js.Tails([0.3], [0.5], 1.0, 0.3, 0.5, weight=2.0)),
    }


def history(quotes, journal, days=3, **more):
    surfaces = [js.Surface(MATURITY, STRIKE, 1.0, quotes * (1 + day / 50)) for day in range(days)]
    return js.calibrate_batch(
        MODEL.replace(nu=0.25),
        surfaces,
        journal=journal,
        quote_dates=DATES[:days],
        fixed=("kernel", "kappa", "up_size"),
        prior=MODEL,
        targets=[SWAPS, js.Tails()],
        **PAPERS | more,
    )


def smiles(model):
    return np.asarray(js.implied_vol(model, STRIKE, MATURITY))


def numbers():
    found = {
        "overlay": smiles(MODEL.replace(overlay=OVERLAY)),
        "skew": js.atm_skew(MODEL, MATURITY),
        "forward variance": js.forward_variance(MODEL.replace(overlay=OVERLAY), MATURITY),
        "quotes": js.implied_vol(MODEL, STRIKE, MATURITY, **PAPERS)
        + 0.001 * np.cos(np.arange(32.0)).reshape(4, 8),
    }
    return {name: np.asarray(value, float).tolist() for name, value in found.items()}
