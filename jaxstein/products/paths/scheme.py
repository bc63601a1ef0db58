"""The Gaussian law of X on a grid of dates, which all simulated paths share. Integrals are in business time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot, safe_sqrt
from jaxstein.base.linalg import solve
from jaxstein.base.ranges import POSITIVE
from jaxstein.base.rules import gauss
from jaxstein.model.kernel import ConvolutionKernel, Kernel
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.paths import unequal_cells
from jaxstein.products.paths.grid import Grid
from jaxstein.transform.paper.cells import cell_averages, cell_integrals

# The frequencies on either side that a step's average folds onto one of the grid's. Their weights fall as 1/m².
_ALIASES = 24
# The logarithm of the highest frequency over the grid's, past which a kernel is its power law.
_REACH = 20.0
# The symbol of a kernel of two times is read at so many dates, and interpolated.
_SOURCES = 16


class Scheme(NamedTuple):
    times: Array  # the dates
    lengths: Array  # of the steps, in business time
    mean: Array  # of X's average over each step
    response: Array  # of that average to each ΔW
    lost_variance: Array  # E∫(X − its average)² dt over each step
    curve: Array  # g₀ at the times
    to_points: Array  # from shocks to X at the times
    point_deviation: Array  # of X at the times, given every ΔW


class _Cells(NamedTuple):
    """Of K(t, s)."""

    averages: Array  # over t in one step and s in another
    at_points: Array  # its averages over s in a step, for t at each time
    energy: Array  # ∫₀ᵗ K² ds, integrated over each step
    squared_norms: Array  # the same at each step's end


def _equal_cells(kernel: Kernel, edges: Array) -> _Cells:
    step, steps = edges[1], len(edges) - 1
    averages, energy = cell_averages(kernel, step, steps)
    squares = jnp.sum(cell_integrals(kernel, step, steps + 1, squared=True), axis=1)[1:]
    return _Cells(averages, cell_integrals(kernel, step, steps + 1)[:, :-1] / step, energy, squares)


def _unequal_cells(kernel: Kernel, edges: Array) -> _Cells:
    return _Cells(
        unequal_cells.means_over_cells(kernel, edges),
        unequal_cells.means_at_edges(kernel, edges),
        unequal_cells.energies(kernel, edges),
        unequal_cells.squared_norms(kernel, edges[1:]),
    )


def gaussian_scheme(model: SteinStein, maturity: Array, grid: Grid) -> Scheme:
    valid, model = model.sanitised()[1] & POSITIVE.contains(maturity), model.beneath_overlay()
    times, steps = jnp.where(valid, maturity, jnp.nan) * jnp.asarray(grid.shares, float), grid.steps
    edges, are_equal = model.business_time(times), model.clock is None and grid.unequal is None
    step = jnp.full(steps, edges[1]) if are_equal else jnp.diff(edges)
    nodes, weights = gauss(4)
    curve = model.input_curve(edges[:-1, None] + step[:, None] * nodes)
    average_curve = dot(curve, weights)
    averages, to_points, energy, squared_norms = (_equal_cells if are_equal else _unequal_cells)(
        model.kernel, edges
    )
    resolvent = jnp.eye(steps) - model.kappa * averages * step
    solved = solve(resolvent, jnp.column_stack([average_curve, averages]))
    mean, response = solved[:, 0], solved[:, 1:]
    kept_noise, kept_curve, kept_since_start = _kept_by_reversion(model, edges, are_equal)

    # Inside a step the mean follows the curve, less the pull of κ.
    pull = model.kappa * jnp.diff(dot(to_points, step * mean))
    wander = curve - average_curve[:, None] + jnp.outer(pull, nodes - 0.5)
    lost_mean = step * dot(wander**2, weights) * kept_curve
    lost_noise = jnp.maximum(energy - step * dot(averages**2, step), 0.0) * kept_noise

    # X's variance at a time follows that of the steps beside it. Without κ the gap between the two is known.
    gap = squared_norms - _at_ends(energy / step)
    variance = _at_ends(dot(response**2, step) + lost_noise / step) + gap * kept_since_start
    explained = dot((to_points + model.kappa * dot(to_points * step, response))[1:] ** 2, step)
    return Scheme(
        times=times,
        lengths=step,
        mean=mean,
        response=model.nu * response,
        lost_variance=model.nu**2 * lost_noise + lost_mean,
        curve=model.input_curve(edges),
        to_points=to_points,
        point_deviation=model.nu * jnp.pad(safe_sqrt(variance - explained), (1, 0)),
    )


def _at_ends(values: Array) -> Array:
    """From a value for each step, one for its end."""
    return (values + jnp.append(values[1:], values[-1])) / 2


def _kept_by_reversion(model: SteinStein, times: Array, are_equal: bool) -> tuple[Array, Array, Array]:
    """For each step, the factors by which κ scales three variances that the grid does not see.

    They are of the noise inside the step, of the mean inside it, and of what moves as slowly as time since
    the start. All come from the kernel's symbol k̂, which κ turns into k̂/(1 − κk̂).
    """
    kernel, source, step = model.kernel, times[:-1, None], jnp.diff(times)[:, None]
    if are_equal:
        count = 1 if isinstance(kernel, ConvolutionKernel) else _SOURCES
        source, step = times[-1] * np.linspace(0, 1, count, endpoint=False)[:, None], step[:1]

    def symbol(radians: np.ndarray) -> Array:
        """At so many radians a step, with a row per source."""
        values = kernel.fourier_symbol(source, radians.reshape(1, -1) / step) / step
        return values.reshape(-1, *radians.shape)

    nodes, slow_weights = gauss(12)
    aliases = np.pi * (nodes[:, None] + 2 * np.arange(-_ALIASES, _ALIASES + 1))
    symbols = symbol(np.abs(aliases))
    symbols = jnp.where(aliases[None] > 0, symbols, symbols.conj())
    slow, averaged = symbols[..., _ALIASES], jnp.sum(symbols * np.sinc(aliases / (2 * np.pi)) ** 2, axis=-1)
    nodes, weights = gauss(40)
    radians = np.pi * np.exp(_REACH * np.append(nodes, 1.0))
    fast = symbol(radians)
    fast_weights = radians / np.pi * jnp.append(_REACH * weights, 1 / (2 * kernel.alpha - 1))

    def lost(kappa: Array | float) -> Array:
        def power(values: Array) -> Array:
            return _squared(values) / _squared(1 - kappa * step * values)

        return dot(power(slow) - power(averaged), slow_weights) + dot(power(fast), fast_weights)

    without = lost(0.0)
    noise = jnp.maximum(lost(model.kappa), 0.0) / jnp.where(without > 0, without, 1.0)
    reversion = jnp.minimum(model.kappa, 0.0)
    curve = 1 / _squared(1 - reversion * step * symbol(np.array([np.sqrt(12.0)])))[:, 0]
    since_start = 1 / _squared(1 - reversion * kernel.fourier_symbol(times[:-1], 1 / times[1:]))
    # The symbol reads a kernel beyond the maturity, where a user's own may not be defined.
    noise, curve, since_start = (jnp.where(jnp.isfinite(x), x, 1.0) for x in (noise, curve, since_start))
    noise = jnp.where(without > 0, noise, 1.0)
    if len(source) > 1:
        noise, curve = (jnp.interp(times[:-1], source[:, 0], x) for x in (noise, curve))
    return noise, curve, since_start


def _squared(z: Array) -> Array:
    return z.real**2 + z.imag**2
