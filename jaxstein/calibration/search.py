"""What the optimiser knows of a calibration: everything but the quotes and the pricer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxstein.base.arrays import namespace, safe_sqrt
from jaxstein.base.module import Module, static, with_field
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.calibration.parameters import Mask, natural_size, pack, unpack
from jaxstein.calibration.prior import Prior
from jaxstein.model.padding import PaddedCurve
from jaxstein.model.stein_stein import SteinStein


class Penalty(NamedTuple):
    weight: Array
    terms: Array  # whose squares it multiplies
    real_terms: Array | int  # how many are not padding


class Search(Module):
    """A point is the vector of free parameters. Those that pad a curve have both bounds at zero."""

    start: SteinStein
    lower: Array
    upper: Array
    roughness: Array
    max_iterations: Array
    tolerance: Array
    prior: Prior | None
    quotes: Array  # how many there are
    free: Mask = static()
    optimizer: optax.GradientTransformation | None = static()

    def sanitised(self) -> tuple["Search", Array]:
        start, start_valid = self.start.sanitised()
        roughness, roughness_valid = NON_NEGATIVE.sanitise(self.roughness)
        valid = start_valid & roughness_valid & jnp.all(self.lower <= self.upper)
        if self.prior is not None:
            valid &= NON_NEGATIVE.contains(self.prior.weight)
        return self.replace(start=start, roughness=roughness), valid

    def model(self, point: Array) -> SteinStein:
        return unpack(self.start, self.free, point)

    @property
    def is_real(self) -> Array:
        """Which entries of a point are not padding."""
        xp, curve = namespace(self.start), self.start.curve
        flags = jax.tree.map(lambda leaf: xp.ones(xp.shape(leaf), bool), self.start)
        if isinstance(curve, PaddedCurve):
            flags = with_field(flags, "curve", with_field(flags.curve, "values", curve.is_real))
        return pack(flags, self.free)

    def penalties(self, point: Array) -> list[Penalty]:
        curve = self.model(point).curve
        bends = curve.roughness()
        count = jnp.maximum(curve.count - 2, 0) if isinstance(curve, PaddedCurve) else len(bends)
        found = [Penalty(self.roughness, bends, count)]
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
