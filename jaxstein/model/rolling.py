"""The same model on a later day."""

import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, is_traced, lenient
from jaxstein.base.messages import Refusal
from jaxstein.base.module import with_fields
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.model.conditional import from_a_later_time
from jaxstein.model.curves import RolledCurve
from jaxstein.model.intervals import seen_from
from jaxstein.model.kernel import ConvolutionKernel
from jaxstein.model.stein_stein import SteinStein, check_model


@lenient
def roll(model: SteinStein, time: Numeric) -> SteinStein:
    """The model after a time in which no shock came, so that X has followed its mean. So has the V of spikes.

    Weekends, events and jump rates keep their dates. With ν = 0 the forward variance of every date stays as it is. An
    overlay keeps the shape of each law, with the variance that is still to come. The result can be saved.

    Args:
        model: one parameter set.
        time: one number, in years, at least 0.

    Returns:
        A `SteinStein`, whose maturities count from then.

    Raises:
        ValueError: naming an invalid argument. Under a trace its prices are NaN instead.
    """
    check_model(model)
    if np.ndim(time := NON_NEGATIVE.checked("time", time)):
        raise Refusal("time must be one number: use jax.vmap for several")
    if not is_traced(time) and time == 0:
        return model
    plain = with_fields(model, overlay=None)
    elapsed = (plain if model.overlay is None else model.beneath_overlay()).business_time(time)
    later = with_fields(plain, curve=_rolled_curve(model, elapsed))
    if not isinstance(model.kernel, ConvolutionKernel):
        later = from_a_later_time(later, elapsed)
    if model.spikes is not None:
        later = with_fields(later, spikes=with_fields(model.spikes, level=model.spikes.mean_level(elapsed)))
    overlay = None if model.overlay is None else model.overlay.seen_from(time)
    return with_fields(
        later, jumps=seen_from(model.jumps, time), clock=seen_from(model.clock, time), overlay=overlay
    )


def _rolled_curve(model: SteinStein, elapsed: Array) -> RolledCurve:
    """Two rolls with the same κ are one."""
    curve = model.curve
    if isinstance(curve, RolledCurve) and not is_traced((model, elapsed)) and curve.past_kappa == model.kappa:
        return with_fields(curve, elapsed=curve.elapsed + elapsed)
    return RolledCurve(curve, elapsed, model.kappa)
