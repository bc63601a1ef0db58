"""The trace formula: log ξ = φ + ⟨g, Ψg⟩, with φ = −∫ tr(Ψₜ Σ̇ₜ) dt."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.arrays import dot, lenient, safe_sqrt
from jaxstein.base.mapping import bounded_map
from jaxstein.base.module import static
from jaxstein.base.ranges import check_size
from jaxstein.model.stein_stein import SteinStein
from jaxstein.transform.method import Method
from jaxstein.transform.operators import Nodes
from jaxstein.transform.paper.cells import cell_integrals
from jaxstein.transform.paper.uniform import GRID_ERROR_FACTOR, grid_curve


class Trace(Method):
    """The paper's Riemann sum for φ on `n` equal cells. It has no square root, and so no sign.

    The paper's Σ̇ₙ,ᵢ holds K(tᵢ, tᵢ), which is infinite for H < ½. Here Σ̇ₙ,ᵢ = −ν²vvᵀ, with v the root
    mean square of K(tⱼ, ·) over cell i. That keeps the variance of X exact, and makes each time step
    a rank-one update of the inverse.

    Args:
        n: the number of cells, at least 2.

    Raises:
        ValueError: for a setting out of range.
    """

    # How much of a cell's own shock Ψ has taken in where the sum reads it: all, at the paper's left end.
    shock_share: ClassVar[float] = 1.0

    n: int = static()

    def __post_init__(self) -> None:
        check_size("n", self.n, 2)

    @lenient
    def log_transform(self, model: SteinStein, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        model, maturity = model.steady(maturity)
        step = maturity / self.n
        k = cell_integrals(model.kernel, step, self.n)
        squares = step * cell_integrals(model.kernel, step, self.n, squared=True)
        shocks = model.nu * jnp.sign(k) * safe_sqrt(squares)
        curve = grid_curve(model, step, self.n)

        def at_node(a: Array, b: Array) -> Array:
            @jax.checkpoint
            def step_back(inverse: Array, cell: tuple[Array, ...]) -> tuple[Array, Array]:
                """M⁻¹ on the times after a cell takes in that cell's shock, then gains the cell's row."""
                shock, column, unit = cell
                image, carried = jnp.sum(inverse * shock, axis=1), jnp.sum(inverse * column, axis=1)
                variance = dot(shock, image)
                gain = 2 * a / (1 - 2 * a * variance)
                row = b * (carried + gain * image * dot(image, column))
                corner = 1 + b * dot(column, row)
                border = jnp.outer(unit, row + corner * unit) + jnp.outer(row, unit)
                return inverse + jnp.outer(gain * image, image) + border, a * variance / (
                    1 - 2 * self.shock_share * a * variance
                )

            cells = (shocks.T, k.T, jnp.eye(self.n))
            inverse, phi = lax.scan(step_back, jnp.zeros((self.n, self.n), a.dtype), cells, reverse=True)
            return jnp.sum(phi) + a * dot(curve, dot(inverse, curve))

        a, b, _ = model.coefficients(u, w)
        # Each inverse is rewritten n times, so few at once, which stay in the cache, are fastest.
        return model.with_jump_term(
            bounded_map(at_node, a, b, bytes_each=2048 * self.n**2), maturity, u, w, self.size
        )

    def refined(self) -> tuple[Self, float]:
        return self.replace(n=2 * self.n), GRID_ERROR_FACTOR

    @property
    def size(self) -> int:
        return self.n
