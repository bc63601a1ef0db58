"""A pull towards a given model."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, as_array, namespace, safe_sqrt
from jaxstein.base.messages import Refusal
from jaxstein.base.module import static, with_fields
from jaxstein.base.parametrised import leaves
from jaxstein.calibration.parameters import Mask, natural_size, pack
from jaxstein.calibration.targets.target import Penalty
from jaxstein.model.clock import Clock
from jaxstein.model.curves import Curve, Drift, PiecewiseLinear, RolledCurve, unrolled
from jaxstein.model.intervals import on_intervals
from jaxstein.model.kernel import Kernel
from jaxstein.model.padding import real_entries
from jaxstein.model.stein_stein import SteinStein, check_model, stepped_parts

# By default only the dynamics are pulled: the curve, the clock and the jumps must follow each day's quotes. Doubling H or κ then
# costs as much as 30 bp of error, and ν or ρ as 10 bp.
_USUAL_WEIGHTS = {"kernel": 1e-5, "kappa": 1e-5, "nu": 1e-6, "rho": 1e-6}


class Prior(Penalty):
    point: Array  # the free parameters of the given model
    factors: Numeric  # of the weight, for each of them
    free: Mask = static()

    @staticmethod
    def towards(point: Array, weight: Array | None, model: SteinStein, free: Mask) -> "Prior":
        if weight is not None:
            return Prior(weight, point, np.ones(len(point)), free)
        factors = [
            np.full(np.size(leaf.value), _USUAL_WEIGHTS.get(leaf.path.partition(".")[0], 0.0))
            for leaf, is_free in zip(leaves(model), free, strict=True)
            if is_free
        ]
        return Prior(as_array("weight", 1.0), point, np.concatenate(factors), free)

    def terms(self, model: SteinStein) -> tuple[Array, Array]:
        gaps = (pack(model, self.free) - self.point) / natural_size(self.point)
        return safe_sqrt(self.factors) * gaps, jnp.sum(
            pack(real_entries(model), self.free) & (self.factors > 0)
        )


def aligned(prior: SteinStein, model: SteinStein) -> SteinStein:
    """`prior`, read at the knots of `model`. Raises unless the two then have the same parameters.

    An overlay has nothing that a fit moves, so it is left out.
    """
    if not isinstance(prior, SteinStein):
        raise Refusal(f"prior must be a jaxstein.SteinStein, got {type(prior).__name__}")
    check_model(prior := with_fields(prior, overlay=None))
    if isinstance(rolled := prior.curve, RolledCurve) and not isinstance(model.curve, RolledCurve):
        prior = with_fields(prior, curve=_from_now(rolled, prior.kernel))
    for name in ("kernel", "curve", "jumps", "spikes"):
        theirs, ours = (type(getattr(each, name)).__name__.removesuffix("Type") for each in (prior, model))
        if theirs != ours:
            raise Refusal(f"the prior's {name} is {theirs}, but the model's is {ours}")
    xp = namespace((model, prior))
    if isinstance(model.curve, PiecewiseLinear) and isinstance(prior.curve, PiecewiseLinear):
        times = model.curve.times
        prior = with_fields(
            prior, curve=PiecewiseLinear(times, xp.interp(times, prior.curve.times, prior.curve.values))
        )
    prior = _on_intervals_of(model, prior)
    shapes = [[np.shape(leaf.value) for leaf in leaves(each)] for each in (prior, model)]
    if shapes[0] != shapes[1]:
        raise Refusal(f"the prior's parameters have the shapes {shapes[0]}, but the model's have {shapes[1]}")
    return prior


def _from_now(curve: RolledCurve, kernel: Kernel) -> Curve:
    """Of its base's kind. A `Drift` begins anew from the level that it has reached."""
    if isinstance(base := unrolled(curve), PiecewiseLinear):
        times = jnp.maximum(jnp.asarray(curve.knots), 0.0)
        return with_fields(base, times=times, values=curve(times, kernel))
    return with_fields(base, x0=curve(0.0, kernel)) if isinstance(base, Drift) else base


def _on_intervals_of(model: SteinStein, prior: SteinStein) -> SteinStein:
    """A prior without a clock has the speed one, and constant rates hold on every interval."""
    ours, theirs = stepped_parts(model), stepped_parts(prior)
    if extra := theirs.keys() - ours.keys():
        what = "a clock" if "clock" in extra else "jump rates that change with time"
        raise Refusal(f"the prior has {what}, but the model has not")
    for name, part in ours.items():
        if name not in theirs:
            theirs[name] = (
                Clock([1.0], [1.0]) if name == "clock" else getattr(prior, name).replace(times=[1.0])
            )
        theirs[name] = on_intervals(theirs[name], part.times)
    return with_fields(prior, **theirs)
