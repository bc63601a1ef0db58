"""Seeded random models across the documented domain, and what holds for them."""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxstein as js
from benchmarks.common import BP, FINE, show


def random_models(count: int, seed: int, jumps: str | None = None) -> tuple[js.SteinStein, np.ndarray]:
    """A stacked model and a maturity for each. One in ten has H, and one in ten ρ, at an end or at ½."""
    random = np.random.default_rng(seed)

    def log_uniform(low: float, high: float) -> np.ndarray:
        return np.exp(random.uniform(np.log(low), np.log(high), count))

    def mostly(values: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.where(random.random(count) < 0.1, others, values)

    vol = log_uniform(0.01, 3.0)
    kappa = mostly(-log_uniform(0.02, 50.0), random.uniform(0.0, 2.0, count))
    model = js.rough_stein_stein(
        x0=vol * random.uniform(0.0, 1.3, count),
        theta=vol * random.uniform(-0.3, 1.2, count) * (np.abs(kappa) + 0.3),
        kappa=kappa,
        nu=vol * log_uniform(0.05, 5.0),
        rho=mostly(random.uniform(-1.0, 1.0, count), random.choice([-1.0, 1.0], count)),
        hurst=mostly(random.uniform(0.01, 0.99, count), random.choice([0.01, 0.5, 0.99], count)),
    )
    maturity = log_uniform(1 / 8760, 50.0)

    def side(largest: float) -> tuple[np.ndarray, np.ndarray]:
        """A rate, one in ten of them zero, and a size. Their variance is up to ten times the diffusion's."""
        size = log_uniform(0.005, largest)
        return mostly(np.minimum(log_uniform(0.01, 5.0) * (vol / size) ** 2, 100.0), 0.0), size

    if jumps == "kou":
        model = model.replace(jumps=js.Kou(*side(3.0), *side(0.8)))
    elif jumps == "merton":
        rate, size = side(1.0)
        model = model.replace(
            jumps=js.Merton(rate, size * random.uniform(-2, 1, count), size * log_uniform(0.03, 1))
        )
    return model, maturity


def random_timing(random: np.random.Generator, model: js.SteinStein) -> js.SteinStein:
    """The model with a clock, and with Kou's jumps at rates that change and are zero at times."""
    speeds, (down, up) = (
        random.lognormal(0, 1, 12),
        random.lognormal(-1, 1.5, (2, 5)) * (random.random((2, 5)) > 0.2),
    )
    clock_times, jump_times = (np.cumsum(random.lognormal(-3, 1.5, count)) for count in (12, 5))
    jumps = js.Kou(down, random.uniform(0.01, 1), up, random.uniform(0.01, 0.3), jump_times)
    return model.replace(clock=js.Clock(clock_times, speeds), jumps=jumps)


def _shares(check: Callable[..., dict[str, Array]], count: int, law: str = "none") -> dict[str, float]:
    """The mean of each result in per cent, over the models where it is not NaN."""
    models, maturities = random_models(count, 0, law)
    results = [
        jax.device_get(check(jax.tree.map(lambda leaf, i=i: leaf[i], models), maturities[i]))
        for i in range(count)
    ]
    return {name: 100 * np.nanmean([result[name] for result in results]) for name in results[0]}


def _near_strikes(model: js.SteinStein, maturity: Array) -> Array:
    """From four standard deviations below the money to three above."""
    return jnp.exp(2.5 * js.price(model, 1.0, maturity) * np.linspace(-4.0, 3.0, 8))


@jax.jit
def _prices(model: js.SteinStein, maturity: Array) -> dict[str, Array]:
    near, wide = _near_strikes(model, maturity), np.geomspace(1e-6, 1e6, 49)
    strike = jnp.append(near, wide)
    price, pull_back = jax.vjp(js.price, model, strike, maturity)
    gradient, estimate = (
        ravel_pytree(pull_back(jnp.ones_like(price)))[0],
        js.price_error(model, strike, maturity),
    )
    exact = js.price(model, near, maturity, **FINE)
    vol, exact_vol = js.black_implied_vol(jnp.stack([price[:8], exact]), near, maturity)
    vol_error, calls = BP * jnp.abs(vol - exact_vol), price[8:]
    share = (wide[2:] - wide[1:-1]) / (wide[2:] - wide[:-2])
    fault = jnp.maximum(
        jnp.max(calls[1:-1] - share * calls[:-2] - (1 - share) * calls[2:]), jnp.diff(calls).max()
    )
    return {
        "NaN price or gradient": ~jnp.isfinite(price.sum() + gradient.sum()),
        "outside the bounds": jnp.any((price < jnp.maximum(1 - strike, 0)) | (price > 1)),
        "errors within 3 estimates or 0.01 bp": jnp.mean(
            (jnp.abs(price[:8] - exact) <= 3 * estimate[:8]) | (vol_error < 0.01)
        ),
        "at-the-money price on its upper bound, so no volatility": jnp.isnan(exact_vol[4]),
        "of the others, within 1 bp": jnp.where(jnp.isnan(exact_vol[4]), jnp.nan, vol_error[4] < 1),
        "of all, with a volatility and within 1 bp": vol_error[4] < 1,
        "monotone and convex to 1e-14": fault < 1e-14,
        "monotone and convex to that or the estimate": fault < 1e-14 + estimate.max(),
    }


@jax.jit
def _single_precision(model: js.SteinStein, maturity: Array) -> dict[str, Array]:
    total, gradient = jax.value_and_grad(lambda m: js.price(m, np.geomspace(0.25, 4, 9), maturity).sum())(
        model
    )
    return {"NaN price or gradient in float32": ~jnp.isfinite(total + ravel_pytree(gradient)[0].sum())}


def _show_prices(counts: dict[str, int]) -> None:
    columns = {}
    for law, count in counts.items():
        shares = _shares(_prices, count, law)
        with jax.enable_x64(False):
            columns[f"% of {count}, jumps {law}"] = shares = shares | _shares(_single_precision, count, law)
    show([{"check": name} | {key: column[name] for key, column in columns.items()} for name in shares])


def sweep(out: Path) -> None:
    """10,000 random models across the domain: NaN, bounds, and the error estimate against Legendre(64)."""
    _show_prices({"none": 10_000})


def sweep_jumps(out: Path) -> None:
    """The same for 500 models with each law of jumps."""
    _show_prices({"kou": 500, "merton": 500})


@jax.jit
def _products(model: js.SteinStein, maturity: Array) -> dict[str, Array]:
    levels, mean = _near_strikes(model, maturity), js.variance_swap(model, maturity)
    found = {}
    # Each with its arguments, and the size that its errors are measured against.
    for name, arguments, size in (
        ("digital", (levels, maturity), lambda exact: 1.0),
        ("density", (levels, maturity), jnp.max),
        ("variance_swap", (maturity,), jnp.max),
        ("volatility_swap", (maturity,), jnp.max),
        ("variance_option", (mean * np.array([0.5, 1.0, 2.0]), maturity), lambda exact: mean),
    ):
        value, estimate = (getattr(js, name + ending)(model, *arguments) for ending in ("", "_error"))
        exact = getattr(js, name)(model, *arguments, method=FINE["method"])
        error, unit = jnp.abs(value - exact), size(exact)
        found[name, "NaN or negative"] = ~jnp.all(jnp.isfinite(value + estimate) & (value >= 0))
        found[name, "within 0.1%"] = jnp.all(error <= 1e-3 * unit)
        found[name, "within 3 estimates or 1e-6"] = jnp.mean(error <= jnp.maximum(3 * estimate, 1e-6 * unit))
    return found


def sweep_products(out: Path, count: int = 1_000) -> None:
    """Digitals, the density and the variance products of 1,000 random models, against Legendre(64)."""
    rows: dict[str, dict[str, float]] = {}
    for (name, check), share in _shares(_products, count).items():
        rows.setdefault(name, {})[f"% {check}"] = share
    show([{"product": name} | row for name, row in rows.items()])
