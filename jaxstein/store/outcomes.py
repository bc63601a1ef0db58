"""Between an `Outcome` and a journal's line. The record holds the fit; its "journal" entry adds what that lacks."""

import base64
from typing import Any

import numpy as np

from jaxstein.base.arrays import precision
from jaxstein.base.messages import Refusal
from jaxstein.calibration.batch.outcome import Outcome
from jaxstein.calibration.fit import Fit, Status
from jaxstein.model.stein_stein import SteinStein
from jaxstein.store.formats import Record
from jaxstein.store.models import plain_parameters, with_plain_parameters


def rest_of_fit(record: Record, outcome: Outcome) -> dict[str, Any]:
    if record["model"] is None or outcome.fit is None or outcome.errors is None:
        return {}
    return {
        "loss": float(outcome.fit.loss),
        "rmse": float(outcome.fit.rmse),  # In basis points it has lost its last bit.
        "at_bound": plain_parameters(outcome.fit.at_bound),
        "errors": base64.b64encode(outcome.errors.astype("<f8").tobytes()).decode(),
    }


def has_fit(record: Record) -> bool:
    return "errors" in record["journal"]


def read_outcome(record: Record, start: SteinStein, shape: tuple[int, ...]) -> Outcome:
    """From a line that `has_fit`, for a surface of this shape and a model of the same kind as `start`."""
    status = Status[record["status"].upper()]
    try:
        fit, errors = _fit_and_errors(record, start, status)
        if errors.size != np.prod(shape):
            raise Refusal("its surface has another shape")
    except Refusal as error:
        raise Refusal(
            f"the journal's fit of surface {record['surface']} is of another kind: {error}"
        ) from None
    return Outcome(record["surface"], status, record["reason"], fit, errors.reshape(shape))


def _fit_and_errors(record: Record, start: SteinStein, status: Status) -> tuple[Fit, np.ndarray]:
    real: Any = precision().dtype.type
    whole: Any = np.dtype(f"int{precision().bits}").type
    errors = _numbers(record["journal"]["errors"])
    fit = Fit(
        model=with_plain_parameters(start, record["model"], real),
        rmse=real(record["journal"]["rmse"]),
        max_error=np.abs(errors).max(),
        loss=real(record["journal"]["loss"]),
        status=whole(status),
        iterations=whole(record["iterations"]),
        unresolved=whole(record["unresolved"]),
        standard_error=with_plain_parameters(start, record["standard_errors"], real),
        at_bound=with_plain_parameters(start, record["journal"]["at_bound"], bool),
    )
    return fit, errors


def _numbers(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f8").astype(precision().dtype)
