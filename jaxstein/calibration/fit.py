"""The result of a calibration."""

import enum
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxstein.base.arrays import is_traced
from jaxstein.base.module import Module, on_host, with_fields
from jaxstein.calibration.strip import listed_strip
from jaxstein.calibration.targets.tails import Tails
from jaxstein.model.padding import unpad_like
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.variance import variance_swap
from jaxstein.runtime.identity import users_parts
from jaxstein.transform.determinant import DEFAULT_METHOD


class Status(enum.IntEnum):
    """Why a calibration ended. Only `CONVERGED` is a success; `reason` puts each in words."""

    RUNNING = -1
    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    UNDERDETERMINED = 3
    UNRESOLVED = 4
    INVALID = 5

    @property
    def reason(self) -> str:
        return _REASONS[self]


_REASONS = {
    Status.RUNNING: "still running",
    Status.CONVERGED: "converged",
    Status.MAX_ITERATIONS: "it was still improving after max_iterations",
    Status.STALLED: "no step lowers the error, although the gradient says that one should",
    Status.UNDERDETERMINED: "there are fewer quotes than free parameters, so other models fit as well",
    Status.UNRESOLVED: "most of the model's prices are too small to resolve; start nearer the quotes",
    Status.INVALID: "an input is invalid, or the starting model gives NaN",
}


class Strip(Module):
    """A check of a fit's tails: its variance swaps beside what the quotes replicate.

    Attributes:
        maturity: the surface's, in increasing order.
        variance_swap: the model's, as an annual variance.
        listed: the same from the strip of options, between the lowest and the highest strike that has a bid. It lacks
            what lies beyond those, so a sound model is a little above it.
    """

    maturity: Any
    variance_swap: Any
    listed: Any


class Fit(Module):
    """A calibrated model. `model`, `rmse` and `loss` are differentiable in the inputs of `calibrate`.

    Attributes:
        model: the best one found.
        rmse, max_error: in decimal implied volatility, without weights, over all quotes but padding.
        loss: what was minimised: the weighted mean squared error plus the penalties.
        status: a `Status`, as an integer.
        iterations: how many steps the optimiser took.
        unresolved: how many model prices are too small to resolve. Their errors are lower bounds.
        standard_error: shaped like the model; how well the quotes determine each parameter, if their
            errors were independent. Zero for a parameter that is fixed or at a bound.
        at_bound: shaped like the model; true for each free parameter that ended on a bound.
        targets: those that `calibrate` was given, and then any `Tails` that it has added. This and the next are None
            if there were none.
        target_errors: for each of them, the model's less the quoted volatilities. For `Tails`, how far the model is above
            each wing's ask, or below its bid.
        settings, surface: those of `calibrate`. They are no part of the pytree, so a JAX transformation leaves them None.
    """

    model: SteinStein
    rmse: Array
    max_error: Array
    loss: Array
    status: Array
    iterations: Array
    unresolved: Array
    standard_error: SteinStein
    at_bound: SteinStein
    targets: tuple[Any, ...] | None = None
    target_errors: tuple[Array, ...] | None = None
    settings: Any = on_host()
    surface: Any = on_host()

    def __getstate__(self) -> dict[str, Any]:
        """A pricer of the user's own may not pickle, which must not stop its fit."""
        is_plain = self.settings is None or not users_parts(self.settings.pricer)
        return vars(self) | ({} if is_plain else {"settings": None})

    def printed_fields(self) -> dict[str, Any]:
        shown = super().printed_fields()
        shown.pop("settings", None)
        shown.pop("surface", None)
        if (
            not is_traced(self.status)
            and np.ndim(self.status) == 0
            and np.asarray(self.status).item() in list(Status)
        ):
            shown["status"] = Status(int(self.status))
        return shown

    @property
    def strip(self) -> Strip | None:
        """The model's variance swaps beside the listed strip. None once a JAX transformation has dropped the `surface`."""
        if self.surface is None:
            return vars(self).get("strip")  # A pickle may hold it instead.
        tails = next((each for each in self.targets or () if isinstance(each, Tails)), Tails())
        maturity, listed = listed_strip(self.surface, jax.device_get(tails))
        swaps = variance_swap(self.model, maturity, self.settings.method if self.settings else DEFAULT_METHOD)
        return Strip(maturity, swaps if is_traced(swaps) else np.asarray(swaps), listed)

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)

    @property
    def reason(self) -> str:
        """The status in words, for a single concrete fit."""
        return Status(int(self.status)).reason


def fit_like(model: SteinStein) -> Fit:
    """Zeros in the shapes and types of a fit of this model."""
    real: Any = np.zeros(())
    whole: Any = np.zeros((), int)
    numbers = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), model)
    flags = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), bool), model)
    return Fit(numbers, real, real, real, whole, whole, whole, numbers, flags)


def unpad_fit(fit: Fit, start: SteinStein) -> Fit:
    """The fit of `start`, from that of `pad_model(start)`."""
    return with_fields(
        fit,
        **{name: unpad_like(getattr(fit, name), start) for name in ("model", "standard_error", "at_bound")},
    )
