"""Forward starts and the VIX: their cost, and their bounds across the domain."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxstein as js
from benchmarks.common import BP, SPX, race, show
from benchmarks.domain import random_models, random_timing

STRIKES, START, MATURITY = np.linspace(0.7, 1.25, 40), 1.0, 1.5


def forward_smile(out: Path, paths: int = 100_000) -> None:
    """40 strikes that start in a year, beside a plain smile, and beside a simulation that is good to 1 bp."""
    plain = partial(js.implied_vol, strike=STRIKES, maturity=MATURITY - START)
    later = partial(js.forward_implied_vol, strike=STRIKES, start=START, maturity=MATURITY)
    rows = []
    for name, wrap in {"directly": lambda function: function, "under jit": jax.jit}.items():
        times = race(*(partial(wrap(function), SPX) for function in (later, plain)), rounds=200, budget=4.0)
        rows.append(
            {
                "called": name,
                "ms": 1e3 * times[0],
                "plain ms": 1e3 * times[1],
                "times plain": times[0] / times[1],
            }
        )
    show(rows)

    def payoff(drawn: js.Paths) -> jax.Array:
        gain = (drawn.spot[:, -1] / drawn.spot[:, 64])[:, None] - STRIKES
        return jnp.maximum(jnp.where(STRIKES > 1, gain, -gain), 0)

    simulate = partial(
        jax.jit(partial(js.monte_carlo, payoff=payoff, maturity=MATURITY, key=0, paths=paths, steps=96)), SPX
    )
    [seconds], vols = race(simulate, rounds=2), later(SPX)
    vega = (
        js.black_price(vols + 1e-4, STRIKES, MATURITY - START)
        - js.black_price(vols, STRIKES, MATURITY - START)
    ) / 1e-4
    error_bp = BP * float(np.median(simulate().standard_error / vega))
    print(f"{paths:,} paths take {seconds:.2f} s, with a median standard error of {error_bp:.1f} bp")
    print(
        f"to 1 bp they would take {seconds * error_bp**2 / (rows[0]['ms'] / 1e3):,.0f} times as long as the direct call"
    )


def sweep_later(out: Path, count: int = 2_000, timed: int = 300) -> None:
    """Random models, starts and periods; the second set also has a clock and changing jump rates."""
    (models, starts), random = random_models(count, 0), np.random.default_rng(0)
    strike, levels, rows = np.geomspace(1e-3, 1e3, 47), np.append(0.0, np.geomspace(0.005, 5, 20)), []
    for i, start in enumerate(starts):
        model = jax.tree.map(lambda leaf, i=i: leaf[i], models)
        model = random_timing(random, model) if i < timed else model
        terms = model, strike, start, start + starts[i - 1]
        try:
            calls = np.asarray(js.forward_start_price(*terms))
        except ValueError as refusal:
            print(f"refused: {refusal}")
            continue
        variance = float(js.forward_variance(model, start))
        future, *vix_calls = np.asarray(js.vix_option(model, levels, start))
        rows.append({
            "a NaN": not np.isfinite([*calls, variance, future, *vix_calls]).all(),
            "a forward start outside its bounds": np.any((calls < np.maximum(1 - strike, 0)) | (calls > 1)),
            "a negative forward variance": variance < 0,
            "a VIX call outside its bounds": np.any((vix_calls < np.maximum(future - levels[1:], 0)) | (vix_calls > future)),
        })  # fmt: skip
    show([{"check": name, f"of {len(rows)} models": sum(row[name] for row in rows)} for name in rows[0]])
