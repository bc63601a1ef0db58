"""How far the overlay takes real fits inside bid and ask, and what else it moves."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxstein as js
from benchmarks.common import BP, SPX, market, show
from benchmarks.fits import CHAINS, CLOSE


def _fitted(surface: js.Surface, tails: js.Tails) -> js.SteinStein:
    return js.calibrate(js.initial_model(surface, **CLOSE), surface, targets=[tails]).model


def _judged(model: js.SteinStein, table: pd.DataFrame) -> tuple[float, float]:
    """The share inside bid and ask, and the RMSE in bp."""
    errors = np.asarray(
        js.vol_errors(model, js.Surface(table.maturity, table.strike, table.forward, table.implied_vol))
    )
    inside = (table.implied_vol + errors).between(table.bid_vol, table.ask_vol)[
        table.ask_vol >= table.bid_vol
    ]
    return inside.mean(), BP * np.sqrt(np.mean(errors**2))


def _swap_over_strip(model: js.SteinStein, strip: js.Strip) -> float:
    month = np.abs(strip.maturity - 30 / 365).argmin()
    return float(np.sqrt(js.variance_swap(model, strip.maturity[month]) / strip.listed[month]))


def _with_overlay(quotes: js.Quotes) -> dict[str, float]:
    fit = js.calibrate(
        js.initial_model(quotes.surface(), **CLOSE),
        quotes.surface(),
        targets=[quotes.tails()],
        tolerance=1e-4,
    )
    # These two also compile all that the overlay needs.
    before = {"inside before": _judged(fit.model, quotes.table)[0]}
    js.price(fit.model, 1.0, [1.0, 2.0])
    start = time.perf_counter()
    model = js.fit_overlay(fit.model, quotes)
    seconds, (inside, rmse) = time.perf_counter() - start, _judged(model, quotes.table)
    return before | {
        "inside": inside,
        "keep": float(model.overlay.keep),
        "RMSE bp": rmse,
        "swap over strip": _swap_over_strip(model, fit.strip),
        "s": seconds,
    }


def overlays(out: Path) -> None:
    """After the preset's fit, on every quote. For a history, the medians of its days. The time is after compiling."""
    files = CHAINS | {"Bitcoin": "btc_history_2026.csv.gz", "SPX weeklies": "spx_weeklies_2026.csv.gz"}
    show([
        {"quotes": name, **pd.DataFrame(map(_with_overlay, js.read_quotes(market(file)).split())).median()}
        for name, file in files.items()
    ])  # fmt: skip


def overlay_growth(out: Path) -> None:
    """The overlay's time as the expiries grow in number, on noisy synthetic quotes with 25 strikes each."""
    rows, market_model = [], SPX.replace(nu=0.33, jumps=js.Kou(0.1, 0.2, 0.1, 0.05))
    for count in (6, 12, 24, 48, 120):
        maturity = np.linspace(0.02, 2.0, count)[:, None]
        strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-2.0, 1.2, 25))
        vol = js.implied_vol(market_model, strike, maturity) + np.random.default_rng(0).normal(
            0, 3e-4, strike.shape
        )
        surface = js.Surface(maturity, strike, 1.0, vol, bid_vol=vol - 0.001, ask_vol=vol + 0.001)
        start = time.perf_counter()
        model = js.fit_overlay(SPX, surface)
        seconds, errors = time.perf_counter() - start, js.vol_errors(model, surface)
        rows.append({"expiries": count, "s": seconds, "inside": np.mean(np.abs(errors) <= 0.001)})
    show(rows[1:])  # The first compiles.


def overlay_effects(out: Path) -> None:
    """The standard surface: the quotes that are left out, a forward-start smile, and the skew-stickiness ratio."""
    quotes = js.read_quotes(market(CHAINS["standard surface"]))
    surface, (row, column) = quotes.surface(), np.divmod(np.arange(480), 40)
    splits = {
        "every other strike": (column % 2 == 0) | (column == 39),
        "odd maturities": row % 2 == 0,
        "even maturities": row % 2 == 1,
    }
    rows: list[dict[str, Any]] = []
    for name, fitted in splits.items():
        plain = _fitted(part := surface.replace(weight=1.0 * fitted), js.Tails())
        model = js.fit_overlay(plain, part)
        before, after = (_judged(each, quotes.table[~fitted]) for each in (plain, model))
        rows.append(
            {
                "fitted to": name,
                "keep": float(model.overlay.keep),
                "rest inside": after[0],
                "before": before[0],
                "rest's bp": after[1],
                "bp before": before[1],
            }
        )
    show(rows)

    plain, strike, maturity = (
        _fitted(surface, js.Tails()),
        np.array([0.9, 0.95, 1.0, 1.05]),
        np.array([1 / 12, 0.25, 1.0]),
    )
    models = {"without": plain, "with": js.fit_overlay(plain, surface)}
    smiles = {name: 100 * js.forward_implied_vol(model, strike, 0.5, 0.75) for name, model in models.items()}
    show(
        [
            {"strike from 6 to 9 months": k, **{name: float(x[i]) for name, x in smiles.items()}}
            for i, k in enumerate(strike)
        ]
    )
    ratios = {name: js.skew_stickiness(model, maturity) for name, model in models.items()}
    show(
        [
            {"stickiness at": t, **{name: float(x[i]) for name, x in ratios.items()}}
            for i, t in enumerate(maturity)
        ]
    )
