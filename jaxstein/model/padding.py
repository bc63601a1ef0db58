"""Models with any number of knots, in a few fixed sizes, so that they share programs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, lenient, namespace
from jaxstein.base.module import unchecked, with_fields
from jaxstein.base.parametrised import parameter
from jaxstein.model.curves import Curve, PiecewiseLinear, bends, through_knots
from jaxstein.model.intervals import stepped_names
from jaxstein.model.kernel import Kernel
from jaxstein.model.stein_stein import SteinStein, stepped_parts

# The least number of knots of each part. Larger sizes double it. The curve's and the rates' hold every automatic start.
_SMALLEST = {"curve": 24, "clock": 24, "jumps": 9, "overlay": 16}


class PaddedCurve(Curve):
    """A `PiecewiseLinear` of the first `count` knots. The others repeat the last time, and are never read."""

    times: Numeric = parameter(0.0, fitted=False, ndim=1)
    values: Numeric = parameter(ndim=1)
    count: Numeric = parameter(0.0, fitted=False, ndim=0)

    @property
    def is_real(self) -> Array:
        return np.arange(self.times.shape[-1]) < self.count

    @lenient
    def __call__(self, t: Numeric, kernel: Kernel | None = None) -> Array:
        return through_knots(self.times, self.values, t, self.is_real)

    @property
    def knots(self) -> Array:
        return self.times

    @property
    def is_linear_between_knots(self) -> bool:
        return True

    def roughness(self) -> Array:
        return bends(self.times, self.values, self.is_real)

    def negated(self) -> Curve:
        return self.replace(values=-self.values)

    def meets_constraints(self) -> Array:
        return jnp.all((jnp.diff(self.times) > 0) | ~self.is_real[1:])


def pad_model(model: SteinStein) -> SteinStein:
    """The same concrete model, which may be stacked, in the next size."""
    padded = {name: _pad_intervals(part, _SMALLEST[name]) for name, part in stepped_parts(model).items()}
    if isinstance(model.curve, PiecewiseLinear):
        padded["curve"] = _pad_curve(model.curve)
    if model.overlay is not None:
        count = np.shape(model.overlay.expiries)[-1]
        # Intervals of no length come last.
        source = np.minimum(np.arange(_size(count, _SMALLEST["overlay"])), count - 1)
        expiries, probabilities = np.asarray(model.overlay.expiries), np.asarray(model.overlay.probabilities)
        padded["overlay"] = with_fields(
            model.overlay, expiries=expiries[..., source], probabilities=probabilities[..., source, :]
        )
    return with_fields(model, **padded) if padded else model


def _size(count: int, smallest: int) -> int:
    return smallest << ((count - 1) // smallest).bit_length()


def _pad_curve(curve: PiecewiseLinear) -> PaddedCurve:
    times, values = np.asarray(curve.times), np.asarray(curve.values)
    count = times.shape[-1]
    places = np.arange(_size(count, _SMALLEST["curve"]))
    source = np.minimum(places, count - 1)
    values = np.where(places < count, values[..., source], 0.0)
    return unchecked(
        PaddedCurve,
        times=times[..., source],
        values=values,
        count=np.full(times.shape[:-1], float(count))[()],
    )


def _pad_intervals(part: Any, smallest: int) -> Any:
    """With empty intervals first, which end at time zero and hold the value one."""
    count = np.shape(part.times)[-1]

    def longer(values: Any, filling: float) -> np.ndarray:
        padding = np.full((*np.shape(values)[:-1], _size(count, smallest) - count), filling)
        return np.concatenate([padding, values], axis=-1)

    values = {name: longer(getattr(part, name), 1.0) for name in stepped_names(part)}
    return with_fields(part, times=longer(part.times, 0.0), **values)


def unpad_like(padded: SteinStein, model: SteinStein) -> SteinStein:
    """Anything shaped like `pad_model(model)`, perhaps with leading axes, in the shape of `model`."""
    parts = {}
    for name, own in stepped_parts(model).items():
        part, count = getattr(padded, name), np.shape(own.times)[-1]
        kept = {field: getattr(part, field)[..., -count:] for field in ("times", *stepped_names(own))}
        parts[name] = with_fields(part, **kept)
    if isinstance(curve := padded.curve, PaddedCurve):
        count = np.shape(model.curve.knots)[-1]  # type: ignore[arg-type]
        parts["curve"] = with_fields(
            model.curve, times=curve.times[..., :count], values=curve.values[..., :count]
        )
    return with_fields(padded, **parts)


def real_entries(model: SteinStein) -> SteinStein:
    """Shaped like a model that may be padded; false for each fitted number that is padding."""
    xp = namespace(model)
    flags = jax.tree.map(lambda leaf: xp.ones(xp.shape(leaf), bool), model)
    parts = {
        name: with_fields(getattr(flags, name), **dict.fromkeys(stepped_names(part), part.times > 0))
        for name, part in stepped_parts(model).items()
    }
    if isinstance(model.curve, PaddedCurve):
        parts["curve"] = with_fields(flags.curve, values=model.curve.is_real)
    return with_fields(flags, **parts)
