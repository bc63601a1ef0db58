"""Midpoint rules at several scales, for a model with jumps.

At a short maturity the diffusion needs a long line, whose step would alias the long tail of the jumps.
So smooth windows that add up to one cut the integrand into bands. Each gets a step of its own, and a
band far from zero has no long tail in log-strike, because it is smooth on the scale of its step.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxstein.pricing.inversion.fourier_sum import midpoints

# A window falls over this many steps of the band above it, which leaves e⁻¹⁶ at that band's half period.
_EDGE = 2.55
# It is half way down after this many, and within 1e-8 of its ends at zero and at twice that.
MIDDLE = 10
# A peak of width s in the jumps' law has died out of the integrand by this over s.
_RINGING = 5.5
# The lowest band's longest step. Its period of 25 holds the slowest tail there is, e^(−|k|/2), to 4e-6.
_LOWEST_STEP = 0.25


class BandRule(NamedTuple):
    """Midpoint rules from zero with one number of points, a row each."""

    reach: Array  # the length of line that they share
    shares: tuple[float, ...]  # of that length, for each
    window: Any  # (bands, points)

    @property
    def step(self) -> Array:
        return self.reach * (np.array(self.shares)[:, None] / self.window.shape[1])

    @property
    def y(self) -> Array:
        return self.step * midpoints(self.window.shape[1])


class Resolution(NamedTuple):
    points: int  # of the first band
    nodes: int
    decay: float  # of Re log ξ at the cutoff
    lower_points: int
    lower_bands: int

    @property
    def longest_line(self) -> float:
        """With jumps, if the lowest band is to reach their tails."""
        return self.points * _LOWEST_STEP * (self.lower_points / (2 * MIDDLE)) ** self.lower_bands


def lay_out_bands(cutoff: Array, resolution: Resolution, sharpness: Array | None) -> list[BandRule]:
    """The rule up to `cutoff`, and the finer ones below it."""
    points, _, _, lower, count = resolution
    cells, edge = midpoints(points), _below(midpoints(points), MIDDLE)
    if sharpness is None:
        found = [BandRule(cutoff, (1.0,), 1 - edge[None])]
    else:
        # While ψ oscillates, the integrand holds peaks at multiples of the jump, which need a long period.
        # So the second band has as many points as the first, and takes over that whole stretch.
        ringing = jnp.minimum(_RINGING * sharpness * points / cutoff, points)
        share = jnp.minimum(ringing + 2 * MIDDLE, points) / points
        first, second = 1 - _below(cells, ringing + MIDDLE), _below(cells * share, ringing + MIDDLE) - edge
        found = [BandRule(cutoff, (1.0,), first[None]), BandRule(cutoff * share, (1.0,), second[None])]
        count -= 1
    shrink, is_lowest = 2 * MIDDLE / lower, np.arange(count)[:, None] == count - 1
    window = _below(midpoints(lower) * shrink, MIDDLE) - _below(midpoints(lower), MIDDLE) * ~is_lowest
    shares = tuple(2 * MIDDLE / points * shrink**band for band in range(count))
    return [*found, BandRule(found[-1].reach, shares, window)]


def _below(y: np.ndarray | Array, middle: float | Array) -> Any:
    """One for y below `middle` and zero above, with a smooth edge. Constants stay in NumPy."""
    function: Any = erfc if isinstance(y - middle, Array) else np.vectorize(math.erfc)
    return function((y - middle) / _EDGE) / 2
