"""A pull towards a given model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, is_traced
from jaxstein.base.parametrised import leaves
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.calibration.parameters import Mask
from jaxstein.model.curves import PiecewiseLinear
from jaxstein.model.stein_stein import SteinStein, check_model

# Doubling one parameter then costs as much as 30 bp of error.
DEFAULT_PRIOR_WEIGHT = 1e-5


class Prior(NamedTuple):
    point: Array  # the free parameters of the given model
    weight: Array


def aligned(prior: SteinStein, model: SteinStein) -> SteinStein:
    """`prior`, with a free curve read at `model`'s knots. Raises unless the two then have the same parameters."""
    if not isinstance(prior, SteinStein):
        raise ValueError(f"prior must be a jaxstein.SteinStein, got {type(prior).__name__}")
    check_model(prior)
    for name in ("kernel", "curve", "jumps"):
        theirs, ours = (type(getattr(each, name)).__name__.removesuffix("Type") for each in (prior, model))
        if theirs != ours:
            raise ValueError(f"the prior's {name} is {theirs}, but the model's is {ours}")
    xp = jnp if is_traced((model, prior)) else np
    if type(model.curve) is PiecewiseLinear and isinstance(prior.curve, PiecewiseLinear):
        times = model.curve.times
        prior = prior.replace(
            curve=PiecewiseLinear(times, xp.interp(times, prior.curve.times, prior.curve.values))
        )
    shapes = [[np.shape(leaf.value) for leaf in leaves(each)] for each in (prior, model)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"the prior's parameters have the shapes {shapes[0]}, but the model's have {shapes[1]}"
        )
    return prior


def prior_for(model: SteinStein, free: Mask, prior: SteinStein, weight: Numeric) -> Prior:
    xp = jnp if is_traced((model, prior)) else np
    values = jax.tree.leaves(aligned(prior, model))
    point = xp.concatenate([xp.ravel(value) for value, keep in zip(values, free, strict=True) if keep])
    return Prior(point, NON_NEGATIVE.checked("prior_weight", weight))
