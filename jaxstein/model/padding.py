"""Models with any number of knots, in a few fixed sizes, so that they share programs."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot, lenient
from jaxstein.base.module import with_field
from jaxstein.base.parametrised import parameter
from jaxstein.model.curves import Curve, PiecewiseLinear
from jaxstein.model.kernel import Kernel
from jaxstein.model.stein_stein import SteinStein

# It holds every automatic start, and with Kou's jumps it makes 32 parameters. Larger sizes double it.
_SMALLEST = 24


class PaddedCurve(Curve):
    """A `PiecewiseLinear` of the first `count` knots. The others repeat the last time, and are never read."""

    times: Numeric = parameter(0.0, fitted=False, ndim=1)
    values: Numeric = parameter(ndim=1)
    count: Numeric = parameter(0.0, fitted=False, ndim=0)

    @property
    def is_real(self) -> Array:
        return np.arange(self.times.shape[-1]) < self.count

    def _gaps(self, times: Array) -> Array:
        return jnp.where(self.is_real[1:], jnp.diff(times), 1.0)

    @lenient
    def __call__(self, t: Numeric, kernel: Kernel | None = None) -> Array:
        ramps = (jnp.asarray(t)[..., None] - self.times[:-1]) / self._gaps(self.times)
        return self.values[0] + dot(jnp.clip(ramps, 0.0, 1.0), jnp.diff(self.values) * self.is_real[1:])

    @property
    def knots(self) -> Array:
        return self.times

    def roughness(self) -> Array:
        gaps = self._gaps(jnp.sqrt(self.times))
        bends = jnp.diff(jnp.diff(self.values) / gaps) / jnp.sqrt((gaps[1:] + gaps[:-1]) / 2)
        return jnp.where(self.is_real[2:], bends, 0.0)

    def negated(self) -> Curve:
        return self.replace(values=-self.values)

    def meets_constraints(self) -> Array:
        return jnp.all(self._gaps(self.times) > 0)


def pad_model(model: SteinStein) -> SteinStein:
    """The same concrete model, which may be stacked, in the next size. A user's class may read its knots, and stays."""
    if type(model) is not SteinStein or type(model.curve) is not PiecewiseLinear:
        return model
    times, values = np.asarray(model.curve.times), np.asarray(model.curve.values)
    count = times.shape[-1]
    places = np.arange(_SMALLEST << ((count - 1) // _SMALLEST).bit_length())
    source = np.minimum(places, count - 1)
    return with_field(
        model, "curve", PaddedCurve(times[..., source], values[..., source] * (places < count), count)
    )


def unpad_like(padded: SteinStein, model: SteinStein) -> SteinStein:
    """Anything shaped like `pad_model(model)`, perhaps with leading axes, in the shape of `model`."""
    if not isinstance(padded.curve, PaddedCurve):
        return padded
    assert isinstance(model.curve, PiecewiseLinear)
    count, curve = np.shape(model.curve.times)[-1], object.__new__(PiecewiseLinear)
    # It may hold flags or derivatives, which the constructor would convert or refuse.
    vars(curve).update(times=padded.curve.times[..., :count], values=padded.curve.values[..., :count])
    return with_field(padded, "curve", curve)
