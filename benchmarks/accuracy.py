"""Errors: against time, against the references, and across the domain."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxstein as js
from benchmarks import quantlib
from benchmarks.common import BP, FINE, PAPER, grid, panels, race, save, show
from benchmarks.domain import random_models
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
    for label, n, x64, reach in (
        ("float64", 16, True, np.inf),
        ("float64", 64, True, np.inf),
        ("float32, within 2 sd", 16, False, 2),
    ):
        errors = {}
        for case in SMILES + JUMP_SMILES:
            log_strike, vols = np.resize(case["log_strike"], 17), np.resize(case["implied_vol"], 17)
            near = (
                np.abs(log_strike)
                <= reach * np.interp(0, case["log_strike"], case["implied_vol"]) * case["maturity"] ** 0.5
            )
            with jax.enable_x64(x64):
                method = js.Determinant(js.Legendre(n))
                got = np.asarray(
                    js.implied_vol(
                        reference_model(case["model"]), np.exp(log_strike), case["maturity"], method=method
                    )
                )
            errors.setdefault(case["model"].get("jumps", case["model"]["kernel"])[0], []).append(
                BP * np.abs(got - vols)[near].max()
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


def sweep(out: Path, count: int = 2_000) -> None:
    """Random models across the domain: NaN, bounds, and the error estimate against Legendre(64)."""
    distances = np.linspace(-4.0, 3.0, 8)

    @jax.jit
    def check(model: js.SteinStein, maturity: jax.Array) -> dict[str, jax.Array]:
        deviation = 2.5 * js.price(model, 1.0, maturity)
        strike = jnp.append(jnp.exp(deviation * distances), np.geomspace(1e-6, 1e6, 49))
        total, gradient = jax.value_and_grad(lambda *x: js.price(*x).sum(), argnums=(0, 1, 2))(
            model, strike, maturity
        )
        price, estimate = js.price(model, strike, maturity), js.price_error(model, strike, maturity)
        exact = js.price(model, strike[:8], maturity, **FINE)
        error = jnp.abs(price[:8] - exact)
        vol_error = BP * jnp.abs(
            js.black_implied_vol(price[:8], strike[:8], maturity)
            - js.black_implied_vol(exact, strike[:8], maturity)
        )
        wide, calls = strike[8:], price[8:]
        share = (wide[2:] - wide[1:-1]) / (wide[2:] - wide[:-2])
        concavity = jnp.max(calls[1:-1] - share * calls[:-2] - (1 - share) * calls[2:])
        return {
            "NaN price or gradient": ~jnp.isfinite(total + ravel_pytree(gradient)[0].sum()),
            "outside the bounds": jnp.any((price < jnp.maximum(1 - strike, 0)) | (price > 1)),
            "errors within 3 estimates or 0.01 bp": jnp.mean(
                (error <= 3 * estimate[:8]) | (vol_error < 0.01)
            ),
            "at-the-money error under 1 bp": vol_error[4] < 1,
            "monotone and convex to 1e-14": jnp.maximum(concavity, jnp.diff(calls).max()) < 1e-14,
            "monotone and convex to that or the estimate": jnp.maximum(concavity, jnp.diff(calls).max())
            < 1e-14 + estimate.max(),
        }

    @jax.jit
    def is_finite(model: js.SteinStein, maturity: jax.Array) -> jax.Array:
        total, gradient = jax.value_and_grad(lambda m: js.price(m, np.geomspace(0.25, 4, 9), maturity).sum())(
            model
        )
        return jnp.isfinite(total + ravel_pytree(gradient)[0].sum())

    columns = {}
    for law, size in (("none", count), ("kou", count // 5), ("merton", count // 5)):
        models, maturities = random_models(size, 0, law)
        members = [(jax.tree.map(lambda leaf, i=i: leaf[i], models), maturities[i]) for i in range(size)]
        results = [jax.device_get(check(*member)) for member in members]
        shares = {name: np.mean([result[name] for result in results]) for name in results[0]}
        with jax.enable_x64(False):
            shares["NaN price or gradient in float32"] = np.mean(
                [not is_finite(*member) for member in members]
            )
        columns[f"% of {size}, jumps {law}"] = shares
    show([{"check": name} | {key: 100 * column[name] for key, column in columns.items()} for name in shares])
