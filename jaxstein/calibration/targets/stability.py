"""What keeps a fit's spikes believable: they may not make their variance explode, nor be rare and enormous."""

import jax.numpy as jnp
from jax import Array

from jaxstein.calibration.targets.target import Penalty
from jaxstein.model.stein_stein import SteinStein

# Feedback up to this share costs nothing. Half way from there to one costs as much as 7 bp.
_FREE_FEEDBACK, WEIGHT = 0.9, 2e-6
# Means up to these cost nothing, and twice as much costs as much as 10 bp.
_FREE_SIZE, _FREE_FALL = 1.0, 0.3


class Stability(Penalty):
    def terms(self, model: SteinStein) -> tuple[Array, int]:
        spikes = model.spikes
        assert spikes is not None
        excess = jnp.maximum(spikes.feedback - _FREE_FEEDBACK, 0.0) / (1 - _FREE_FEEDBACK)
        # Beyond this barrier the loss is NaN, and no optimiser keeps such a point.
        barrier = jnp.where(excess < 1, excess**2 / (1 - excess), jnp.nan)
        large = jnp.log(jnp.maximum(jnp.append(spikes.size / _FREE_SIZE, spikes.fall / _FREE_FALL), 1.0))
        return jnp.append(1.5 * large**2, barrier), 0
