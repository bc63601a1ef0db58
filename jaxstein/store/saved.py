"""A saved fit, with the market that it was fitted to."""

import dataclasses
import os
from typing import Any

import numpy as np

from jaxstein.base.arrays import Numeric
from jaxstein.base.messages import Refusal, warn
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.model.stein_stein import SteinStein
from jaxstein.store.carry import Carry
from jaxstein.store.formats import Record
from jaxstein.store.models import load_record, model_of


@dataclasses.dataclass(frozen=True, eq=False)
class SavedFit:
    """What `load_fit` returns.

    Attributes:
        model: the fitted model.
        quote_date: as "YYYY-MM-DD", or None.
        record: all that the file holds, such as `record["rmse_bp"]`.
    """

    model: SteinStein
    quote_date: str | None
    record: Record = dataclasses.field(repr=False)

    def forward(self, maturity: Numeric) -> np.ndarray:
        """The fit's forwards: log-linear between its expiries, and at their average rate outside them."""
        carry, maturity = self._carry(), NON_NEGATIVE.checked("maturity", maturity)
        for doubt in carry.doubts_of_forward(maturity) + carry.doubts_of_price(maturity):
            warn(doubt)
        return carry.forward(maturity)

    def discount(self, maturity: Numeric) -> np.ndarray:
        """The fit's discount factors, in the same way. They are 1, with a warning, if its quotes gave none."""
        if (carry := self._carry()).discounts is None:
            warn("the fit has no discount factors, so they are taken as 1")
        return carry.discount(NON_NEGATIVE.checked("maturity", maturity))

    def _carry(self) -> Carry:
        if (carry := Carry.of(self.record)) is None:
            raise Refusal("this file holds a model alone, with no forwards or discount factors")
        return carry


def load_fit(path: str | os.PathLike[str], quote_date: Any = None) -> SavedFit:
    """Read a saved fit: its model, and the forwards and discount factors that go with it.

    Args:
        path, quote_date: as for `load_model`.

    Returns:
        A `SavedFit`. It warns if that fit had not converged.

    Raises:
        ValueError: if the file is damaged, has a later format, or holds no model for that date.
        OSError: if it cannot be read.
    """
    record = load_record(path, quote_date)
    return SavedFit(model_of(record, path), record.get("quote_date"), record)
