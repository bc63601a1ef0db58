"""The time steps of a simulation, and the dates at which its paths are seen."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, is_traced
from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE

# Times this near, as a share of the maturity, are the same.
_SAME = 1e-6


class Grid(NamedTuple):
    steps: int
    unequal: tuple[float, ...] | None = None  # the steps' edges as shares of the maturity
    seen: tuple[int, ...] | None = None  # the edges that are dates; by default all

    @staticmethod
    def of(steps: int, dates: Numeric | None, maturity: Array) -> "Grid":
        """Each date is an edge, and no step is longer than without dates."""
        if dates is None:
            return Grid(steps)
        if is_traced((dates, maturity)):
            raise Refusal("with dates, they and the maturity set the steps, so neither can be traced")
        shares = np.atleast_1d(np.asarray(NON_NEGATIVE.checked("dates", dates), float)) / float(maturity)
        if shares.ndim > 1 or not shares.size or np.any(np.diff(shares) <= _SAME) or shares[-1] > 1 + _SAME:
            raise Refusal(f"dates must be a list of increasing times, up to the maturity {float(maturity):g}")
        ends = np.concatenate([[0.0], shares[(shares > _SAME) & (shares < 1 - _SAME)], [1.0]])
        counts = np.ceil(np.diff(ends) * steps - _SAME).astype(int).clip(1)
        seen = np.append(0, np.cumsum(counts))
        edges = np.interp(np.arange(seen[-1] + 1), seen, ends)
        are_equal = np.ptp(np.diff(edges)) < 1e-12
        return Grid(int(seen[-1]), None if are_equal else tuple(edges.tolist()), tuple(seen.tolist()))

    @property
    def shares(self) -> np.ndarray:
        return np.linspace(0, 1, self.steps + 1) if self.unequal is None else np.array(self.unequal)

    @property
    def dates(self) -> np.ndarray:
        """The edges at which paths are seen."""
        return np.arange(self.steps + 1) if self.seen is None else np.array(self.seen)

    def between_dates(self, values: Array) -> Array:
        """The sums of a value for each step, along the last axis."""
        if self.seen is None:
            return values
        return jnp.stack([values[..., a:b].sum(axis=-1) for a, b in itertools.pairwise(self.seen)], axis=-1)
