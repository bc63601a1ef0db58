"""Implied volatilities to calibrate to."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxstein.base.arrays import Numeric, as_array, broadcast_shape, detached, is_traced, namespace
from jaxstein.base.messages import Refusal
from jaxstein.base.module import Module, on_host
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE

_QUOTED = ("maturity", "strike", "forward", "implied_vol")
_SIDES = ("bid_vol", "ask_vol")


class Surface(Module):
    """Quotes to calibrate to, in shapes that broadcast.

    For `calibrate_batch`, a first axis counts the surfaces. The values are checked only when they are calibrated, so that a
    batch can hold a bad one.

    Args:
        maturity: in years.
        strike, forward: in one unit.
        implied_vol: decimal.
        weight: multiplies a quote's squared error; 1 by default. Zero marks padding, whatever stands there.
            So does the mask of a masked array.
        bid_vol, ask_vol: for `fit_overlay` alone; NaN where there is none. They are no leaves of the pytree, and `replace`
            drops them when it changes the quotes.

    Raises:
        ValueError: if an argument is not numeric, or the shapes do not broadcast.
    """

    maturity: Numeric
    strike: Numeric
    forward: Numeric
    implied_vol: Numeric
    weight: Numeric = None
    bid_vol: Numeric = on_host()
    ask_vol: Numeric = on_host()

    def __post_init__(self) -> None:
        given = self.arrays()
        for name, value in given.items():
            object.__setattr__(
                self, name, detached(as_array(name, value.data if np.ma.isMaskedArray(value) else value))
            )
        sides = {
            name: detached(as_array(name, side))
            for name in _SIDES
            if (side := getattr(self, name)) is not None
        }
        vars(self).update(sides)
        if self.shape != broadcast_shape(**self.arrays(), **sides):
            raise Refusal("bid_vol and ask_vol must broadcast to the shape of the quotes")
        for value in filter(np.ma.is_masked, given.values()):
            object.__setattr__(self, "weight", namespace(self.weight).where(value.mask, 0.0, self.weight))

    def replace(self, **changes: Any) -> Self:
        is_stale = changes.keys() & set(_QUOTED)
        return super().replace(**(dict.fromkeys(_SIDES) if is_stale else {}) | changes)

    def arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _QUOTED} | {
            "weight": 1.0 if self.weight is None else self.weight
        }

    def live_quotes(self) -> list[np.ndarray]:
        """The maturity, strike, forward and volatility of each concrete quote that is not padding."""
        *arrays, weight = np.broadcast_arrays(*map(np.asarray, self.arrays().values()))
        return [array[weight > 0] for array in arrays]

    @property
    def shape(self) -> tuple[int, ...]:
        return broadcast_shape(**self.arrays())


class Surfaces(Sequence[Surface]):
    """A stacked `Surface`, along its first axis."""

    def __init__(self, whole: Surface) -> None:
        if len(shape := whole.shape) < 2:
            raise Refusal(
                f"a stacked Surface has an axis of surfaces before its quotes, got the shape {shape}"
            )
        given = {name: x for name, x in vars(whole).items() if x is not None}
        self.arrays, self.shape = {name: np.broadcast_to(x, shape) for name, x in given.items()}, shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        return Surface(**{name: x[index] for name, x in self.arrays.items()})


def check_surface(surface: Surface) -> None:
    """Raise if a concrete value that is not padding is invalid."""
    if not isinstance(surface, Surface):
        raise Refusal(f"surface must be a jaxstein.Surface, got {type(surface).__name__}")
    if 0 in surface.shape:
        raise Refusal("the surface has no quotes")
    if is_traced(weight := surface.arrays()["weight"]):
        return
    NON_NEGATIVE.check("weight", weight)
    live = np.asarray(weight) > 0
    if not live.any():
        raise Refusal("the surface has no quotes: every weight is zero")
    padded = not live.all()
    for name in _QUOTED:
        if not is_traced(value := getattr(surface, name)):
            POSITIVE.check(name, np.where(live, value, 1.0) if padded else value)
