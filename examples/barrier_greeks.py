"""Delta and gamma of payoffs with a step, for which derivatives along each path are wrong.

A small move of the forward changes which paths are knocked out, and `jax.grad` cannot see that. Differences do.
With one key all three runs share their paths, so most of the noise cancels.
"""

import jax
import jax.numpy as jnp

import jaxstein as js

FORWARD, BUMP = 100.0, 2.0


def payoffs(paths: js.Paths) -> dict[str, jax.Array]:
    final, survives = paths.spot[:, -1], paths.spot.min(axis=1) > 90
    return {
        "down-and-out call": jnp.where(survives, jnp.maximum(final - 100, 0), 0.0),
        "digital": final > 100,
    }


def delta_and_gamma(model: js.SteinStein) -> dict[str, tuple[jax.Array, jax.Array]]:
    down, level, up = (
        js.monte_carlo(
            model, payoffs, maturity=1.0, key=0, paths=200_000, steps=16, forward=FORWARD + move
        ).mean
        for move in (-BUMP, 0.0, BUMP)
    )
    return {
        name: ((up[name] - down[name]) / (2 * BUMP), (up[name] - 2 * level[name] + down[name]) / BUMP**2)
        for name in level
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, (delta, gamma) in delta_and_gamma(
        js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3)
    ).items():
        print(f"{name}: delta {delta:.4f}, gamma {gamma:.4f}")
