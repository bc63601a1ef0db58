"""The coordinates in which Gauss-Newton steps.

Quotes fix a product such as a jump law's rate × size² far better than its factors. The loss then has a narrow
curved valley, along which straight steps creep. In logarithms that valley is straight.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.parametrised import leaves
from jaxstein.calibration.parameters import Mask
from jaxstein.model.stein_stein import SteinStein


class Coordinates(NamedTuple):
    offset: np.ndarray  # zero for a parameter that is its own coordinate

    @staticmethod
    def of(model: SteinStein, free: Mask) -> "Coordinates":
        offsets = [
            np.full(np.size(leaf.value), leaf.spec.log_offset)
            for leaf, is_free in zip(leaves(model), free, strict=True)
            if is_free
        ]
        return Coordinates(np.concatenate(offsets))

    def _where_bent(self, bent: Any, straight: Any) -> Array:
        return jnp.where(self.offset > 0, bent, straight) if self.offset.any() else straight

    def of_point(self, point: Array) -> Array:
        return self._where_bent(jnp.log(point + self.offset), point)

    def to_point(self, position: Array) -> Array:
        return self._where_bent(jnp.exp(position) - self.offset, position)

    def slope(self, point: Array) -> Array:
        """Of each parameter in its coordinate."""
        return self._where_bent(point + self.offset, jnp.ones_like(point))
