"""The discretised operators of one maturity, in the form that every sign works on."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxstein.base.arrays import einsum
from jaxstein.base.module import Module, static
from jaxstein.model.stein_stein import SteinStein
from jaxstein.operators.dropped_modes import DroppedModes, PerLevel

Nodes = Complex[Array, " nodes"]


class Operators(Module):
    """M = I − bS + cC − 2aν²E (the paper's Φ̃) and g, in an orthonormal basis.

    `matrices` stacks S = K + K*, C = KK* and, on the paper's grid, the excess E of Σ/ν² over C. A nested
    basis has two `levels`: leading blocks whose answers are combined with `level_weights`.
    """

    model: SteinStein
    matrices: Float[Array, "terms n n"]
    curve: Float[Array, " n"]
    level_weights: Float[Array, " levels"]
    dropped: DroppedModes | None
    levels: tuple[int, ...] = static()

    def coefficients(self, u: Nodes, w: Nodes) -> tuple[Nodes, Complex[Array, "terms nodes"]]:
        """a, and the factor of each matrix in M − I."""
        a, b, c = self.model._coefficients(u, w)
        factors = [-b, c, -2 * a * self.model.nu**2]
        return a, jnp.stack(factors[: len(self.matrices)])

    def matrix(self, u: Nodes, w: Nodes) -> Complex[Array, "nodes n n"]:
        """M at each node. It is complex symmetric: transpose it, never conjugate it."""
        return jnp.eye(len(self.curve)) + einsum("kx,kij->xij", self.coefficients(u, w)[1], self.matrices)

    def corrections(self, u: Nodes, w: Nodes) -> tuple[PerLevel, PerLevel]:
        """What each level misses of log det Φ, and of a⟨g, M⁻¹g⟩."""
        if self.dropped is None:
            return (jnp.zeros((len(self.levels), len(u)), u.dtype),) * 2
        return self.dropped(*self.model._coefficients(u, w))

    def extrapolate(self, values: PerLevel) -> Nodes:
        return jnp.sum(self.level_weights[:, None] * values, axis=0)


class Basis(Module):
    """A way to turn the model's operators into matrices."""

    def operators(self, model: SteinStein, maturity: Array) -> Operators:
        raise NotImplementedError

    def _refined(self) -> tuple[Self, float]:
        """A finer basis, and a factor that turns the gap between the two into this one's error."""
        raise NotImplementedError

    @property
    def _size(self) -> int:
        raise NotImplementedError
