"""The uncorrected square root."""

from typing import ClassVar

from jax import Array

from jaxstein.transform.operators import Nodes, Operators
from jaxstein.transform.sign import Sign, combine, exponent_parts, wrap


class Principal(Sign):
    """The principal square root of det Φ. **Its sign is wrong past a crossing**: it shows the problem."""

    continuous: ClassVar[bool] = False

    def log_transform(self, operators: Operators, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        log_det, form = exponent_parts(operators, u, w)
        # The levels differ by little, so they can be put on one branch without knowing which.
        log_det = log_det[-1] + wrap(log_det - log_det[-1])
        total = operators.extrapolate(log_det)
        return combine(operators, log_det + wrap(total) - total, form)
