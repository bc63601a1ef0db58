"""Implied volatilities to calibrate to."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.model.arrays import NON_NEGATIVE, POSITIVE, Numeric, as_array, broadcast_shape, is_traced
from jaxstein.model.module import Module

_QUOTED = ("maturity", "strike", "forward", "implied_vol")


class Surface(Module):
    """Quotes, in shapes that broadcast. `weight` multiplies a quote's squared error.

    A weight of zero marks padding, whatever stands in that cell. The values are checked when the
    surface is calibrated, so that a batch can hold a bad one.
    """

    maturity: Numeric
    strike: Numeric
    forward: Numeric
    implied_vol: Numeric
    weight: Numeric = None

    def __post_init__(self) -> None:
        for name, value in self._arrays().items():
            object.__setattr__(self, name, as_array(name, value))
        broadcast_shape(**self._arrays())

    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _QUOTED} | {"weight": 1.0 if self.weight is None else self.weight}

    @property
    def shape(self) -> tuple[int, ...]:
        return broadcast_shape(**self._arrays())


def check_surface(surface: Surface) -> None:
    """Raise if a concrete value that is not padding is invalid."""
    if not isinstance(surface, Surface):
        raise ValueError(f"surface must be a jaxstein.Surface, got {type(surface).__name__}")
    if 0 in surface.shape:
        raise ValueError("the surface has no quotes")
    if is_traced(weight := surface._arrays()["weight"]):
        return
    NON_NEGATIVE.check("weight", weight)
    live = np.broadcast_to(np.asarray(weight) > 0, surface.shape)
    if not live.any():
        raise ValueError("the surface has no quotes: every weight is zero")
    for name in _QUOTED:
        if not is_traced(value := getattr(surface, name)):
            POSITIVE.check(name, np.broadcast_to(value, live.shape)[live])


def sanitised(surface: Surface) -> tuple[Surface, Array]:
    """The surface with harmless values for invalid ones, and whether those were all padding."""
    weight, valid = NON_NEGATIVE.sanitise(jnp.broadcast_to(surface.weight, surface.shape))
    values = {}
    for name in _QUOTED:
        values[name], ok = POSITIVE.sanitise(getattr(surface, name))
        valid &= ok | (weight == 0)
    return Surface(**values, weight=weight), jnp.all(valid) & jnp.any(weight > 0)


def by_maturity(surface: Surface, padded: bool = False) -> Surface:
    """The quotes in one row per maturity, so that each transform is computed once.

    `padded` rounds the shape up to one of a few sizes, so that similar surfaces share a compilation.
    Traced maturities cannot be grouped and stay as they are.
    """
    if is_traced(surface.maturity) or (not padded and len(np.unique(surface.maturity)) == np.size(surface.maturity)):
        return surface
    maturity = np.broadcast_to(surface.maturity, surface.shape).ravel()
    live = np.arange(len(maturity))
    if not is_traced(surface.weight):
        live = live[np.broadcast_to(surface.weight, surface.shape).ravel() > 0]
    live = live[np.argsort(maturity[live], kind="stable")]
    maturities, starts, counts = np.unique(maturity[live], return_index=True, return_counts=True)
    rows, columns = len(maturities), counts.max()
    if padded:
        rows, columns = _bucket(rows), _bucket(max(columns, 8))
    row, column = np.minimum(np.arange(rows), len(maturities) - 1), np.arange(columns)
    index = live[starts[row, None] + np.minimum(column, counts[row, None] - 1)]
    real = (np.arange(rows) == row)[:, None] & (column < counts[row, None])

    def gather(value: Any) -> Any:
        return (jnp if is_traced(value) else np).broadcast_to(value, surface.shape).ravel()[index]

    strike, forward, vol, weight = map(gather, (surface.strike, surface.forward, surface.implied_vol, surface.weight))
    return Surface(maturities[row, None], strike, forward, vol, weight * real)


def _bucket(size: int) -> int:
    """The next of 4, 6, 8, 12, 16, 24, 32, 48, …"""
    power = max(4, 1 << (int(size) - 1).bit_length())
    return 3 * power // 4 if power > 4 and size <= 3 * power // 4 else power
