"""How closely, and how fast, the models fit real quotes."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxstein as js
from benchmarks import svi
from benchmarks.common import BP, SPX, market, peer, race, show, standard_surface
from jaxstein.calibration.strip import listed_strip
from jaxstein.model.catalogue import model_from_dict
from jaxstein.workflows.presets import PRESETS

CHAINS = {
    "standard surface": "spx_surface_2023-02-15.csv",
    "Sepp's DAX": "dax_sepp_grid_2002-07-05.csv",
    "Cboe 2022": "cboe_spx_quotedata_2022-06-10.csv",
    "Cboe 2011": "cboe_spx_quotedata_2011-01-24.csv",
    "yfinance 2026": "yfinance_spx_2026-01-30.csv",
    "OptionMetrics 2020": "optionmetrics_spx_2020-12-01.csv",
    "Gatheral 2023": "gatheral_spx_ivols_2023-02-15.csv",
    "Deribit 2020": "deribit_btc_2020-05-21.csv",
}
FULL = {"curve": "free", "jumps": "kou"}
CLOSE = PRESETS["close"]["model"]
# What the preset is without its tails and its second law of falls.
LOOSE = {"model": CLOSE | {"jumps": "kou"}, "calibration": {"starts": 1, "tails": 0}}
ROUGHNESS = 3e-7  # the command line's


def _fit(surface: js.Surface, roughness: float = ROUGHNESS, **parts: Any) -> js.Fit:
    return js.calibrate(js.initial_model(surface, **parts), surface, roughness=roughness)


def jumps(out: Path) -> None:
    """Prices and fits of the standard surface with jumps, beside the fastest Heston and Bates."""
    surface = standard_surface()
    laws = {"none": None, "Kou": js.Kou(0.02, 0.8, 0.004, 0.3), "Merton": js.Merton(0.02, -0.8, 0.7)}
    models = [SPX.replace(jumps=law) for law in laws.values()]
    times = race(*(partial(js.price, m, surface.strike, surface.maturity, surface.forward) for m in models))
    show(
        [
            {"jumps": name, "ms": 1e3 * t, "times none": t / times[0]}
            for name, t in zip(laws, times, strict=True)
        ]
    )
    terms = surface.maturity, surface.strike / surface.forward, surface.implied_vol
    works = {
        "free curve and Kou": lambda: _fit(surface, **FULL).rmse,
        "the same from two starts": lambda: (
            js.calibrate_batch(partial(js.initial_model, **FULL), [surface], roughness=ROUGHNESS)[0].fit.rmse
        ),
        "fourier-option-pricer's Heston": partial(peer().calibrate, *terms, jumps=False),
        "fourier-option-pricer's Bates": partial(peer().calibrate, *terms, jumps=True),
    }
    errors = {}
    times = race(
        *(lambda name=name: errors.update({name: float(works[name]())}) for name in works), budget=15.0
    )
    show([
        {"fit": name, "s": time, "Bates over it": times[-1] / time, "RMSE bp": BP * errors[name]}
        for name, time in zip(works, times, strict=True)
    ])  # fmt: skip


def chains(out: Path) -> None:
    """Whole chains, as the command line fits them, beside raw SVI for each expiry."""
    rows = []
    for name, file in CHAINS.items():
        quotes = js.read_quotes(market(file))
        table, row = (
            quotes.table,
            {"chain": name, "quotes": len(quotes.table), "expiries": quotes.table.maturity.nunique()},
        )
        two_sided = (table.ask_vol >= table.bid_vol).to_numpy()
        fits = [js.calibrate_quotes(quotes, {"model": parts})[0] for parts in ({}, FULL)]
        row |= {"plain bp": fits[0]["rmse_bp"], "free and Kou bp": fits[1]["rmse_bp"]}
        fits += js.calibrate_quotes(quotes, LOOSE)
        row |= {"Kou without tails bp": fits[-1]["rmse_bp"]}
        for weights in ("equal", "spread")[: 1 + two_sided.any()]:
            fits += js.calibrate_quotes(quotes, {"preset": "close", "calibration": {"weights": weights}})
            errors = svi.errors(quotes.surface(weights))
            inside = (table.implied_vol + errors).between(table.bid_vol, table.ask_vol)[two_sided].mean()
            if weights == "equal":
                row |= {"close bp": fits[-1]["rmse_bp"], "SVI bp": BP * np.sqrt(np.mean(errors**2))}
            row |= {f"close inside, {weights}": fits[-1]["inside_bid_ask"], f"SVI inside, {weights}": inside}
        rows.append(row | {"converged": all(fit["converged"] for fit in fits)})
    show(rows)


def histories(out: Path) -> None:
    """Each day of two histories alone. A move is the standard deviation of the daily change."""
    rows = []
    for name, file in {
        "Bitcoin": "btc_history_2026.csv.gz",
        "SPX weeklies": "spx_weeklies_2026.csv.gz",
    }.items():
        quotes = js.read_quotes(market(file))
        for model, config in {
            "free and Kou": {"model": FULL},
            "close": {"preset": "close"},
            "Kou without tails": LOOSE,
        }.items():
            fits = js.calibrate_quotes(quotes, config)
            hurst = [fit["model"]["hurst"] for fit in fits]
            rows.append({
                "history": name,
                "model": model,
                "days": len(fits),
                "converged": sum(fit["converged"] for fit in fits),
                "median bp": np.median([fit["rmse_bp"] for fit in fits]),
                "median inside": np.median([fit["inside_bid_ask"] for fit in fits]),
                "lowest H": min(hurst),
                "highest H": max(hurst),
                "move of H": np.std(np.diff(hurst)),
            })  # fmt: skip
    show(rows)


def tails(out: Path) -> None:
    """Variance swaps over the listed strip, in volatility, at about 30 days; the puts that are not fitted; and the VIX."""
    rows, histories = [], {"SPX weeklies": "spx_weeklies_2026.csv.gz", "Bitcoin": "btc_history_2026.csv.gz"}
    for name, file in (CHAINS | histories).items():
        quotes = js.read_quotes(market(file))
        for setting, config in {"Kou without tails": LOOSE, "close": {"preset": "close"}}.items():
            fits = js.calibrate_quotes(quotes, config)
            found = pd.DataFrame(map(_tails_of, fits, quotes.split()))
            rows.append({
                "quotes": name,
                "setting": setting,
                "RMSE bp": np.median([fit["rmse_bp"] for fit in fits]),
                "highest ratio": found.ratio.max(),
                "days from 0.9 to 1.15": found.ratio.between(0.9, 1.15).mean(),
                **found.median(),
            })  # fmt: skip
    show(rows)
    futures = {"preset": "close", "calibration": {"vix_futures": str(market("vix_futures_2023-02-15.csv"))}}
    [fit] = js.calibrate_quotes(js.read_quotes(market(CHAINS["standard surface"])), futures)
    errors = pd.DataFrame(fit["targets"]["vix_futures"]).error_bp
    print(
        f"with VIX futures: {np.mean(errors**2) ** 0.5 / 100:.2f} points, and {fit['rmse_bp']:.1f} bp on the surface"
    )


def _tails_of(fit: dict[str, Any], quotes: js.Quotes) -> dict[str, float]:
    model, wings = model_from_dict(fit["model"]), quotes.tails()
    maturity, listed = listed_strip(quotes.surface(), wings)
    month, puts = np.abs(maturity - 30 / 365).argmin(), quotes.wings.query("strike < forward and bid_vol > 0")
    vols = np.asarray(js.implied_vol(model, puts.strike, puts.maturity, puts.forward))
    return {
        "ratio": float(np.sqrt(js.variance_swap(model, maturity[month]) / listed[month])),
        "dropped puts": len(puts),
        "above the ask": (vols > puts.ask_vol).mean(),
        "VIX": 100 * float(js.vix_future(model, 0.0)),
        "VIX by the strips": 100
        * np.sqrt(np.interp(30 / 365, maturity, listed * maturity, right=np.nan) * 365 / 30),
    }


def held_out(out: Path) -> None:
    """The standard surface with the close preset's model, fitted to some quotes and judged on the rest."""
    surface, rows = standard_surface(), []
    row, column = np.indices(surface.shape)
    choices = {
        "all": row >= 0,
        "odd strikes": column % 2 == 0,
        "even strikes": column % 2 == 1,
        "odd maturities": row % 2 == 0,
        "even maturities": row % 2 == 1,
        "even maturities and the first": (row % 2 == 1) | (row == 0),
    }
    parts = [surface.replace(weight=1.0 * fitted) for fitted in choices.values()]
    for law, targets in (("kou", [js.Tails(weight=0)]), ("hyperexponential", [js.Tails()])):
        outcomes = js.calibrate_batch(
            partial(js.initial_model, **CLOSE | {"jumps": law}), parts, starts=1, targets=targets
        )
        for (name, fitted), outcome in zip(choices.items(), outcomes, strict=True):
            squares = np.square(BP * np.asarray(js.vol_errors(outcome.fit.model, surface)))
            inside, outside = (
                squares[part].mean() ** 0.5 if part.any() else np.nan for part in (fitted, ~fitted)
            )
            rows.append({"jumps": law, "fitted": name, "their bp": inside, "the rest's bp": outside})
    show(rows)


def steadiness(out: Path) -> None:
    """100 DAX dates in a row, each pulled towards the fit of the day before."""
    parts, rows = (
        js.read_quotes(market("dax_surfaces_2006-2011.csv"), min_delta=0, max_delta=1).split()[900:1000],
        [],
    )
    for weight in (0.0, None, 1e-5, 1e-4):
        fits, prior = [], js.initial_model(parts[0].surface())
        for part in parts:
            fits.append(
                js.calibrate(prior, part.surface(), prior=prior, prior_weight=weight if fits else 0.0)
            )
            prior = fits[-1].model
        moves = {
            f"daily move of {name}": np.std(np.diff([js.parameters(fit.model)[name] for fit in fits]))
            for name in ("kappa", "nu", "hurst")
        }
        rows.append(
            {"prior_weight": str(weight), "mean RMSE bp": BP * np.mean([fit.rmse for fit in fits]), **moves}
        )
    show(rows)
