"""Integrals of the kernel over the cells of a uniform grid tⱼ = jT/n."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxstein.base.arrays import dot
from jaxstein.base.rules import gauss, tanh_sinh
from jaxstein.model.kernel import ConvolutionKernel, Kernel, squared_rule

Square = Float[Array, "n n"]


def cell_integrals(kernel: Kernel, step: Array, n: int, *, squared: bool = False) -> Square:
    """∫ K(tⱼ, s) ds, or that of K², over cell k < j, for j and k below n."""
    nodes, weights = squared_rule(kernel.alpha, 16) if squared else tanh_sinh(16)

    def integral(cell: Array, distance: Array) -> Array:
        values = _sample(kernel, step, cell[..., None], distance[..., None], nodes)
        return step * dot(values**2 if squared else values, weights)

    return _lower_triangle(kernel, integral, n, first=1)


def cell_averages(kernel: Kernel, step: Array, n: int) -> tuple[Square, Float[Array, " n"]]:
    """The average of K(t, s) over t in cell j and s in cell k, and ∫ over cell j of ∫₀ᵗ K(t, s)² ds."""

    def over_cells(power: int) -> Square:
        lags, weights = squared_rule(kernel.alpha, 8) if power == 2 else tanh_sinh(8)
        # Integrate along the lag, which is singular at one end, outside; and across it, inside.
        across, across_weights = gauss(2)
        position = lags[:, None] * across
        length = (1 - lags)[:, None] * across

        def integral(cell: Array, distance: Array) -> Array:
            cell, distance = cell[:, None, None], distance[:, None, None]
            longer = kernel.at_lag(step * (cell + length), step * (distance + lags[:, None])) ** power
            shorter = kernel.at_lag(step * (cell + 1 - position), step * (abs(distance - 1) + lags[:, None]))
            total = (1 - lags[:, None]) * longer + jnp.where(
                distance > 0, lags[:, None] * shorter**power, 0.0
            )
            return dot(jnp.sum(total * across_weights, axis=-1), weights)

        return _lower_triangle(kernel, integral, n, first=0)

    return over_cells(1), step**2 * jnp.sum(over_cells(2), axis=1)


def _lower_triangle(kernel: Kernel, entry: Callable[[Array, Array], Array], n: int, first: int) -> Square:
    """entry(k, j − k) at (j, k), where j − k ≥ `first`. A convolution needs just one column."""
    index = jnp.arange(n)
    distance = index[:, None] - index
    if isinstance(kernel, ConvolutionKernel):
        matrix = entry(jnp.zeros(n), jnp.maximum(index, first))[jnp.abs(distance)]
    else:
        matrix = lax.map(lambda row: entry(index, jnp.maximum(row, first)), distance)
    return jnp.where(distance >= first, matrix, 0.0)


def covariance(kernel: Kernel, step: Array, n: int) -> Square:
    """∫ K(tⱼ, s) K(tₖ, s) ds, summed cell by cell.

    The closed form for the fractional kernel needs ₂F₁ near 1, where JAX's is wrong.
    """
    nodes, weights = tanh_sinh(16)
    index = jnp.arange(n)
    if isinstance(kernel, ConvolutionKernel):
        values = _sample(kernel, step, jnp.zeros(()), index[1:, None], nodes)

        def along_diagonals(above: Array, cells: Array) -> tuple[Array, Array]:
            return (jnp.pad(above[:-1] + cells, (1, 0)),) * 2

        rows = lax.scan(along_diagonals, jnp.zeros(n), dot(values * weights, values.T))[1]
        total = jnp.pad(rows, ((1, 0), (0, 0)))
    else:
        distance = index[:, None] - index

        def add_node(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            values = jnp.where(
                distance > 0, _sample(kernel, step, index, jnp.maximum(distance, 1), node[0]), 0
            )
            return total + node[1] * dot(values, values.T), None

        total = lax.scan(add_node, jnp.zeros((n, n)), (jnp.asarray(nodes), jnp.asarray(weights)))[0]
    # On the diagonal two singularities meet, which takes the rule for K².
    variances = jnp.sum(cell_integrals(kernel, step, n, squared=True), axis=1)
    return jnp.where(np.eye(n, dtype=bool), variances, step * total)


def _sample(kernel: Kernel, step: Array, cell: Array, distance: Array, node: Array | np.ndarray) -> Array:
    """K(t, s), with s at `node` from the right end of `cell` and t at `distance` cells from its left."""
    return kernel.at_lag(step * (cell + 1 - node), step * (distance - 1 + node))
