"""The result for one surface of a batch."""

import sys
from typing import NamedTuple

import numpy as np

from jaxstein.calibration.fit import Fit, Status


class Outcome(NamedTuple):
    """What became of one surface. `fit` and `errors` are None if the surface was refused.

    `errors` is the model's less the market's volatility, in the surface's shape; zero for padding.
    """

    position: int
    status: Status
    reason: str
    fit: Fit | None
    errors: np.ndarray | None


# Released pickles look for `Outcome` under this name.
sys.modules["jaxstein.calibration.batch"] = sys.modules[__name__]
