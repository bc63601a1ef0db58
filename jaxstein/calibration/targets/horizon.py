"""What keeps the fit of a short chain from exploding beyond it.

A few weeks of quotes say next to nothing of κ and θ, so any trend that gains a fraction of a basis point would go on for years.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.base.rules import gauss
from jaxstein.calibration.targets.quote_rows import Facts
from jaxstein.calibration.targets.target import Penalty, Target
from jaxstein.model.stein_stein import SteinStein

# In years: a chain that ends before this is short.
_SHORT = 0.5
# The volatility up to the horizon may be the first times that of the last expiry at no cost. The second costs as much as 30 bp.
_FREE_GROWTH, _COSTLY_GROWTH, _WEIGHT = 1.2, 1.6, 0.003**2


class Horizon(Penalty):
    times: Array  # the last expiry, and the horizon
    level: Array  # the lowest volatility among that expiry's quotes

    @staticmethod
    def beyond(facts: Facts, others: Sequence[Target], horizon: Array) -> "Horizon":
        """Other targets speak for the time that they reach."""
        last = facts.last_maturity
        for target in others:
            last = jnp.maximum(last, target.reach())
        weight = jnp.where((last < _SHORT) & (last < horizon), _WEIGHT, 0.0)
        return Horizon(weight, jnp.array([last, jnp.maximum(horizon, last)]), facts.last_level)

    def terms(self, model: SteinStein) -> tuple[Array, int]:
        own, later = _mean_variance(model, self.times)
        growth = jnp.log(jnp.maximum(later, self.level**2) / jnp.maximum(own, self.level**2)) / 2
        excess = jnp.maximum(growth - math.log(_FREE_GROWTH), 0.0) / math.log(_COSTLY_GROWTH / _FREE_GROWTH)
        # Squared, so that Gauss-Newton feels it coming. With a kink, its steps would zigzag along that.
        return excess[None] ** 2, 0


def _mean_variance(model: SteinStein, maturity: Array) -> Array:
    """Of X² + V up to each maturity, roughly. For the fractional kernel it is right where reversion is weak or strong."""
    (nodes, weights), end, alpha = gauss(2), model.business_time(maturity), model.kernel.alpha
    t = end[:, None] * nodes
    mass = model.kernel.integral_before(t, t)
    damping = 1 + jnp.maximum(-model.kappa * mass, 0.0)
    noise = (model.nu * mass * alpha) ** 2 / (t * (2 * alpha - 1)) * (2 * damping - 1) ** (1 / alpha - 2)
    of_spikes = 0.0 if model.spikes is None else model.spikes.mean_integral(end)
    return (dot((model.input_curve(t) / damping) ** 2 + noise, weights) * end + of_spikes) / maturity
