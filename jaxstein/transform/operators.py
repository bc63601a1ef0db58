"""The discretised operators of one maturity, in the form that every sign works on."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxstein.base.arrays import Numeric, dot, einsum, lenient
from jaxstein.base.module import Module, static, with_fields
from jaxstein.model.stein_stein import SteinStein, example_model
from jaxstein.native.gaussian import Levels, with_factors
from jaxstein.runtime.identity import Hook, hooks
from jaxstein.transform.legendre.dropped_modes import DroppedModes

Nodes = Complex[Array, " nodes"]
PerLevel = Complex[Array, "levels nodes"]


class Operators(Module):
    """M = I − bS + cC − 2aν²E (the paper's Φ̃) and g, in an orthonormal basis of n functions on [0, T].

    A `Basis` returns it, and a `Sign` reads `matrix(u, w)` and `curve` from it.

    Args:
        model: the model that they belong to.
        matrices: (2, n, n): S = K + K* and C = KK*. The paper's grid adds E, the excess of Σ/ν² over C;
            for a later start, E is the curve's covariance over ν².
        curve: (n,), the coordinates of g₀.
        level_weights, dropped, levels, scales: leave these out. `Legendre` extrapolates from the leading blocks
            whose sizes are `levels`, and corrects each for the modes that it drops. Its `matrices` are
            in units of `scales`, and they and `curve` already hold the mean reversion `dropped.moved_kappa`.
    """

    model: SteinStein
    matrices: Float[Array, "terms n n"]
    curve: Float[Array, " n"]
    level_weights: Numeric = None
    dropped: DroppedModes | None = None
    levels: tuple[int, ...] = static(default=())
    scales: Float[Array, " terms"] | None = None

    def __post_init__(self) -> None:
        if not self.levels:
            object.__setattr__(self, "levels", (len(self.curve),))
            object.__setattr__(self, "level_weights", jnp.ones(1))

    @property
    def remaining(self) -> SteinStein:
        """The model with only the κ that is not in the matrices."""
        if self.dropped is None or self.dropped.moved_kappa is None:
            return self.model
        return with_fields(self.model, kappa=self.model.kappa - self.dropped.moved_kappa)

    @lenient
    def coefficients(self, u: Nodes, w: Nodes) -> tuple[Nodes, Complex[Array, "terms nodes"]]:
        """a, and the factor of each matrix in M − I."""
        values = dot(*self.coefficient_table(u, w))
        return values[0], values[3:]

    @lenient
    def coefficient_table(self, u: Nodes, w: Nodes) -> tuple[Array, Array]:
        """a, b, c and those factors, as a real matrix times a complex one."""
        abc, powers = self.remaining.coefficient_table(u, w)
        scales = (1.0, 1.0) if self.scales is None else self.scales
        units = jnp.array([scales[0], scales[1], self.model.nu**2][: len(self.matrices)])
        return with_factors(abc, units), powers

    @lenient
    def matrix(self, u: Nodes, w: Nodes) -> Complex[Array, "nodes n n"]:
        """M at each node. It is complex symmetric: transpose it, never conjugate it."""
        return jnp.eye(len(self.curve)) + einsum("kx,kij->xij", self.coefficients(u, w)[1], self.matrices)

    @lenient
    def corrections(self, u: Nodes, w: Nodes) -> tuple[PerLevel, PerLevel]:
        """What each level misses of log det Φ, and of a⟨g, M⁻¹g⟩."""
        (a, b, c), levels = self.remaining.coefficients(u, w), self.corrected_levels()
        return levels.missed_log_det(b, c), a * levels.lost_energy[:, None]

    def corrected_levels(self) -> Levels:
        weights = jnp.asarray(self.level_weights)
        if self.dropped is None:
            # A Volterra kernel has no trace, but its projection has one, which det M would count.
            return Levels.without_samples(weights, jnp.trace(self.matrices[0]))
        own = self.dropped
        return Levels(weights, own.traces, own.lost_energy, own.real_symbol, own.squared_symbol, own.counts)

    def extrapolate(self, values: Array) -> Any:
        return sum(weight * row for weight, row in zip(self.level_weights, values, strict=True))


class Basis(Module):
    """A way to turn the model's operators into matrices. To add one, subclass this and define `operators`.

    Declare its settings as `static` fields. `refined` and `size` are optional.
    """

    @abc.abstractmethod
    def operators(self, model: SteinStein, maturity: Array) -> Operators:
        """The `Operators` of one valid model on [0, maturity], for one positive maturity."""

    def refined(self) -> "tuple[Basis, float] | None":
        """A finer basis, and a factor that turns the gap between the two into this one's error.

        With None, error estimates compare with `Legendre(32)`.
        """
        return None

    @property
    def size(self) -> int:
        """The order of its matrices, from which memory is budgeted."""
        return 16


@hooks.register
def _hooks(_: Basis) -> dict[str, Hook]:
    return {
        "operators": lambda basis, t: basis.operators(example_model(t[0]), t[0]),
        "refined": lambda basis, _: basis.refined(),
    }
