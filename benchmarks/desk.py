"""A desk's day: the risk to quotes, a large book, and one day's fit on the next."""

import itertools
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxstein as js
from benchmarks.commands import timed
from benchmarks.common import market, mebibytes, show
from benchmarks.fits import CHAINS, CLOSE
from jaxstein.workflows.desk import prices, risk


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def bucketed_vega(out: Path) -> None:
    """A strangle's vega by expiry on the standard surface with the preset, beside bumping each expiry and refitting."""
    surface = js.read_quotes(market(CHAINS["standard surface"])).surface()
    options = {"targets": [js.Tails()], "tolerance": 1e-12, "max_iterations": 1000}
    fit = js.calibrate(js.initial_model(surface, **CLOSE), surface, **options)

    def value(model: js.SteinStein) -> Any:
        return js.price(model, [0.9, 1.05], 0.4, is_call=[False, True]).sum()

    (found, first), (_, later) = (_timed(lambda: js.quote_risk(value, fit, surface)) for _ in range(2))
    peak = mebibytes(resource.getrusage(resource.RUSAGE_SELF))
    rows = []
    for maturity in np.unique(surface.maturity):
        bump = 2e-4 * (is_own := np.asarray(surface.maturity == maturity))
        down, up = (
            value(
                js.calibrate(
                    fit.model, surface.replace(implied_vol=surface.implied_vol + each), **options
                ).model
            )
            for each in (-bump, bump)
        )
        rows.append(
            {"maturity": maturity, "vega": found[is_own].sum(), "by refitting": float(up - down) / 4e-4}
        )
    show(rows)
    gap = max(abs(row["vega"] - row["by refitting"]) for row in rows) / max(abs(row["vega"]) for row in rows)
    show([{"gap over the largest, %": 100 * gap, "first s": first, "later s": later, "peak MiB": peak}])


def large_book(out: Path) -> None:
    """`jaxstein risk` on 10,000 options with 81 scenarios, as a whole process on one core."""
    quotes, random = js.read_quotes(market(CHAINS["standard surface"])), np.random.default_rng(0)
    book = quotes.table.sample(10_000, replace=True, random_state=0)[["maturity", "strike"]].assign(
        type=random.choice(["call", "put"], 10_000), quantity=random.integers(-50, 51, 10_000)
    )
    book["strike"] *= random.uniform(0.95, 1.05, 10_000)
    with tempfile.TemporaryDirectory() as name:
        js.calibrate_quotes(quotes, {"preset": "close"}, folder := Path(name))
        book.to_csv(folder / "book.csv", index=False)
        arguments = "-m", "jaxstein", "risk", folder / "fit.json", folder / "book.csv", "--json"
        show([{"cache": cache, **timed(name, *arguments)} for cache in ("empty", "warm")])


def next_day(out: Path) -> None:
    """The SPX weeklies: each day with the last one's fit as its prior, and the rest in the explanation of a change."""
    quotes, models = js.read_quotes(market("spx_weeklies_2026.csv.gz")), {}
    with tempfile.TemporaryDirectory() as folder:
        records = js.calibrate_quotes(quotes, {"preset": "close"}, folder)
        fits = [js.load_fit(folder, record["quote_date"]) for record in records]
    days = quotes.split()
    models["none"] = [(fit.model, fit.record["rmse_bp"]) for fit in fits]
    for name, weight in (("the default weights", None), ("1e-5 for every parameter", 1e-5)):
        models[name] = models["none"][:1]
        for (before, after), day in zip(itertools.pairwise(fits), days[1:], strict=True):
            last = js.SavedFit(models[name][-1][0], before.quote_date, before.record)
            prior, surface = last.model.replace(clock=last.on(after.quote_date).model.clock), day.surface()
            options = {"prior": prior, "prior_weight": weight, "targets": [day.tails()], "tolerance": 1e-3}
            fit = js.calibrate(js.initial_model(surface, **CLOSE), surface, **options)
            models[name].append((fit.model, 1e4 * float(fit.rmse)))
    show([
        {
            "prior": name,
            "median RMSE": np.median([rmse for _, rmse in found]),
            "mean RMSE": np.mean([rmse for _, rmse in found]),
            "move of H": np.diff([float(model.kernel.hurst) for model, _ in found]).std(),
        }
        for name, found in models.items()
    ])  # fmt: skip

    rests, random = [], np.random.default_rng(0)
    for (before, after), day in zip(itertools.pairwise(fits), days, strict=False):
        table = day.table[day.table.expiry > pd.Timestamp(after.quote_date)]
        if len(table):
            table = table.assign(
                is_call=table.strike > table.forward, quantity=random.integers(-50, 51, len(table))
            )
            book = risk.Book.of(table.fillna({"discount": 1.0}), None)
            found = risk.explain(before, after, book, prices.pricer_of(before), print)
            rests.append(
                100 * abs(found["rest"]) / max(abs(found[name]) for name in ("time", "spot", "refit"))
            )
    show(
        [
            {
                "days": len(rests),
                "rest over the largest part, median %": np.median(rests),
                "90th": np.percentile(rests, 90),
            }
        ]
    )
