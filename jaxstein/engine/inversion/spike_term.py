"""What spikes add to log ξ on Lewis's line, from the Riccati equations at a few nodes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.arrays import scaled
from jaxstein.engine.inversion.interpolation import Line
from jaxstein.model.spikes import Spikes

# A heavy tail puts a singularity as near as ½ to the line.
_WIDTH = 1.0


class SpikeTerm(NamedTuple):
    line: Line
    at_nodes: Array

    @staticmethod
    def of(spikes: Spikes, maturity: Array, cutoff: Array, nodes: int, modes: int) -> "SpikeTerm":
        line = Line(jnp.minimum(_WIDTH, cutoff / 2), cutoff)
        y = line.nodes(nodes)
        found = spikes.log_transform(maturity, lax.complex(jnp.full_like(y, 0.5), y), modes)
        return SpikeTerm(line, scaled(found, 1 / (y * y + 0.25)))

    def rate(self, y: Array) -> Array:
        """log ξ / (y² + ¼)."""
        return self.line.interpolate(self.at_nodes, y)

    def phase_slope(self, y: Array) -> Array:
        fixed = lax.stop_gradient(self)
        before, after = jnp.split((fixed.rate(both := jnp.append(0.9 * y, y)).imag * (both * both + 0.25)), 2)
        return (after - before) / (0.1 * y)
