"""The determinant formula: log ξ = a⟨g, M⁻¹g⟩ − ½ log det Φ."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import lenient
from jaxstein.base.messages import Refusal
from jaxstein.model.stein_stein import SteinStein
from jaxstein.transform.legendre.basis import Legendre
from jaxstein.transform.method import Method
from jaxstein.transform.operators import Basis, Nodes, Operators
from jaxstein.transform.pivots import Pivots
from jaxstein.transform.sign import Sign

# Between these values of about (κ + ρνu)·T, the error at u ceases to say anything about other nodes.
_EXPLODING, _EXPLODED = 2.0, 3.5


class Determinant(Method):
    """The determinant formula, log ξ = ⟨g, Ψg⟩ − ½ log det Φ.

    Args:
        basis: how the operators become matrices.
        sign: how the branch of the square root is chosen.

    Raises:
        ValueError: if either is not an instance of its interface.
    """

    basis: Basis = Legendre()
    sign: Sign = Pivots()

    def __post_init__(self) -> None:
        if not isinstance(self.basis, Basis):
            raise Refusal(f"basis must be a Basis, such as Legendre(n) or Uniform(n), got {self.basis!r}")
        if not isinstance(self.sign, Sign):
            raise Refusal(f"sign must be an instance such as Pivots() or Lipschitz(), got {self.sign!r}")

    @lenient
    def log_transform(self, model: SteinStein, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        model, maturity = model.steady(maturity)
        operators = self.basis.operators(model.without_jumps(), maturity)
        return model.with_jump_term(
            normalised_log_transform(operators, self.sign, maturity, u, w), maturity, u, w, self.size
        )

    def refined(self) -> tuple[Self, float] | None:
        if (finer := self.basis.refined()) is None:
            return None
        # The finer answer takes the default sign, so that a wrong sign shows as an error too.
        return self.replace(basis=finer[0], sign=Pivots()), finer[1]

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def continuous(self) -> bool:
        return self.sign.continuous

    @property
    def failure(self) -> str | None:
        return self.sign.failure

    @property
    def takes_projected_curve(self) -> bool:
        return isinstance(self.basis, Legendre) and isinstance(self.sign, Pivots)


DEFAULT_METHOD = Determinant()


def finer_method(method: Method) -> tuple[Method, float]:
    """What an error estimate compares with, and the factor that turns the gap into the error."""
    return method.refined() or DEFAULT_METHOD.refined()  # type: ignore[return-value]


def normalised_log_transform(operators: Operators, sign: Sign, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
    """log ξ, made to vanish at u = 0 and u = 1 as it does in the model, and on the grid by itself."""
    if operators.dropped is None:
        return sign.log_transform(operators, maturity, u, w)
    anchors = jnp.arange(2).astype(u.dtype)
    values = sign.log_transform(operators, maturity, jnp.append(u, anchors), jnp.pad(w, (0, 2)))
    at_zero, at_one = values.real[-2:] * _trust_in_anchors(operators)
    return values[:-2] - u * (at_one - at_zero) - at_zero


def _trust_in_anchors(operators: Operators) -> Array:
    """Where κ + ρνu makes X explode, M is all but singular at u = 0 or 1, and its error there is its own."""
    assert operators.scales is not None
    model = operators.remaining
    growth = (
        (model.kappa + model.rho * model.nu * np.arange(2))
        * operators.scales[0]
        * operators.matrices[0, 0, 0]
    )
    x = jnp.clip((_EXPLODED - growth) / (_EXPLODED - _EXPLODING), 0.0, 1.0)
    return x * x * (3 - 2 * x)
