"""Parts of a model that are constant on intervals of calendar time: a clock's speeds, and jump rates.

Value i holds up to `times[i]`, and the last one beyond it too. Concrete values are worked in NumPy.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot, is_traced, lenient, namespace
from jaxstein.base.messages import Refusal
from jaxstein.base.module import fields, with_fields

Part = TypeVar("Part")
# From calendar times to the time that a mean is taken in.
Measure = Callable[[Numeric], Array]


def stepped_names(part: Any) -> tuple[str, ...]:
    """The fields that have a value for each interval. There are none in a constant part, or in None."""
    return () if getattr(part, "times", None) is None else _declared_along_times(part.__class__)


@functools.cache
def _declared_along_times(kind: Any) -> tuple[str, ...]:
    return tuple(
        each.name for each in fields(kind) if "spec" in each.metadata and each.metadata["spec"].along
    )


def check_intervals(part: Any) -> None:
    owner = type(part).__name__
    if np.ndim(part.times) == 0 or np.shape(part.times)[-1] == 0:
        raise Refusal(f"the times of {owner} must be a list that is not empty")
    for name in stepped_names(part):
        if np.shape(getattr(part, name))[-1:] != np.shape(part.times)[-1:]:
            raise Refusal(
                f"times and {name} must be lists of the same length, got the shapes "
                f"{np.shape(part.times)} and {np.shape(getattr(part, name))}"
            )
    if not is_traced(part.times) and (np.diff(part.times, prepend=0.0) <= 0).any():
        raise Refusal(
            f"the times of {owner} are the ends of its intervals, so they must be above 0 and strictly "
            f"increasing, got {np.asarray(part.times).tolist()}"
        )


def are_in_order(times: Array) -> Array:
    """Leading zeros pass, because padding is made of them."""
    return ((times[1:] > times[:-1]) | (times[1:] + times[:-1] == 0)).all() & (times[-1] > 0)


def _edges(times: Array, until: Numeric) -> Array:
    """Zero, and the end of each interval or else `until`, on a last axis.

    A time on a knot counts as inside the interval that ends there, which a derivative in it shows.
    """
    xp = namespace((times, until))
    until, times = xp.asarray(until, float)[..., None], xp.asarray(times)
    return xp.concatenate([0 * until, xp.where(until <= times[:-1], until, times[:-1]), until], axis=-1)


@lenient
def integral(times: Array, values: Array, until: Numeric) -> Array:
    """From 0 to each of `until`."""
    xp = namespace((times, values, until))
    lengths = xp.diff(_edges(times, until))
    return np.sum(lengths * np.asarray(values), axis=-1) if xp is np else dot(lengths, values)


@lenient
def value_at(times: Array, values: Array, at: Numeric) -> Array:
    xp = namespace((times, values, at))
    found = xp.asarray(values)[xp.sum(xp.asarray(at)[..., None] > xp.asarray(times)[:-1], axis=-1)]
    return xp.where(xp.isnan(at), np.nan, found)[()]


@lenient
def means(part: Any, start: Numeric, end: Numeric, measure: Measure | None = None) -> dict[str, Array]:
    """Of each stepped field, over the periods from each `start` to its `end`."""

    def lengths(until: Numeric) -> Array:
        edges = _edges(part.times, until)
        edges = edges if measure is None else measure(edges)
        return edges[..., 1:] - edges[..., :-1]

    xp, from_today = namespace((part, start, end)), isinstance(start, float) and start == 0
    shares = lengths(end) if from_today else lengths(end) - lengths(start)
    values = xp.array([getattr(part, name) for name in stepped_names(part)])
    found = (shares[..., None, :] * values).sum(-1) / shares.sum(-1)[..., None]
    return {name: found[..., place][()] for place, name in enumerate(stepped_names(part))}


def on_intervals(part: Part, times: Numeric) -> Part:
    """The part with its mean over each of these intervals."""
    xp = namespace(times)
    starts = xp.concatenate([xp.zeros(1), xp.asarray(times)[:-1]])
    return with_fields(part, times=times, **means(part, starts, times))


@lenient
def seen_from(part: Part, time: Numeric) -> Part:
    """The part with its times counted from a later one.

    So that its shape stays, the intervals that have passed become pieces of the current one.
    """
    if not (names := stepped_names(part)):
        return part
    xp = namespace((part, time))
    left, place = xp.asarray(vars(part)["times"]) - time, np.arange(len(vars(part)["times"]))
    current = xp.sum(left[:-1] <= 0)
    first_end = xp.where(left[current] > 0, left[current], 1.0)
    times = xp.where(place <= current, first_end * ((place + 1) / (current + 1)), left)
    values = {name: xp.asarray(getattr(part, name))[xp.maximum(place, current)] for name in names}
    return with_fields(part, times=times, **values)
