"""What keeps a fit's spikes from making their variance explode."""

import jax.numpy as jnp
from jax import Array

from jaxstein.calibration.targets.target import Penalty
from jaxstein.model.stein_stein import SteinStein

# Feedback up to this share costs nothing. Half way from there to one costs as much as 7 bp.
_FREE_FEEDBACK, WEIGHT = 0.9, 2e-6


class Stability(Penalty):
    """A barrier. Beyond it the loss is NaN, and no optimiser keeps such a point."""

    def terms(self, model: SteinStein) -> tuple[Array, int]:
        assert model.spikes is not None
        excess = jnp.maximum(model.spikes.feedback - _FREE_FEEDBACK, 0.0) / (1 - _FREE_FEEDBACK)
        return jnp.where(excess < 1, excess**2 / (1 - excess), jnp.nan)[None], 0
