"""What the optimiser knows of a calibration: everything but the quotes and the pricer."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxstein.base.arrays import safe_sqrt
from jaxstein.base.module import Module, static
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.calibration.parameters import Mask, natural_size, pack, unpack
from jaxstein.calibration.targets.evenness import unevenness
from jaxstein.calibration.targets.prior import Prior
from jaxstein.model.padding import PaddedCurve, real_entries
from jaxstein.model.stein_stein import SteinStein, stepped_parts


class Penalty(NamedTuple):
    weight: Array
    terms: Array  # whose squares it multiplies
    real_terms: Array | int  # how many are not padding


class Search(Module):
    """A point is the vector of free parameters. Those that are padding have equal bounds."""

    start: SteinStein
    lower: Array
    upper: Array
    roughness: Array
    time_roughness: Array
    max_iterations: Array
    tolerance: Array
    prior: Prior | None
    weight_evenness: Array  # the quotes' geometric mean weight over their mean weight
    quotes: Array  # how many there are
    free: Mask = static()
    optimizer: optax.GradientTransformation | None = static()

    def sanitised(self) -> tuple["Search", Array]:
        start, start_valid = self.start.sanitised()
        roughness, roughness_valid = NON_NEGATIVE.sanitise(self.roughness)
        valid = start_valid & roughness_valid & jnp.all(self.lower <= self.upper)
        valid &= NON_NEGATIVE.contains(self.time_roughness)
        if self.prior is not None:
            valid &= NON_NEGATIVE.contains(self.prior.weight)
        return self.replace(start=start, roughness=roughness), valid

    def model(self, point: Array) -> SteinStein:
        return unpack(self.start, self.free, point)

    @property
    def is_real(self) -> Array:
        """Which entries of a point are not padding."""
        return pack(real_entries(self.start), self.free)

    def penalties(self, point: Array) -> list[Penalty]:
        model = self.model(point)
        curve = model.curve
        bends = curve.roughness()
        count = jnp.maximum(curve.count - 2, 0) if isinstance(curve, PaddedCurve) else len(bends)
        found = [Penalty(self.roughness, bends, count)]
        if stepped_parts(model):
            found.append(Penalty(self.time_roughness, *unevenness(model)))
        if self.prior is not None:
            gaps = (point - self.prior.point) / natural_size(self.prior.point)
            found.append(Penalty(self.prior.weight, gaps, jnp.sum(self.is_real)))
        return found

    def penalty_residuals(self, point: Array) -> Array:
        """Their sum of squares is the penalties' share of the loss."""
        penalties = self.penalties(point)
        return jnp.concatenate([jnp.where(w > 0, safe_sqrt(w) * terms, 0.0) for w, terms, _ in penalties])

    @property
    def equations(self) -> Array:
        """The quotes and the penalty terms."""
        penalties = self.penalties(pack(self.start, self.free))
        return self.quotes + sum((penalty.weight > 0) * penalty.real_terms for penalty in penalties)
