"""The result for one surface of a batch."""

from typing import NamedTuple

import numpy as np

from jaxstein.calibration.fit import Fit, Status


class Outcome(NamedTuple):
    """What became of one surface of a batch.

    Attributes:
        position: its index in `surfaces`.
        status, reason: how the fit ended, or why the surface was refused.
        fit: None if it was refused.
        errors: the model's less the market's volatility, in the surface's shape, with zero for padding.
            None if it was refused.
    """

    position: int
    status: Status
    reason: str
    fit: Fit | None
    errors: np.ndarray | None
