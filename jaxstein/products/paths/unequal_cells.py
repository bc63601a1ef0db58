"""A kernel's integrals over the cells of any increasing grid from 0. Each takes a row per cell, even for a convolution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot
from jaxstein.base.rules import gauss, tanh_sinh
from jaxstein.model.kernel import Kernel, squared_rule


def means_at_edges(kernel: Kernel, edges: Array) -> Array:
    """The average of K(tⱼ, s) over s in cell k < j, with a row for each edge."""
    (nodes, weights), widths = tanh_sinh(16), jnp.diff(edges)

    def row(j: Array) -> Array:
        is_before, back = np.arange(len(widths)) < j, widths[:, None] * nodes
        gap = jnp.where(is_before, edges[j] - edges[1:], 1.0)[:, None]
        return jnp.where(is_before, dot(kernel.at_lag(edges[1:, None] - back, gap + back), weights), 0.0)

    return lax.map(jax.checkpoint(row), jnp.arange(len(edges)))


def means_over_cells(kernel: Kernel, edges: Array) -> Array:
    """The average of K(t, s) over t in cell j and s in cell k.

    As the lag grows, the length of s that it covers rises, stays level and falls. Those are three pieces.
    """
    (nodes, weights), (across, across_weights), widths = tanh_sinh(8), gauss(2), jnp.diff(edges)
    shares = np.stack([nodes, np.ones_like(nodes), 1 - nodes])

    def entry(j: Array, k: Array) -> Array:
        short, long = jnp.minimum(widths[j], widths[k]), jnp.maximum(widths[j], widths[k])
        gap = edges[j] - edges[k + 1]
        is_present = jnp.stack([k < j, k < j, k <= j])[:, None]
        starts = jnp.stack([gap, gap + short, jnp.where(k == j, 0.0, gap + long)])[:, None]
        spans = jnp.stack([short, long - short, short])[:, None]
        lag, length = jnp.where(is_present, starts + spans * nodes, short), short * shares
        s = jnp.maximum(edges[k], edges[j] - lag)[..., None] + length[..., None] * across
        values = dot(jnp.broadcast_to(kernel.at_lag(s, lag[..., None]), s.shape), across_weights)
        return jnp.sum(dot(jnp.where(is_present, spans * length * values, 0.0), weights)) / (short * long)

    index = jnp.arange(len(widths))
    return lax.map(jax.checkpoint(lambda j: jax.vmap(entry, (None, 0))(j, index)), index)


def squared_norms(kernel: Kernel, t: Array) -> Array:
    """∫₀ᵗ K(t, s)² ds, elementwise for positive t."""
    nodes, weights = squared_rule(kernel.alpha, 16)
    t = t[..., None]
    return dot(t * kernel.at_lag(t * (1 - nodes), t * nodes) ** 2, weights)


def energies(kernel: Kernel, edges: Array) -> Array:
    """The integral of `squared_norms` over each cell."""
    (nodes, weights), widths = tanh_sinh(8), jnp.diff(edges)
    return widths * dot(
        squared_norms(kernel, edges[:-1, None] + widths[:, None] * np.maximum(nodes, 1e-12)), weights
    )
