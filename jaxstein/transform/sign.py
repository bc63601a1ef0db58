"""The interface of a sign, and the determinant known only up to its branch."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot
from jaxstein.base.linalg import log_det_and_solve
from jaxstein.base.mapping import bounded_map
from jaxstein.base.module import Module
from jaxstein.model.stein_stein import example_model
from jaxstein.runtime.identity import Hook, hooks
from jaxstein.transform.operators import Nodes, Operators, PerLevel

# From M and g to log det M and ⟨g, M⁻¹g⟩.
Factorisation = Callable[[Array, Array], tuple[Array, Array]]


class Sign(Module):
    """A way to choose the branch of √det Φ. To add one, subclass this and define `log_transform`.

    Attributes:
        continuous: set it to False if the logarithm is known only up to 2πi.
        failure: the message to raise for a NaN from valid input, if that has a known cause.
    """

    continuous: ClassVar[bool] = True
    failure: ClassVar[str | None] = None

    @abc.abstractmethod
    def log_transform(self, operators: Operators, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        """log ξ at two complex vectors of one length. `assemble` does all but the choice of branch."""

    @staticmethod
    def assemble(operators: Operators, u: Nodes, w: Nodes, factorise: Factorisation) -> Nodes:
        """log ξ, given `factorise(M, g)`: the continuous log det M and gᵀM⁻¹g for one complex matrix."""
        return combine(operators, *exponent_parts(operators, u, w, factorise))


def wrap(logarithm: Array) -> Array:
    """The principal branch: the imaginary part moved into [−π, π]."""
    return logarithm - 2j * np.pi * jnp.round(logarithm.imag / (2 * np.pi))


def combine(operators: Operators, log_det: PerLevel, form: PerLevel) -> Nodes:
    """log ξ from each level's log det Φ and ⟨g, Ψg⟩."""
    levels = form - log_det / 2
    return without_upturn(operators.extrapolate(levels), levels[-1].real)


def without_upturn(extrapolated: Nodes, finest: Array) -> Nodes:
    """Far in the tail, extrapolation can turn Re log ξ upward. There the finest level's modulus stands."""
    upturn = (finest < -10) & (extrapolated.real > finest / 2)
    return lax.complex(jnp.where(upturn, lax.stop_gradient(finest), extrapolated.real), extrapolated.imag)


def pivoted_lu(matrix: Array, curve: Array) -> tuple[Array, Array]:
    log_det, solution = log_det_and_solve(matrix, curve)
    return log_det, dot(curve, solution)


def exponent_parts(
    operators: Operators, u: Nodes, w: Nodes, factorise: Factorisation = pivoted_lu
) -> tuple[PerLevel, PerLevel]:
    """log det Φ, on the branch that `factorise` gives, and ⟨g, Ψg⟩."""

    def at_node(u: Array, w: Array) -> tuple[Array, Array]:
        matrix = operators.matrix(u[None], w[None])[0]
        curve = operators.curve.astype(matrix.dtype)
        log_dets, forms = zip(*(factorise(matrix[:n, :n], curve[:n]) for n in operators.levels), strict=True)
        return jnp.stack(log_dets), jnp.stack(forms)

    log_det, form = bounded_map(at_node, u, w, bytes_each=64 * len(operators.curve) ** 2)
    missed_log_det, missed_form = operators.corrections(u, w)
    return log_det.T + missed_log_det, operators.coefficients(u, w)[0] * form.T + missed_form


@hooks.register
def _hooks(_: Sign) -> dict[str, Hook]:
    def log_transform(sign: Sign, t: Array) -> Nodes:
        operators = Operators(example_model(t[0]), jnp.array([jnp.diag(t)] * 2), t)
        return sign.log_transform(operators, t[0], t * 1j, t * 1j)

    return {"log_transform": log_transform, "continuous": lambda sign, _: sign.continuous}
