"""The paper's Algorithm 2."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.linalg import log_det_and_solve
from jaxstein.base.module import static
from jaxstein.base.ranges import POSITIVE, check_size
from jaxstein.transform.operators import Nodes, Operators, PerLevel
from jaxstein.transform.sign import Sign, combine, exponent_parts, wrap

_PROBES = 8
_SAFETY = 2.0


class Lipschitz(Sign):
    """Count the determinant's rotations on a grid of step π/L, then look up each node.

    The grid follows a path from a real point through all nodes, in order of their imaginary parts. Each
    step is checked against the exact slope. Nodes past a step that fails, or past the grid's end, make the
    pricer raise `ValueError`, or are NaN under a trace.

    Args:
        constant: L, a bound on the slope of the determinant's argument. By default it is twice the largest
            slope at a few probes; for the integrated variance the first probe is the spectral bound.
        max_steps: the longest grid.

    Raises:
        ValueError: for a setting out of range.
    """

    failure: ClassVar[str] = (
        "the Lipschitz grid is too coarse or too short for these nodes: "
        "raise Lipschitz(constant=...) or Lipschitz(max_steps=...), or use Pivots()"
    )

    constant: float | None = static(default=None)
    max_steps: int = static(default=16384)

    def __post_init__(self) -> None:
        check_size("max_steps", self.max_steps, 1)
        if self.constant is not None:
            object.__setattr__(self, "constant", float(POSITIVE.checked("constant", self.constant)))

    def log_transform(self, operators: Operators, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        log_det, form = exponent_parts(operators, u, w)
        log_det = wrap(log_det)
        turns = self._rotation_counts(*lax.stop_gradient((operators, jnp.stack([u, w], axis=1), log_det)))
        return combine(operators, log_det + 2j * np.pi * turns, form)

    def _rotation_counts(self, operators: Operators, nodes: Array, log_det: PerLevel) -> Array:
        # The determinant at conjugate nodes is the conjugate, so half of the domain is enough.
        u_height, w_height = nodes.imag.T
        mirror = jnp.where((u_height < 0) | ((u_height == 0) & (w_height < 0)), -1.0, 1.0)
        nodes = lax.complex(nodes.real, nodes.imag * mirror[:, None])
        order = jnp.lexsort((nodes[:, 1].imag, nodes[:, 0].imag, nodes[:, 1].real, nodes[:, 0].real))
        order = order[jnp.argsort(jnp.abs(nodes[order].imag).sum(axis=1), stable=True)]
        path = jnp.concatenate([nodes[order[:1]].real, nodes[order]])

        # Distance in units of one grid step.
        moves, (upward, sideways) = jnp.diff(path, axis=0), self._constants(operators, path)
        lengths = jnp.sum(jnp.abs(moves.imag) * upward + jnp.abs(moves.real) * sideways, axis=1) / np.pi
        distance = jnp.cumulative_sum(lengths + 1e-3, include_initial=True)
        steps = jnp.minimum(jnp.ceil(jnp.nan_to_num(distance[-1])), self.max_steps).astype(int)
        arguments = self._argument_grid(operators, path, distance, steps)

        def count(turns: Array, jump: Array) -> tuple[Array, Array]:
            return (turns + _crossing(jump),) * 2

        # At a real point the determinant is positive.
        turns = lax.scan(count, jnp.zeros_like(arguments[0]), jnp.diff(arguments, axis=0, prepend=0.0))[1]
        position = distance[1:][jnp.argsort(order)]
        nearest = jnp.round(position).astype(int)
        found = turns[nearest].T + _crossing(log_det.imag * mirror - arguments[nearest].T)
        checked = (position <= steps) & jnp.isfinite(turns[jnp.ceil(position).astype(int), -1])
        return jnp.where(checked, found * mirror, jnp.nan)

    def _constants(self, operators: Operators, path: Array) -> Array:
        """The Lipschitz constants in the imaginary parts of u and w, then in their real parts."""
        if self.constant is not None:
            return jnp.full((2, 2), self.constant)
        probes = path[np.unique(np.linspace(0, len(path) - 1, _PROBES).round().astype(int))]

        def slopes(point: Array) -> Array:
            return jax.vmap(lambda axis: _along(operators, point, axis)[1])(jnp.eye(2, dtype=path.dtype))

        slope = lax.map(slopes, probes)
        # Upward, the argument's slope is the real part. The modulus warns of turns between the probes.
        upward = jnp.maximum(jnp.abs(slope.real), jnp.abs(slope) / 4)
        return _SAFETY * jnp.max(jnp.stack([upward, jnp.abs(slope)]), axis=(1, 3))

    def _argument_grid(self, operators: Operators, path: Array, distance: Array, steps: Array) -> Array:
        """arg det Φ at each grid point and level; NaN from the first step that cannot be trusted."""

        def point(index: Array) -> Array:
            return jax.vmap(jnp.interp, (None, None, 1))(index.astype(float), distance, path)

        def visit(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            arguments, previous, predicted = state
            here = point(index)
            chords = jnp.stack([here - point(index - 1), point(index + 1) - here])
            log_det, (behind, ahead) = jax.vmap(
                lambda chord: _along(operators, here, chord), out_axes=(None, 0)
            )(chords)
            # The slope needs no branch, so the trapezoid rule on it exposes a missed rotation.
            miss = wrap(log_det - previous) - (predicted + behind) / 2
            trusted = (index == 0) | jnp.all(
                (jnp.abs(miss.imag) < np.pi / 2) & (jnp.abs(miss.real) < 2 * np.pi)
            )
            return arguments.at[index].set(jnp.where(trusted, wrap(log_det).imag, jnp.nan)), log_det, ahead

        start = jnp.zeros(len(operators.levels), path.dtype)
        empty = jnp.full((self.max_steps + 1, len(start)), jnp.nan, float)
        return lax.fori_loop(0, steps + 1, visit, (empty, start, start))[0]


def _along(operators: Operators, point: Array, direction: Array) -> tuple[Array, Array]:
    """log det Φ at (u, w), and its derivative tr(M⁻¹dM) in a direction."""

    def parts(point: Array) -> tuple[Array, Array]:
        u, w = point[:1], point[1:]
        return operators.matrix(u, w)[0], operators.corrections(u, w)[0][:, 0]

    (matrix, missed), (d_matrix, d_missed) = jax.jvp(parts, (point,), (direction,))
    values, slopes = [], []
    for n in operators.levels:
        log_det, inverse = log_det_and_solve(matrix[:n, :n], jnp.eye(n, dtype=matrix.dtype))
        values.append(log_det)
        slopes.append(jnp.sum(inverse * d_matrix[:n, :n]))
    return jnp.stack(values) + missed, jnp.stack(slopes) + d_missed


def _crossing(jump: Array) -> Array:
    """The turn that a jump of the principal argument stands for. NaN stays NaN."""
    return -jnp.round(jump / (2 * np.pi))
