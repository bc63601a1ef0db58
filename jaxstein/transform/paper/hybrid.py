"""The paper's Algorithm 1."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.module import static
from jaxstein.base.ranges import check_size
from jaxstein.transform.operators import Nodes, Operators
from jaxstein.transform.paper.principal import Principal
from jaxstein.transform.paper.trace import Trace
from jaxstein.transform.sign import Sign


class _MidpointTrace(Trace):
    """The sum for φ read at each cell's middle. At the same cost its phase holds out further."""

    shock_share: ClassVar[float] = 0.5


class Hybrid(Sign):
    """The principal root, flipped where it points away from the trace formula on `n_coarse` cells.

    Right only while the phase of that proxy is within π/2 of the truth, which it cannot check.

    Args:
        n_coarse: the number of cells of the proxy, at least 2.

    Raises:
        ValueError: for a setting out of range.
    """

    continuous: ClassVar[bool] = False

    n_coarse: int = static(default=40)

    def __post_init__(self) -> None:
        check_size("n_coarse", self.n_coarse, 2)

    def log_transform(self, operators: Operators, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        unsigned = Principal().log_transform(operators, maturity, u, w)
        model, maturity, u, w = lax.stop_gradient((operators.model, maturity, u, w))
        proxy = _MidpointTrace(self.n_coarse).log_transform(model, maturity, u, w)
        # Re(ξ · conj proxy) < 0. The paper compares the two parts' signs, which misfires near an axis.
        return unsigned + 1j * np.pi * (jnp.cos(unsigned.imag - proxy.imag) < 0)
