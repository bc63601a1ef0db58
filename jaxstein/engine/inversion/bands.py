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

from jaxstein.base.arrays import dot
from jaxstein.native.fourier_sum import midpoints

# A window falls over this many steps of the band above it, which leaves e⁻¹⁶ at that band's half period.
_EDGE = 2.55
# It is half way down after this many, and within 1e-8 of its ends at zero and at twice that.
MIDDLE = 10
# A peak of width s in the jumps' law has died out of the integrand by this over s.
_RINGING = 5.5
# The lowest band's longest step. Its period of 25 holds the slowest tail there is, e^(−|k|/2), to 4e-6.
_LOWEST_STEP = 0.25


class Bands(NamedTuple):
    """Midpoint rules from zero, whose points follow each other in one vector."""

    sizes: tuple[int, ...]
    steps: Array
    window: Any  # at each point

    @staticmethod
    def single(cutoff: Array, points: int) -> "Bands":
        return Bands((points,), cutoff[None] / points, 1.0)

    @property
    def members(self) -> np.ndarray:
        """A row for each band: one at its own points, and zero at the others."""
        return np.repeat(np.eye(len(self.sizes)), self.sizes, axis=1)

    @property
    def ends(self) -> np.ndarray:
        """Each band's last point."""
        return np.cumsum(self.sizes) - 1

    @property
    def is_edge(self) -> Any:
        """Where a window is cut off, although it is not quite zero."""
        is_last = np.isin(np.arange(sum(self.sizes)), self.ends)
        return is_last | (np.roll(is_last, 1) & (self.window < 0.5))

    def at_points(self, for_each_band: Array) -> Array:
        return for_each_band if len(self.sizes) == 1 else dot(for_each_band, self.members)

    @property
    def y(self) -> Array:
        return self.at_points(self.steps) * midpoints(*self.sizes)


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


def lay_out_bands(cutoff: Array, resolution: Resolution, sharpness: Array | None) -> Bands:
    """The rule up to `cutoff`, and the finer ones below it."""
    points, _, _, lower, count = resolution
    cells, edge = midpoints(points), _below(midpoints(points), MIDDLE)
    share: Any
    if sharpness is None:
        share, windows = np.ones(()), [1 - edge]
    else:
        # While ψ oscillates, the integrand holds peaks at multiples of the jump, which need a long period.
        # So the second band has as many points as the first, and takes over that whole stretch.
        ringing = jnp.minimum(_RINGING * sharpness * points / cutoff, points)
        share = jnp.minimum(ringing + 2 * MIDDLE, points) / points
        windows = [1 - _below(cells, ringing + MIDDLE), _below(cells * share, ringing + MIDDLE) - edge]
        count -= 1
    shrink, is_lowest = 2 * MIDDLE / lower, np.arange(count)[:, None] == count - 1
    window = _below(midpoints(lower) * shrink, MIDDLE) - _below(midpoints(lower), MIDDLE) * ~is_lowest
    sizes = (points,) * len(windows) + (lower,) * count
    # Of the cutoff. All but the first are shortened by the second's share.
    reaches = np.append(np.ones(len(windows)), 2 * MIDDLE / points * shrink ** np.arange(count))
    xp = np if sharpness is None else jnp
    steps = cutoff * (reaches / sizes) * xp.where(np.arange(len(sizes)) == 0, 1.0, share)
    return Bands(sizes, steps, xp.concatenate([*windows, window.ravel()]))


def _below(y: np.ndarray | Array, middle: float | Array) -> Any:
    """One for y below `middle` and zero above, with a smooth edge. Constants stay in NumPy."""
    function: Any = erfc if isinstance(y - middle, Array) else np.vectorize(math.erfc)
    return function((y - middle) / _EDGE) / 2
