"""Errors: against time, and against the references."""

from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxstein as js
from benchmarks import quantlib
from benchmarks.common import BP, FINE, PAPER, grid, panels, race, save, show
from tests.helpers import JUMP_SMILES, SMILES, TRANSFORMS, reference_model, reference_nodes


def against_time(out: Path) -> None:
    """Every method on the paper's H = 0.1 case, and QuantLib's engines against their own converged prices."""
    strike, maturity = grid()
    methods = [("Legendre", n, js.Determinant(js.Legendre(n))) for n in (8, 16, 32)]
    for n in (16, 48):
        signs = (js.Pivots(), js.Lipschitz(), js.Hybrid(), js.PrefactorFree())
        methods += [
            (f"Uniform, {type(sign).__name__}", n, js.Determinant(js.Uniform(n), sign)) for sign in signs
        ]
        methods.append(("Trace", n, js.Trace(n)))
    truth = js.price(PAPER, strike, maturity, **FINE)
    runs = []
    for name, n, method in methods:
        quadrature = js.Midpoint() if name == "Legendre" else js.GaussLaguerre(80)
        runs.append(
            (name, n, partial(js.price, PAPER, strike, maturity, method=method, quadrature=quadrature), truth)
        )
    rough_truth = quantlib.pricer(partial(quantlib.rough_heston, 192, 2048), strike, maturity)()
    for steps in (64, 256):
        work = quantlib.pricer(partial(quantlib.rough_heston, 128, steps), strike, maturity)
        runs.append(("QuantLib rough Heston", steps, work, rough_truth))
    plain_truth = quantlib.pricer(quantlib.converged_heston, strike, maturity)()
    runs.append(("QuantLib Heston", 64, quantlib.pricer(quantlib.heston, strike, maturity), plain_truth))

    rows = []
    for name, n, work, exact in runs:
        got, expected = (js.black_implied_vol(prices, strike, maturity) for prices in (work(), exact))
        error = BP * float(np.nanmax(np.abs(got - expected)))
        rows.append({"method": name, "n": n, "ms": 1e3 * race(work, budget=1.0)[0], "worst bp": error})
    figure, [[ax]] = panels(1, 1, height=4.5)
    for name, part in show(rows).groupby("method", sort=False):
        ax.loglog(part.ms, part["worst bp"], "s--" if "QuantLib" in name else "o-", label=name)
    ax.set(xlabel="ms for 12 × 40 prices", ylabel="worst error, bp of implied volatility")
    ax.legend()
    save(figure, out, "accuracy_against_time")


def references(out: Path) -> None:
    """The reference smiles and transforms, in float64 and in float32."""
    rows = []
    for label, n, x64 in (("float64", 16, True), ("float64", 64, True), ("float32", 16, False)):
        errors = {}
        for case in SMILES + JUMP_SMILES:
            log_strike, vols = np.resize(case["log_strike"], 17), np.resize(case["implied_vol"], 17)
            with jax.enable_x64(x64):
                method = js.Determinant(js.Legendre(n))
                got = np.asarray(
                    js.implied_vol(
                        reference_model(case["model"]), np.exp(log_strike), case["maturity"], method=method
                    )
                )
            errors.setdefault(case["model"].get("jumps", case["model"]["kernel"])[0], []).append(
                BP * np.abs(got - vols).max()
            )
        worst = {f"worst {kernel}": np.max(values) for kernel, values in errors.items()}
        rows.append({"bp": label, "n": n, "median fractional": np.median(errors["fractional"]), **worst})
    show(rows)
    worst = 0.0
    for case in TRANSFORMS:
        u, w, expected = reference_nodes(case)
        got = js.transform(reference_model(case["model"]), u, w, case["maturity"])
        worst = max(worst, np.abs(got - np.exp(expected)).max())
    print(f"worst transform error: {worst:.2g}")
