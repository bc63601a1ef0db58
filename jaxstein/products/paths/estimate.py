"""From sums over paths to a mean and its standard error."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot, safe_sqrt
from jaxstein.base.module import Module
from jaxstein.products.paths.numbers import SCRAMBLINGS


class Estimate(Module):
    """A Monte Carlo result.

    Attributes:
        mean: shaped like one path's payoff.
        standard_error: of the mean, in the same shape. It leaves out the bias of the time steps.
    """

    mean: Any
    standard_error: Any


def by_scrambling(values: Array, numbers: Array, paths: int) -> Array:
    """The sums over the last axis, for the paths of each scrambling. Those numbered from `paths` on are padding."""
    is_own = numbers[:, None] % SCRAMBLINGS == np.arange(SCRAMBLINGS)
    return dot(jnp.where(numbers < paths, values, 0.0), is_own.astype(float))


def mean_of(sums: Array, paths: int) -> Array:
    return sums.sum(axis=-1) / paths


def standard_error_of(sums: Array, paths: int) -> Array:
    counts = np.bincount(np.arange(paths % SCRAMBLINGS), minlength=SCRAMBLINGS) + paths // SCRAMBLINGS
    groups = np.count_nonzero(counts)
    squares = jnp.sum((sums - mean_of(sums, paths)[..., None] * counts.astype(float)) ** 2, axis=-1)
    return safe_sqrt(squares * float(groups / (groups - 1))) / paths
