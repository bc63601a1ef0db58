"""Seeded random models across the documented domain."""

import numpy as np

import jaxstein as js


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
