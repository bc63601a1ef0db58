"""Redraw the figures of Abi Jaber and Guellil with their parameters: python -m benchmarks.paper"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxstein as js
from benchmarks.common import FINE, PAPER, ROOT, panels, race, save
from jaxstein import crossings


class Sizes(NamedTuple):
    n: int  # the paper's 200
    spectrum_n: int
    points: int
    grids: tuple[int, ...]
    degrees: tuple[int, ...]
    maturities: tuple[tuple[float, int], ...]  # each with the paper's quadrature degree for it
    signs: tuple[str, ...]
    paths: int


SIGNS = {"Lipschitz": js.Lipschitz(), "Hybrid": js.Hybrid(), "PrefactorFree": js.PrefactorFree()}
FULL = Sizes(200, 1000, 200, (25, 50, 100, 200), (30, 80), ((0.05, 30), (1.0, 80)), tuple(SIGNS), 1_000_000)
QUICK = Sizes(12, 12, 24, (12,), (8,), ((1.0, 8),), (), 200)
CROSSING = js.rough_stein_stein(x0=-0.05, theta=-0.1, kappa=0.0, nu=0.2, rho=-0.9, hurst=0.3)
UNCORRELATED = js.rough_stein_stein(x0=0.1, theta=0.1, kappa=0.0, nu=0.2, rho=0.0, hurst=0.3)
EXTREME = js.rough_stein_stein(x0=-0.05, theta=-0.3, kappa=0.0, nu=0.7, rho=-1.0, hurst=0.1)


def _with_hurst(model: js.SteinStein, hurst: float) -> js.SteinStein:
    return model.replace(kernel=js.Fractional(hurst))


def _line(real: float, along: str, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    moving, still = real + 1j * heights, np.zeros(len(heights))
    return (moving, still) if along == "u" else (still, moving)


def _principal_argument(
    sizes: Sizes, model: js.SteinStein, real: float, heights: np.ndarray, maturity: float
) -> np.ndarray:
    return np.angle(
        np.exp(1j * crossings.argument(model, *_line(real, "u", heights), maturity, js.Uniform(sizes.n)))
    )


def discontinuity(sizes: Sizes) -> Figure:
    """The principal root against the trace formula."""
    figure, [axes] = panels(1, 2)
    heights = np.linspace(0, 60, sizes.points)
    nodes = (CROSSING, *_line(0.5, "u", heights), 1.0)
    methods = {
        "principal square root": js.Determinant(js.Uniform(sizes.n), js.Principal()),
        "trace formula": js.Trace(sizes.n),
    }
    for ax, (name, method) in zip(axes, methods.items(), strict=True):
        ax.plot(
            heights,
            js.transform(*nodes, js.Determinant(js.Uniform(sizes.n))).real,
            "0.8",
            lw=5,
            label="corrected sign",
        )
        ax.plot(heights, js.transform(*nodes, method).real, label=name)
        ax.set(xlabel="Im u", ylabel="Re ξ")
        ax.legend()
    return figure


def _crossing_panels(
    sizes: Sizes, models: dict[str, js.SteinStein], real: float, along: str, limits: list[float]
) -> Figure:
    figure, axes = panels(2, len(models))
    basis = js.Uniform(sizes.n)
    for (top, bottom), (name, model), limit in zip(axes.T, models.items(), limits, strict=True):
        heights = np.linspace(0, limit, sizes.points)
        nodes = (model, *_line(real, along, heights), 1.0)
        log_det = crossings.log_determinant(*nodes, basis)
        # The modulus grows exponentially, so draw its logarithm.
        spiral = (1 + log_det.real) * np.exp(1j * log_det.imag)
        top.plot(spiral.real, spiral.imag)
        top.plot([-np.abs(spiral).max(), 0], [0, 0], "r", lw=1)
        top.set(title=name, xlabel="det Φ, with radius 1 + log |det Φ|", aspect="equal")
        for sign, style, label in (
            (js.Pivots(), "-", "with the prefactor"),
            (js.Principal(), ":", "without"),
        ):
            bottom.plot(heights, js.transform(*nodes, js.Determinant(basis, sign)).real, style, label=label)
        for height in heights[1:][np.diff(crossings.rotation_count(*nodes, basis)) != 0][:2]:
            bottom.axvline(height, color="r", lw=0.7)
        bottom.set(xlabel=f"Im {along}; red: the first two crossings", ylabel="Re ξ")
    axes[1, 0].legend()
    return figure


def first_crossing_nu(sizes: Sizes) -> Figure:
    return _crossing_panels(
        sizes, {f"ν = {nu}": CROSSING.replace(nu=nu) for nu in (0.1, 0.2, 0.4)}, 0.7, "u", [70.0] * 3
    )


def first_crossing_hurst(sizes: Sizes) -> Figure:
    models = {f"H = {hurst}": _with_hurst(UNCORRELATED, hurst) for hurst in (0.1, 0.3, 0.5)}
    return _crossing_panels(sizes, models, 0.0, "w", [250.0, 900.0, 3000.0])


def eigenvalues(sizes: Sizes) -> Figure:
    figure, [[by_maturity, by_hurst]] = panels(1, 2)

    def draw(ax: Axes, hurst: float, maturity: float, label: str) -> None:
        values = crossings.spectrum(
            _with_hurst(UNCORRELATED, hurst), maturity, basis=js.Uniform(sizes.spectrum_n)
        )[:-1][:30]
        ax.semilogy(np.arange(1, len(values) + 1), values, ".-", label=label)
        ax.set(xlabel="rank", ylabel="eigenvalue of Σ̃")
        ax.legend()

    for maturity, hurst in ((0.1, 0.1), (1.0, 0.3), (3.0, 0.5)):
        draw(by_maturity, 0.3, maturity, f"T = {maturity}")
        draw(by_hurst, hurst, 1.0, f"H = {hurst}")
    return figure


def _argument_panels(sizes: Sizes, columns: int, cases: dict[str, tuple[js.SteinStein, float]]) -> Figure:
    figure, axes = panels(len(cases) // columns, columns, height=2.2)
    heights = np.linspace(0, 60, sizes.points)
    for ax, (name, (model, maturity)) in zip(axes.flat, cases.items(), strict=True):
        ax.plot(heights, _principal_argument(sizes, model, 0.33, heights, maturity), ".", markersize=3)
        ax.set(title=name, xlabel="Im u", ylabel="arg det Φ", ylim=(-3.4, 3.4))
    return figure


def argument_hurst_maturity(sizes: Sizes) -> Figure:
    cases = {
        f"H = {h}, T = {t}": (_with_hurst(CROSSING, h), t) for h in (0.1, 0.3, 0.5) for t in (0.1, 1.0, 2.0)
    }
    return _argument_panels(sizes, 3, cases)


def argument_rho(sizes: Sizes) -> Figure:
    return _argument_panels(
        sizes, 3, {f"ρ = {rho}": (CROSSING.replace(rho=rho), 1.5) for rho in (-1, -0.5, 0, 0.25, 0.5, 1)}
    )


def coarse_grid(sizes: Sizes) -> Figure:
    """Why the grid must respect the Lipschitz constant."""
    figure, [axes] = panels(1, 2)
    heights = np.linspace(0, 20, sizes.points)
    argument = _principal_argument(sizes, EXTREME, 0.5, heights, 3.0)
    for ax, stride in zip(axes, (max(1, sizes.points // 100), sizes.points // 12), strict=True):
        ax.plot(heights, argument, "0.6", lw=1)
        ax.plot(heights[::stride], argument[::stride], "r.-", lw=0.7)
        seen = abs(round((np.unwrap(argument[::stride])[-1] - argument[::stride][-1]) / (2 * np.pi)))
        ax.set(
            title=f"step {heights[stride]:.2f}: net crossings counted: {seen}",
            xlabel="Im u",
            ylabel="arg det Φ",
        )
    return figure


def _mark_sizes(ax: Axes, sizes: tuple[int, ...]) -> None:
    ax.set_xticks(sizes, list(map(str, sizes)))
    ax.set_xticks([], minor=True)


def _grids(sizes: Sizes, name: str) -> tuple[int, ...]:
    """The trace formula on 200 cells would take a quarter of the whole run."""
    return tuple(n for n in sizes.grids if n <= 100 or name != "Trace")


def _methods(sizes: Sizes, n: int) -> dict[str, Any]:
    return {"Trace": js.Trace(n)} | {name: js.Determinant(js.Uniform(n), SIGNS[name]) for name in sizes.signs}


def _calls(paths: js.Paths) -> jax.Array:
    return jnp.maximum(paths.spot[:, -1:] - _strikes(paths.times[-1]), 0.0)


def _strikes(maturity: Any) -> jax.Array:
    return 1 + 0.1 * jnp.sqrt(maturity) * jnp.array([-1.0, 0.0, 1.0])


def convergence(sizes: Sizes, maturity: float, degree: int) -> Figure:
    """The benchmark is Legendre(64), which the simulation confirms but cannot match in precision."""
    figure, axes = panels(3, 3, height=2.9)
    strike, quick = _strikes(maturity), sizes is QUICK
    for row, hurst in zip(axes, (0.5, 0.3, 0.1), strict=True):
        model = _with_hurst(PAPER, hurst)
        price = partial(js.price, model, strike, maturity)
        default = price()
        exact = default if quick else price(**FINE)
        errors: dict[str, list[jax.Array]] = {}
        for name in _methods(sizes, 2):
            for n in _grids(sizes, name):
                got = price(method=_methods(sizes, n)[name], quadrature=js.GaussLaguerre(degree))
                errors.setdefault(name, []).append(abs(got - exact))
        estimate = js.monte_carlo(model, _calls, maturity, key=0, paths=sizes.paths, steps=min(sizes.n, 100))
        for i, (ax, side) in enumerate(zip(row, ("in", "at", "out of"), strict=True)):
            for (name, values), marker in zip(errors.items(), "so+x", strict=False):
                ax.loglog(_grids(sizes, name), np.array(values)[:, i], marker + "-", mfc="none", label=name)
            ax.axhline(
                1.96 * estimate.standard_error[i], color="g", label="simulation: half of the 95% interval"
            )
            ax.axhline(abs(estimate.mean[i] - exact[i]), color="g", ls=":", label="simulation: error")
            ax.plot(16, abs(default[i] - exact[i]), "k*", markersize=10, label="default method")
            ax.set(title=f"H = {hurst}, T = {maturity}, {side} the money", xlabel="n", ylabel="price error")
            _mark_sizes(ax, (16, *sizes.grids))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def timing(sizes: Sizes) -> Figure:
    names = list(_methods(sizes, 2))
    figure, axes = panels(len(sizes.maturities), len(names))
    for row, (maturity, _) in zip(axes, sizes.maturities, strict=True):
        price = partial(js.price, _with_hurst(PAPER, 0.3), _strikes(maturity), maturity)
        for ax, name in zip(row, names, strict=True):
            for degree in sizes.degrees:
                works = [
                    partial(price, method=_methods(sizes, n)[name], quadrature=js.GaussLaguerre(degree))
                    for n in _grids(sizes, name)
                ]
                ax.loglog(
                    _grids(sizes, name),
                    1e3 * np.array(race(*works, rounds=1)),
                    "o-",
                    label=f"degree {degree}",
                )
            ax.axhline(1e3 * race(price, rounds=3)[0], color="k", label="default method")
            ax.set(title=f"{name}, T = {maturity}", xlabel="n", ylabel="ms", ylim=(0.1, 2e4))
            _mark_sizes(ax, sizes.grids)
    axes[0, 0].legend()
    return figure


def main(out: Path, quick: bool) -> None:
    sizes = QUICK if quick else FULL
    figures = (discontinuity, first_crossing_nu, eigenvalues, argument_hurst_maturity, first_crossing_hurst)
    for draw in (*figures, argument_rho, coarse_grid):
        save(draw(sizes), out, draw.__name__)
    for maturity, degree in sizes.maturities:
        save(convergence(sizes, maturity, degree), out, f"convergence_{maturity:g}y")
    save(timing(sizes), out, "timing")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--out", type=Path, default=ROOT / "benchmarks/out/paper")
    jax.config.update("jax_enable_x64", True)
    print(f"device: {jax.devices()[0].device_kind}")
    main(**vars(parser.parse_args()))
