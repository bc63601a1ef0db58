"""The result of a batch."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import jax
import numpy as np

from jaxstein.base.messages import Refusal
from jaxstein.base.module import with_fields
from jaxstein.base.packing import Packing
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.fit import Fit, Status
from jaxstein.calibration.parameters import parameters
from jaxstein.model.stacking import stacked, taken
from jaxstein.model.stein_stein import SteinStein

if TYPE_CHECKING:
    import pandas as pd

# From a position and its fit, to that with its settings, its surface and its targets.
_Reporter = Callable[[int, Fit], Fit]
_NUMBERS = "rmse", "max_error", "loss", "iterations", "unresolved"


class Alike(NamedTuple):
    """The fits of some surfaces, whose models have one shape."""

    positions: np.ndarray
    fit: Fit  # stacked
    errors: Sequence[np.ndarray]

    def outcome(self, member: int, with_reports: _Reporter) -> Outcome:
        position, status = int(self.positions[member]), Status(int(self.fit.status[member]))
        fit = with_reports(position, taken(self.fit, member))
        return Outcome(position, status, status.reason, fit, self.errors[member])


def refusal(position: int, reason: str) -> Outcome:
    return Outcome(int(position), Status.INVALID, reason, None, None)


class Fits(Sequence[Outcome]):
    """What became of a batch: arrays whose first axis counts the surfaces, and also a sequence of `Outcome`.

    A surface that was refused has `Status.INVALID`, and NaN for its numbers.

    Args:
        outcomes: one for each surface, in order, such as those of two batches.

    Attributes:
        model: stacked, for `jax.vmap`, `price_batch`, or as the start of the next day's batch.
        rmse, max_error, loss, status, converged, iterations, unresolved: as for `Fit`.
        errors: the model's less the market's volatilities, if the surfaces have one shape.
    """

    def __init__(self, outcomes: Iterable[Outcome] = ()) -> None:
        known = dict(enumerate(outcomes))
        parts = [
            Alike(
                np.array([position]),
                stacked([with_fields(outcome.fit, targets=None, target_errors=None)]),
                [outcome.errors],
            )
            for position, outcome in known.items()
            if outcome.fit and outcome.errors is not None
        ]
        self._hold(len(known), parts, known, lambda _, fit: fit)

    def _hold(
        self, count: int, parts: Sequence[Alike], known: Mapping[int, Outcome], with_reports: _Reporter
    ) -> None:
        self._parts, self._known, self._with_reports = parts, dict(known), with_reports
        self._places = np.zeros((count, 2), int)
        for number, part in enumerate(parts):
            self._places[part.positions, 0], self._places[part.positions, 1] = (
                number,
                np.arange(len(part.positions)),
            )
        self.rmse, self.max_error, self.loss = (self._gathered(name, np.nan) for name in _NUMBERS[:3])
        self.iterations, self.unresolved = (self._gathered(name, 0) for name in _NUMBERS[3:])
        self.status = self._gathered("status", Status.INVALID.value)
        self.converged = self.status == Status.CONVERGED.value

    def __reduce__(self) -> tuple[Any, ...]:
        return Fits, (list(self),)

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> Outcome: ...

    @overload
    def __getitem__(self, index: slice) -> list[Outcome]: ...

    def __getitem__(self, index: int | slice) -> Outcome | list[Outcome]:
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        if (position := range(len(self))[index]) not in self._known:
            part, member = self._places[position]
            self._known[position] = self._parts[part].outcome(member, self._with_reports)
        return self._known[position]

    def __repr__(self) -> str:
        return f"Fits({len(self)} surfaces, {self.converged.sum()} converged)"

    def _gathered(self, name: str, missing: float) -> np.ndarray:
        return self._joined([getattr(part.fit, name) for part in self._parts], missing)

    def _joined(self, values: Sequence[Any], missing: float) -> np.ndarray:
        """From an array for each part."""
        example = np.asarray(values[0][0] if len(values) else missing)
        whole = np.full((len(self), *example.shape), missing, example.dtype)
        for part, own in zip(self._parts, values, strict=True):
            whole[part.positions] = own
        return whole

    @functools.cached_property
    def model(self) -> SteinStein:
        """Raises a `ValueError` if the models differ in their parts or in their numbers of knots, or if there is none."""
        models = [part.fit.model for part in self._parts]
        if len({Packing.of(taken(each, 0)) for each in models}) != 1:
            cause = "differ in their parts or their numbers of knots" if models else "are all missing"
            raise Refusal(f"the models {cause}, so they cannot be stacked: take fits[i].fit.model")
        return jax.tree.map(lambda *each: self._joined(each, np.nan), *models)

    @functools.cached_property
    def errors(self) -> np.ndarray:
        """Raises a `ValueError` if the surfaces differ in shape."""
        if len({each.shape for part in self._parts for each in part.errors}) > 1:
            raise Refusal(
                "the surfaces differ in shape, so their errors cannot be stacked: take fits[i].errors"
            )
        return self._joined([part.errors for part in self._parts], np.nan)

    def table(self) -> "pd.DataFrame":
        """A row for each surface, with its status, its errors in decimals, and a column for each parameter.

        A parameter with a value for each knot has an array in each cell.
        """
        import pandas as pd  # It would slow every start.

        reasons = {status.value: status.reason for status in Status}
        table = pd.DataFrame({"status": self.status, "converged": self.converged})
        table["reason"] = table.status.map(reasons)
        table.loc[list(self._known), "reason"] = [outcome.reason for outcome in self._known.values()]
        table["status"] = table.status.map({status.value: status.name.lower() for status in Status})
        table = table.assign(**{name: getattr(self, name) for name in _NUMBERS})
        of_parts = [
            pd.DataFrame(
                {name: _column(values) for name, values in parameters(part.fit.model).items()}, part.positions
            )
            for part in self._parts
        ]
        return (
            table.merge(
                pd.concat(of_parts),
                how="left",
                left_index=True,
                right_index=True,
                suffixes=("", "_parameter"),
            )
            if of_parts
            else table
        ).rename_axis("surface")


def gathered(
    count: int, parts: Sequence[Alike], refused: Mapping[int, Outcome], with_reports: _Reporter
) -> Fits:
    """Its outcomes are made only when they are asked for."""
    (fits := Fits())._hold(count, parts, refused, with_reports)
    return fits


def _column(values: Any) -> Any:
    if isinstance(values, list):
        return list(zip(*values, strict=True))
    return values if values.ndim == 1 else list(values)
