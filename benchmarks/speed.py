"""Ratios against the fastest peers, and against the paper's scheme."""

from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import QuantLib as ql

import jaxstein as js
from benchmarks import quantlib
from benchmarks.common import BP, FINE, PAPER, SPX, grid, peer, race, seconds, show, standard_surface


def prices(out: Path) -> None:
    """The 480 prices of the standard surface, and their Jacobian."""
    surface = standard_surface()
    strike, maturity = surface.strike / surface.forward, surface.maturity
    jitted, jacobian = jax.jit(js.price), jax.jit(jax.jacfwd(js.price))
    hestons = {
        "Heston in numba": peer("numba", "numba_heston").heston_pricer(strike, maturity),
        "fourier-option-pricer's Heston": peer().heston_pricer(strike, maturity),
        "QuantLib's Heston": quantlib.pricer(quantlib.heston, strike, maturity),
    }
    pade = partial(quantlib.rough_heston, 128, 256, ql.AnalyticRoughHestonEngine.Pade)
    works = {
        "jaxstein": lambda: js.price(SPX, strike, maturity),
        "under jit": lambda: jitted(SPX, strike, maturity),
        "its Jacobian": lambda: jacobian(SPX, strike, maturity),
        **hestons,
        "QuantLib's rough Heston, Padé": quantlib.pricer(pade, strike, maturity),
    }
    times = race(*works.values(), rounds=40, budget=20.0)
    converged = quantlib.pricer(quantlib.converged_heston, strike, maturity)().ravel()
    errors = {name: np.max(np.abs(np.ravel(work()) - converged)) for name, work in hestons.items()}
    errors["jaxstein"] = np.max(np.abs(works["jaxstein"]() - js.price(SPX, strike, maturity, **FINE)))
    show([
        {"work": name, "ms": 1e3 * time, "times jaxstein": time / times[0], "worst price error": errors.get(name)}
        for name, time in zip(works, times, strict=True)
    ])  # fmt: skip


def flat(out: Path) -> None:
    """2,000 quotes with 10 maturities: as a grid, and shuffled into flat arrays."""
    strike, maturity = grid(10, 200)
    order = np.random.default_rng(0).permutation(strike.size)
    arrays = [array.ravel()[order] for array in np.broadcast_arrays(strike, maturity)]
    rows = []
    for name, build in {
        "price": lambda *terms: partial(js.price, SPX, *terms),
        "its gradient": lambda *terms: partial(jax.jit(jax.grad(lambda m: js.price(m, *terms).sum())), SPX),
    }.items():
        as_grid, as_flat = race(build(strike, maturity), build(*arrays))
        rows.append(
            {"work": name, "ms, grid": 1e3 * as_grid, "ms, flat": 1e3 * as_flat, "ratio": as_flat / as_grid}
        )
    show(rows)


def calibration(out: Path) -> None:
    """The standard surface, by each optimiser and by the peers' Heston."""
    surface, lbfgs = standard_surface(), optax.lbfgs()
    terms = surface.maturity, surface.strike / surface.forward, surface.implied_vol
    works = {
        "gauss_newton": lambda: js.calibrate(js.initial_model(surface), surface).rmse,
        "optax.lbfgs": lambda: js.calibrate(js.initial_model(surface), surface, optimizer=lbfgs).rmse,
        "fourier-option-pricer's Heston": partial(peer().calibrate, *terms, jumps=False),
        "QuantLib's Heston": quantlib.heston_calibration(surface),
    }
    times = race(*works.values(), budget=40.0)
    show([
        {"optimiser": name, "ms": 1e3 * time, "times the default": time / times[0], "RMSE bp": BP * float(work())}
        for (name, work), time in zip(works.items(), times, strict=True)
    ])  # fmt: skip


def paper_scheme(out: Path) -> None:
    """The paper's H = 0.1 case on 12 × 40 quotes: the default against the paper's own method."""
    strike, maturity = grid()
    truth = js.implied_vol(PAPER, strike, maturity, **FINE)
    grid_settings = {
        f"Uniform(200), {type(sign).__name__}, GaussLaguerre(80)": (
            js.Determinant(js.Uniform(200), sign),
            js.GaussLaguerre(80),
        )
        for sign in (js.Lipschitz(), js.Pivots())
    }
    [time] = race(lambda: js.implied_vol(PAPER, strike, maturity))
    error = np.max(np.abs(js.implied_vol(PAPER, strike, maturity) - truth))
    runs = {"default": (time, error)}
    for name, settings in grid_settings.items():
        # One run each, compiled beforehand: it is long enough.
        arguments = (PAPER, strike, maturity, 1.0, *settings)
        program, vols = jax.jit(js.implied_vol).lower(*arguments).compile(), []
        elapsed = seconds(lambda: vols.append(np.asarray(program(*arguments))))  # noqa: B023
        runs[name] = (elapsed, np.nanmax(np.abs(vols[0] - truth)))
    show([
        {"method": name, "ms": 1e3 * t, "worst bp": BP * float(e), "times slower": t / time, "times worse": float(e / error)}
        for name, (t, e) in runs.items()
    ])  # fmt: skip


def modules(out: Path) -> None:
    """The cost of one small call with our modules, and with equinox's, which need `filter_jit` to hold a network."""

    class Kernel(eqx.Module):
        hurst: float

    class Curve(eqx.Module):
        x0: float
        theta: float

    class Model(eqx.Module):
        kernel: Kernel
        curve: Curve
        kappa: float
        nu: float
        rho: float

    def price(model: object) -> jax.Array:
        return js.price(jax.tree.structure(SPX).unflatten(jax.tree.leaves(model)), 1.0, 1.0)

    ours = jax.device_put(SPX)
    theirs = Model(
        Kernel(ours.kernel.hurst), Curve(ours.curve.x0, ours.curve.theta), ours.kappa, ours.nu, ours.rho
    )
    times = race(partial(jax.jit(price), ours), partial(eqx.filter_jit(price), theirs))
    show([
        {"one price with": name, "ms": 1e3 * time, "times ours": time / times[0]}
        for name, time in zip(("our modules", "equinox's"), times, strict=True)
    ])  # fmt: skip
