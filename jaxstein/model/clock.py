"""Business time."""

from jax import Array

from jaxstein.base.arrays import Numeric
from jaxstein.base.parametrised import Parametrised, parameter, with_spec
from jaxstein.model.intervals import check_intervals, integral, value_at


class Clock(Parametrised):
    """Business time τ(t), which runs slowly over a weekend and fast over an event.

    A model with a clock is the model without it, read at τ(t). The kernel and the curve take business time.

    Args:
        times: shape (intervals,), the ends of the intervals in calendar years, increasing from above 0.
            Calibration never moves them.
        speeds: dτ/dt, above 0. `speeds[i]` holds up to `times[i]`, and the last one beyond it too.

    Raises:
        ValueError: for times out of order, a speed that is not positive, or lengths that differ.
    """

    times: Numeric = parameter(0.0, fitted=False, ndim=1)
    speeds: Numeric = with_spec(
        parameter(0.0, open=True, search=(0.01, 100.0)), log_offset=0.01, along="times"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_intervals(self)

    def __call__(self, t: Numeric) -> Array:
        """τ(t), elementwise."""
        return integral(self.times, self.speeds, t)

    def speed(self, t: Numeric) -> Array:
        """dτ/dt, elementwise."""
        return value_at(self.times, self.speeds, t)
