"""Hedges on real histories, and contracts on paths."""

import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import QuantLib as ql

import jaxstein as js
from benchmarks.common import market, race, show
from benchmarks.quantlib import TODAY, flat
from jaxstein.market.quotes import concatenated
from jaxstein.model.catalogue import model_from_dict


def _next_day(today: pd.DataFrame, tomorrow: pd.DataFrame, days: int) -> pd.DataFrame:
    """Today's options with their forwards and volatilities then, interpolated in the strike and the total variance."""
    smiles = dict(list(tomorrow.groupby("maturity")))
    times, left = np.array(list(smiles)), today.maturity.to_numpy() - days / 365
    variances = [
        time * np.interp(today.strike, own.strike, own.implied_vol, np.nan, np.nan) ** 2
        for time, own in smiles.items()
    ]
    # An expiry that is quoted again needs no neighbour.
    left = np.where(
        np.abs(left[:, None] - times).min(axis=1) < 1e-4,
        times[np.abs(left[:, None] - times).argmin(axis=1)],
        left,
    )
    variance = np.array(
        [
            np.interp(time, times, own, np.nan, np.nan)
            for time, own in zip(left, np.transpose(variances), strict=True)
        ]
    )
    forward = np.interp(left, times, [own.forward.iloc[0] for own in smiles.values()])
    return today.assign(left=left, later_forward=forward, later_vol=np.sqrt(variance / left)).dropna(
        subset="later_vol"
    )


def hedges(out: Path) -> None:
    """The RMS error of one-day hedges of the listed options, over that with Black's delta. Each day has its own fit."""
    rows, black = [], jax.jit(jax.vmap(jax.value_and_grad(js.black_price, 3)))
    for name, file, stride, config in (
        ("DAX", "dax_surfaces_2006-2011.csv", 5, {}),
        ("DAX, the preset", "dax_surfaces_2006-2011.csv", 5, {"preset": "close"}),
        ("SPX weeklies, the preset", "spx_weeklies_2026.csv.gz", 1, {"preset": "close"}),
    ):
        days, found = js.read_quotes(market(file)).split(), []
        records = js.calibrate_quotes(concatenated(days[::stride]), config)
        for today, tomorrow, record in zip(days[::stride], days[1::stride], records, strict=False):
            gap = (tomorrow.surfaces.quote_date.iloc[0] - today.surfaces.quote_date.iloc[0]).days
            if (
                gap <= 4
                and record["converged"]
                and len(options := _next_day(today.table, tomorrow.table, gap))
            ):
                terms = (
                    model_from_dict(record["model"]),
                    *options[["strike", "maturity", "forward"]].to_numpy().T,
                )
                found.append(
                    options.assign(plain=js.greeks(*terms).delta, least=js.minimum_variance_delta(*terms))
                )
        table = pd.concat(found)
        before, delta = black(*table[["implied_vol", "strike", "maturity", "forward"]].to_numpy().T)
        after = black(*table[["later_vol", "strike", "left", "later_forward"]].to_numpy().T)[0]
        errors = [
            np.sqrt(
                np.mean(
                    (
                        (np.asarray(after - before) - each * (table.later_forward - table.forward))
                        / table.forward
                    )
                    ** 2
                )
            )
            for each in (np.asarray(delta), table.plain, table.least)
        ]
        rows.append(
            {
                "history": name,
                "days": len(found),
                "delta": errors[1] / errors[0],
                "minimum variance": errors[2] / errors[0],
            }
        )
    show(rows)


def contracts(out: Path) -> None:
    """100,000 paths of 256 steps of a rough model."""
    model, rows = js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3), []
    for contract, dates in (
        (js.Asian(100.0), np.arange(1, 13) / 12),
        (js.Barrier(100.0, 90.0), None),
        (js.Autocallable(1.0, 0.02, 0.7), np.arange(1, 5) / 4),
        (js.Cliquet(-0.02, 0.04), np.arange(1, 5) / 4),
        (js.Bermudan(100.0, is_call=False), None),
    ):

        def value(
            model: js.SteinStein, spot: float, contract: object = contract, dates: np.ndarray | None = dates
        ) -> js.Estimate:
            return js.monte_carlo(model, contract, 1.0, 0, spot=spot, forward=1.03 * spot, dates=dates)

        slopes = jax.jit(jax.value_and_grad(lambda *point: value(*point).mean, (0, 1)))
        alone, with_slopes = race(partial(value, model, 100.0), partial(slopes, model, 100.0), rounds=3)
        found = value(model, 100.0)
        rows.append({
            "contract": type(contract).__name__,
            "value": float(found.mean),
            "standard error": float(found.standard_error),
            "s": alone,
            "with all slopes, times": with_slopes / alone,
        })  # fmt: skip
    show(rows)


def barrier(out: Path) -> None:
    """A down-and-out call in Heston's model, with 64 steps. With H = 1/2 and no drift, ours is that model."""
    x0, kappa, nu, rho = 0.2, -1.0, 0.3, -0.7
    process = ql.HestonProcess(
        flat(0.0),
        flat(0.0),
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        x0**2,
        -2 * kappa,
        -(nu**2) / (2 * kappa),
        2 * nu,
        rho,
    )
    option = ql.BarrierOption(
        ql.Barrier.DownOut,
        90.0,
        0.0,
        ql.PlainVanillaPayoff(ql.Option.Call, 100.0),
        ql.EuropeanExercise(TODAY + 365),
    )
    option.setPricingEngine(ql.FdHestonBarrierEngine(ql.HestonModel(process), 200, 400, 100))
    ours = partial(
        js.monte_carlo,
        js.rough_stein_stein(x0, 0.0, kappa, nu, rho, 0.5),
        js.Barrier(100.0, 90.0),
        1.0,
        0,
        steps=64,
        spot=100.0,
    )

    # QuantLib has no engine for this, so its paths are read here. That is not timed.
    uniforms = ql.UniformRandomSequenceGenerator(2 * 64, ql.UniformRandomGenerator(1))
    paths = ql.GaussianMultiPathGenerator(
        process, ql.TimeGrid(1.0, 64), ql.GaussianRandomSequenceGenerator(uniforms)
    )
    paid, spent = [], 0.0
    for _ in range(100_000):
        start = time.perf_counter()
        path = paths.next()
        spent += time.perf_counter() - start
        spot = list(path.value()[0])
        paid.append(max(spot[-1] - 100, 0) * (min(spot) > 90))
    show([
        {"pricer": "QuantLib's finite differences", "value": option.NPV()},
        {"pricer": "jaxstein", "value": float(ours().mean), "standard error": float(ours().standard_error), "s": race(ours)[0]},
        {"pricer": "QuantLib's paths", "value": np.mean(paid), "standard error": np.std(paid) / np.sqrt(len(paid)), "s": spent},
    ])  # fmt: skip
