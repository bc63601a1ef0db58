"""The built-in parts, by the names that configs, saved models and `initial_model` use."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.base.module import fields
from jaxstein.base.ranges import check_size
from jaxstein.model.clock import Clock
from jaxstein.model.curves import Drift, PiecewiseLinear, RolledCurve, unrolled
from jaxstein.model.intervals import stepped_names
from jaxstein.model.jumps import Hyperexponential, Kou, Merton
from jaxstein.model.kernels import Exponentials, Fractional, Gamma, ShiftedFractional
from jaxstein.model.overlay import Overlay
from jaxstein.model.spikes import Spikes
from jaxstein.model.stein_stein import SteinStein, check_model

KERNELS: dict[str, Any] = {
    "fractional": Fractional,
    "gamma": Gamma,
    "shifted": ShiftedFractional,
    "exponentials": Exponentials,
}
# "free" differs from "piecewise_linear" only in how a fit starts, and is saved as that.
CURVES: dict[str, Any] = {"drift": Drift, "free": PiecewiseLinear, "piecewise_linear": PiecewiseLinear}
JUMPS: dict[str, Any] = {"none": None, "kou": Kou, "merton": Merton, "hyperexponential": Hyperexponential}
CLOCKS: dict[str, Any] = {"none": None, "free": Clock}
PARTS = {"kernel": KERNELS, "curve": CURVES, "jumps": JUMPS, "clock": CLOCKS}
JUMP_RATES = ("constant", "free")
# The keys that choose the kind of model, and what each means when it is left out.
CHOICES = (*PARTS, "jump_rates", "spikes")
ABSENT: dict[str, Any] = {"jumps": "none", "clock": "none", "jump_rates": "constant", "spikes": 0}
# Three parts have `times`, and two a `rate`. The curve and the kernel keep those names.
_KEY_OF_PATH = {"jumps.times": "jump_times", "clock.times": "clock_times", "spikes.rate": "spike_rate"}


def part_names(model: SteinStein) -> dict[str, Any]:
    """The choices that make this kind of model."""
    found: dict[str, Any] = {}
    for key, kinds in PARTS.items():
        if (part := getattr(model, key)) is not None:
            part = unrolled(part)
            names = {kind: name for name, kind in kinds.items()}
            if type(part) not in names:
                raise Refusal(
                    f"{type(part).__name__} is not built in, so it has no saved form: pickle the model"
                )
            found[key] = names[type(part)]
    if model.spikes is not None:
        found["spikes"] = np.shape(model.spikes.rate)[-1]
    return found | ({"jump_rates": "free"} if stepped_names(model.jumps) else {})


def saved_names(model: SteinStein) -> dict[str, str]:
    """For the paths whose key in a file is not their last word."""
    own = {"curve.times": "times"} if type(model.curve) is PiecewiseLinear else {}
    return _KEY_OF_PATH | own | ({"kernel.rate": "rate"} if type(model.kernel) is Gamma else {})


def _keys_of_parts(values: Mapping[str, Any]) -> dict[str, tuple[Any, list[str]]]:
    """Each part's class, and the keys of its arguments."""
    for key, names in (PARTS | {"jump_rates": JUMP_RATES}).items():
        if not isinstance(name := values.get(key, ABSENT.get(key)), str) or name not in names:
            raise Refusal(f"{key} must be one of {', '.join(names)}, got {name!r}")
    chosen, found = ABSENT | dict(values), {}
    if chosen["jump_rates"] == "free" and chosen["jumps"] == "none":
        raise Refusal("jump_rates is free, but the model has no jumps: choose some, as with --jumps kou")
    check_size("spikes", chosen["spikes"], 0)
    kinds = {key: PARTS[key][chosen[key]] for key in PARTS} | {"spikes": Spikes if chosen["spikes"] else None}
    for key, kind in kinds.items():
        if kind:
            keys = [_KEY_OF_PATH.get(f"{key}.{field.name}", field.name) for field in fields(kind)]
            found[key] = (
                kind,
                [name for name in keys if name != "jump_times" or chosen["jump_rates"] == "free"],
            )
    return found


def parameter_names(values: Mapping[str, Any]) -> list[str]:
    """The parameters of the model whose parts `values` names. Raises on any other key."""
    kernel, curve, *others = (keys for _, keys in _keys_of_parts(values).values())
    known = [*kernel, *curve, "kappa", "nu", "rho", *(key for keys in others for key in keys)]
    for key in values:
        if key not in (*CHOICES, *known):
            raise Refusal(f"unknown key {key!r}: this model's parameters are {', '.join(known)}")
    return known


def model_from_dict(values: Mapping[str, Any]) -> SteinStein:
    """From the names of the parts, and a number or a list for each parameter.

    An overlay is a table of its own. `rolled` lists the years and the κ of each time that the curve was rolled.
    """
    if "rolled" in values:
        model = model_from_dict({key: value for key, value in values.items() if key != "rolled"})
        if not isinstance(rolls := values["rolled"], list) or any(np.shape(each) != (2,) for each in rolls):
            raise Refusal(f"rolled must be a list of pairs of years and κ, got {rolls!r}")
        for elapsed, kappa in rolls:
            model = model.replace(curve=RolledCurve(model.curve, elapsed, kappa))
        return model
    if (overlay := values.get("overlay")) is not None:
        if not isinstance(overlay, Mapping) or overlay.keys() != {field.name for field in fields(Overlay)}:
            raise Refusal(
                f"an overlay must have just the keys {', '.join(field.name for field in fields(Overlay))}"
            )
        rest = {key: value for key, value in values.items() if key != "overlay"}
        return model_from_dict(rest).replace(overlay=Overlay(**overlay))
    names = parameter_names(values)
    if missing := [name for name in names if name not in values]:
        raise Refusal(f"the model lacks {', '.join(missing)}")
    for name in names:
        items = values[name] if isinstance(values[name], list) else [values[name]]
        if any(isinstance(item, bool) or not isinstance(item, int | float) for item in items):
            raise Refusal(f"{name} must be numeric, got {values[name]!r}")
    parts = {
        part: kind(*(values[key] for key in keys)) for part, (kind, keys) in _keys_of_parts(values).items()
    }
    model = SteinStein(kappa=values["kappa"], nu=values["nu"], rho=values["rho"], **parts)
    check_model(model)
    if model.spikes is not None and (count := len(model.spikes.rate)) != values["spikes"]:
        raise Refusal(f"spikes is {values['spikes']}, but its lists have a number for {count} laws")
    return model
