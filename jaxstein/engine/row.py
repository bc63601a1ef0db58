"""One maturity's prices or deviations, with their slopes, as a single routine.

Its JAX form is `in_steps`, which serves any model. The native form runs the same steps with nothing of XLA's between them,
for the fractional kernel with any curve, and with jumps of exponential size or none.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxstein.base.arrays import dot, lenient
from jaxstein.base.module import with_fields
from jaxstein.base.packing import Packing, packed
from jaxstein.engine.inversion.bands import Bands, lay_out_bands
from jaxstein.engine.inversion.graded import ALIASING, Graded
from jaxstein.engine.inversion.integrand import EDGE_POINTS
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.inversion.quadrature import Quadrature, Smile
from jaxstein.engine.smile import implied, settled
from jaxstein.model.jumps import Hyperexponential, Kou
from jaxstein.model.kernels import Fractional
from jaxstein.model.stein_stein import SteinStein, rough_stein_stein
from jaxstein.native.fourier_sum import midpoints
from jaxstein.native.interpolation import chebyshev_nodes, to_series
from jaxstein.native.routine import Routine, has_native_form
from jaxstein.native.trials import Trial
from jaxstein.transform.determinant import Determinant
from jaxstein.transform.legendre.basis import FEWEST_TO_MOVE, Legendre, local_curve
from jaxstein.transform.legendre.curve import DampedCurve, ProjectedCurve
from jaxstein.transform.legendre.projection import native_tables
from jaxstein.transform.method import Method

# Larger matrices go to LAPACK.
_MOST_MODES = 64
# The native form takes a block's later half first, and each half outwards from the centre.
_BLOCK_ORDER = np.append(np.arange(16, 32), np.arange(16)[::-1])

# The fields of `Implied`, or those of `Smile` and zeros.
Row = tuple[Array, Array, Array]


def row(
    model: SteinStein,
    method: Method,
    quadrature: Any,
    maturity: Array,
    log_strike: Array,
    inverts: bool,
    is_wanted: Any = True,
) -> Row:
    """For a steady model. A row that is not wanted may be skipped, and its results then mean nothing."""
    if not is_one_call(model, method, quadrature):
        return in_steps(model, method, quadrature, maturity, log_strike, inverts)
    if not (model.has_drift_curve or isinstance(model.curve, ProjectedCurve)):
        model = with_fields(model, curve=local_curve(model, maturity, method.size))
    given = jnp.where(is_wanted, maturity, 0.0), model
    return _row(_Kind(Packing.of_floats(given), method, quadrature, inverts), packed(given), log_strike)


def in_steps(
    model: SteinStein,
    method: Method,
    quadrature: Quadrature,
    maturity: Array,
    log_strike: Array,
    inverts: bool,
) -> Row:
    prices = settled(
        Smile(*quadrature.smile(model, method, maturity, log_strike)), log_strike, model.has_jumps
    )
    return (*implied(prices, log_strike),) if inverts else (*prices, jnp.zeros_like(log_strike))


def is_one_call(model: SteinStein, method: Method, quadrature: Quadrature) -> bool:
    """In JAX alone, one gradient costs less than all of a row's slopes."""
    if not (isinstance(method, Determinant) and method.takes_projected_curve and method.size <= _MOST_MODES):
        return False
    curve, projected = model.curve, DampedCurve if method.size >= FEWEST_TO_MOVE else ProjectedCurve
    return (
        isinstance(model.kernel, Fractional)
        and isinstance(model.jumps, Kou | Hyperexponential | None)
        and model.spikes is None
        and (
            not isinstance(curve, ProjectedCurve)
            or (type(curve), len(curve.coordinates)) == (projected, method.size)
        )
        and type(quadrature) in (Midpoint, Graded)
        and has_native_form()
    )


@dataclasses.dataclass(frozen=True)
class _Kind:
    """All that a row's numbers leave out. Those are the maturity, or zero to skip it, and then the model's leaves."""

    packing: Packing
    method: Method
    quadrature: Midpoint | Graded
    inverts: bool

    @functools.cached_property
    def example(self) -> SteinStein:
        return self.packing.unpack(np.zeros(self.packing.width))[1]

    @functools.cached_property
    def bands(self) -> Bands:
        """For a cutoff of one."""
        one: Any = np.float64(1.0)
        resolution = self.quadrature.resolution(self.method)
        if self.example.jumps is not None and resolution.lower_bands:
            return lay_out_bands(one, resolution, None)
        return Bands.single(one, resolution.points)

    @property
    def settings(self) -> dict[str, Any]:
        n, curve = self.method.size, len(packed(self.example.curve))
        return {"kind": self, "levels": (3 * n // 4, n), "curve": (curve,), "bands": self.bands.sizes}


def _values(numbers: Array, log_strike: Array, kind: _Kind, **_: Any) -> Row:
    maturity, model = kind.packing.unpack(numbers)
    found = in_steps(
        model, kind.method, kind.quadrature, jnp.where(maturity == 0, 1.0, maturity), log_strike, kind.inverts
    )
    return jax.tree.map(lambda x: jnp.where(maturity == 0, 0.0, x), found)


def _along(tangent: Array, slopes: Any, numbers: Array, log_strike: Array, kind: _Kind, **_: Any) -> Array:
    return jax.jvp(lambda x: _values(x, log_strike, kind)[0], (numbers,), (tangent,))[1]


def _slopes(numbers: Array, log_strike: Array, kind: _Kind, **_: Any) -> tuple[Array, ...]:
    along = functools.partial(jax.jvp, lambda x: _values(x, log_strike, kind), (numbers,))
    values, slopes = jax.vmap(along, out_axes=(None, 0))((jnp.eye(len(numbers)) + 0 * numbers,))
    return *values, slopes[0]


def _tables(kind: _Kind, levels: tuple[int, ...], **_: Any) -> tuple[np.ndarray, ...]:
    """In the order of `RowArray` in row_model.h."""
    resolution, bands, is_graded = (
        kind.quadrature.resolution(kind.method),
        kind.bands,
        isinstance(kind.quadrature, Graded),
    )
    places = midpoints(*bands.sizes)
    edges = ALIASING if is_graded else EDGE_POINTS * bands.is_edge * (len(bands.sizes) > 1)
    at_points = np.stack(np.broadcast_arrays(places, bands.window, edges, (-1.0) ** np.floor(places)))
    return (
        *native_tables(levels, levels[-1] >= FEWEST_TO_MOVE),
        *native_tables((2,), False)[:2],
        np.array([is_graded, kind.inverts, resolution.decay, resolution.longest_line, *bands.steps], float),
        np.vstack([chebyshev_nodes(resolution.nodes), to_series(resolution.nodes)]),
        at_points.reshape(4, -1, len(_BLOCK_ORDER))[..., _BLOCK_ORDER].reshape(4, -1),
    )


def _trials() -> list[Trial]:
    """Between them they take every branch. One row's mean reversion is strong, and one row is skipped."""
    drift, kappas = rough_stein_stein(0.15, 0.2, -1.0, 0.4, -0.6, 0.3), np.array([-1.0, -30.0, 0.5, -1.0])
    projected = with_fields(drift, curve=ProjectedCurve([0.2, 0.02, -0.01, 0.005], 6e-4))
    found = []
    for model, n, quadrature, inverts, strikes in (
        (drift.replace(jumps=Kou(0.3, 0.2, 0.1, 0.05)), FEWEST_TO_MOVE, Midpoint(), True, 70),
        (projected, 4, Graded(), False, 5),
    ):
        rows = [
            (time, with_fields(model, kappa=kappa))
            for time, kappa in zip((0.3, 1.0, 2.0, 0.0), kappas, strict=True)
        ]
        kind = _Kind(Packing.of_floats(rows[0]), Determinant(Legendre(n)), quadrature, inverts)
        numbers = np.stack([np.concatenate(jax.tree.leaves(each), axis=None) for each in rows])
        found.append(Trial([numbers, np.linspace(-0.15, 0.1, strikes)[None]], kind.settings))
    return found


def _shapes(numbers: Any, strikes: Any, **_: Any) -> list[Any]:
    return [(strikes, float)] * 3


def _shapes_with_slopes(numbers: Any, strikes: Any, **_: Any) -> list[Any]:
    return [*_shapes(numbers, strikes), (numbers + strikes, float)]


_VALUES = Routine("row", _values, (1, 1), _shapes, _tables, _trials)
_SLOPES = Routine("row_slopes", _slopes, (1, 1), _shapes_with_slopes, _tables, _trials)
# A tangent times the slopes. Its own derivatives come from the JAX form, in just the directions that are asked for.
_ALONG = Routine("row_along", _along, (1, 2, 1, 1), lambda *shapes, **_: [(shapes[-1], float)])
_ALONG.linear("row_back", float, shortcut=lambda tangent, slopes, *_, **__: dot(tangent, slopes))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _row(kind: _Kind, numbers: Array, log_strike: Array) -> Row:
    return tuple(_VALUES(numbers, log_strike, **kind.settings))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known(kind: _Kind, numbers: Array, log_strike: Array, found: tuple[Array, ...]) -> Row:
    """`_row`, where `_SLOPES` has found it already."""
    return found[0], found[1], found[2]


@lenient
def _jvp(kind: _Kind, operands: Any, tangents: Any) -> tuple[Row, Row]:
    (numbers, log_strike, *known), (d_numbers, d_strike, *_) = operands, tangents
    if not isinstance(d_strike, SymbolicZero):
        if isinstance(d_numbers, SymbolicZero):
            return jax.jvp(functools.partial(_values, numbers, kind=kind), (log_strike,), (d_strike,))
        return jax.jvp(functools.partial(_values, kind=kind), (numbers, log_strike), (d_numbers, d_strike))
    [found] = known or [tuple(_SLOPES(*lax.stop_gradient((numbers, log_strike)), **kind.settings))]
    d_value, zeros = _ALONG(d_numbers, found[3], numbers, log_strike, kind=kind), jnp.zeros_like(found[0])
    return _known(kind, numbers, log_strike, found), (d_value, zeros, zeros)


_row.defjvp(_jvp, symbolic_zeros=True)
_known.defjvp(_jvp, symbolic_zeros=True)
