"""SPX and VIX options, fitted together."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jaxstein as js
from benchmarks.commands import timed
from benchmarks.common import BP, market, show
from jaxstein.engine.pricer import Pricer
from jaxstein.workflows.presets import PRESETS

_DAYS = "2019-12-20", "2023-02-15", "2025-04-16"


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _central(name: str, day: str) -> pd.DataFrame:
    """Every quote between 2 and 98 delta."""
    table = pd.read_csv(market(f"joint/{name}_{day}.csv")).dropna()
    deviation = table.implied_vol * np.sqrt(table.maturity)
    return table[np.abs(ndtr(deviation / 2 - np.log(table.strike / table.forward) / deviation) - 0.5) < 0.48]


def _target(table: pd.DataFrame) -> js.VixOptions:
    quotes = table.maturity, table.strike / 100, table.forward / 100, table.implied_vol
    return js.VixOptions(*quotes, 1.0, table.bid_vol, table.ask_vol)


def _on_index(model: js.SteinStein, day: str) -> float:
    table = _central("spx", day)
    return BP * _rms(
        js.vol_errors(model, js.Surface(table.maturity, table.strike, table.forward, table.implied_vol))
    )


def _on_vix(model: js.SteinStein, table: pd.DataFrame) -> dict[str, float]:
    errors, futures = _target(table).errors(model, Pricer()), table.drop_duplicates("maturity")
    return {
        "VIX points": 100 * _rms(errors),
        "beyond a month": 100 * _rms(errors[table.maturity > 1 / 12]),
        "inside": (table.implied_vol + errors).between(table.bid_vol, table.ask_vol).mean(),
        "futures": _rms(100 * np.asarray(js.vix_future(model, futures.maturity)) - futures.forward),
    }


def joint(out: Path) -> None:
    """Three days through the command, each with an empty cache and then again."""
    rows = []
    for day in _DAYS:
        with tempfile.TemporaryDirectory() as folder:
            files = market(f"joint/spx_{day}.csv"), "--vix-options", market(f"joint/vix_{day}.csv")
            command = "-m", "jaxstein", "calibrate", *files, "--preset", "joint", "--out", Path(folder, "fit")
            cold, warm = timed(folder, *command), timed(folder, *command)
            fit = js.load_fit(command[-1])
        ratios = [np.sqrt(row["variance_swap"] / row["listed_strip"]) for row in fit.record["maturities"]]
        rows.append(
            {"day": day, "SPX bp": _on_index(fit.model, day)}
            | _on_vix(fit.model, _central("vix", day))
            | {
                "swap/strip": np.median(ratios),
                "at most": max(ratios),
                "warm s": warm["s"],
                "cold s": cold["s"],
            }
            | {"peak MiB": cold["peak MiB"]}
        )
    show(rows)


def _fitted(preset: str, quotes: js.Quotes, *targets: js.VixOptions) -> js.SteinStein:
    start, given = (
        js.initial_model(quotes.surface(), **PRESETS[preset]["model"]),
        PRESETS[preset]["calibration"],
    )
    options = {name: given[name] for name in ("tolerance", "max_iterations") if name in given}
    return js.calibrate(start, quotes.surface(), targets=[quotes.tails(), *targets], **options).model


def joint_checks(out: Path) -> None:
    """Every other VIX expiry left out; and SPX alone, with each preset."""
    left_out, alone = [], []
    for day in _DAYS:
        quotes, vix = js.read_quotes(market(f"joint/spx_{day}.csv"), min_days=0.5), _central("vix", day)
        is_seen = vix.maturity.rank(method="dense") % 2 == 1

        model = _fitted("joint", quotes, _target(vix[is_seen]))
        left_out.append({"day": day} | _on_vix(model, vix[~is_seen]))
        for name in PRESETS:
            model = _fitted(name, quotes)
            count = sum(
                np.size(value)
                for key, value in js.parameters(model.replace(clock=None)).items()
                if key != "times"
            )
            alone.append(
                {
                    "day": day,
                    "preset": name,
                    "parameters but the clock": count,
                    "SPX bp": _on_index(model, day),
                }
            )
    show(left_out)
    show(alone)
