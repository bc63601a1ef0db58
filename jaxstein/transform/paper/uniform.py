"""The paper's discretisation (its section 3.1)."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import dot, lenient
from jaxstein.base.module import static
from jaxstein.base.ranges import check_size
from jaxstein.model.stein_stein import SteinStein
from jaxstein.transform.operators import Basis, Operators
from jaxstein.transform.paper.cells import cell_integrals, covariance

# The order is as low as ½, so doubling n may remove only 29% of the error.
GRID_ERROR_FACTOR = 3.0


class Uniform(Basis):
    """The paper's grid: values at the left ends of equal cells. The error falls at an order between α and 1.

    Args:
        n: the number of cells, at least 2.

    Raises:
        ValueError: for a setting out of range.
    """

    n: int = static()

    def __post_init__(self) -> None:
        check_size("n", self.n, 2)

    @lenient
    def operators(self, model: SteinStein, maturity: Array) -> Operators:
        model, maturity = model.steady(maturity)
        step = maturity / self.n
        k = cell_integrals(model.kernel, step, self.n)
        square = dot(k, k.T)
        matrices = jnp.stack([k + k.T, square, step * covariance(model.kernel, step, self.n) - square])
        return Operators(model, matrices, grid_curve(model, step, self.n))

    def refined(self) -> tuple[Self, float]:
        return self.replace(n=2 * self.n), GRID_ERROR_FACTOR

    @property
    def size(self) -> int:
        return self.n


def grid_curve(model: SteinStein, step: Array, n: int) -> Array:
    """√(T/n)·gₙ, at the left ends t₀ … tₙ₋₁."""
    # The first time is a constant, so that a curve like √t has a derivative in the maturity.
    return jnp.sqrt(step) * model.input_curve(jnp.pad(step * jnp.arange(1, n), (1, 0)))
