"""All that `Legendre` needs of a kernel at one maturity. For the fractional kernel there is a native form."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxstein.base.arrays import dot, lenient
from jaxstein.base.module import unchecked
from jaxstein.model.kernel import Kernel
from jaxstein.model.kernels import Fractional
from jaxstein.native.gaussian import leading_modes
from jaxstein.native.routine import Routine
from jaxstein.transform.legendre import resolvent
from jaxstein.transform.legendre.collocation import damped_kernel
from jaxstein.transform.legendre.dropped_modes import missed_traces, sampled_symbols, sampling
from jaxstein.transform.legendre.galerkin import fractional, fractional_series, galerkin


class Projection(NamedTuple):
    """The native form knows the order of the fields. Only the fractional kernel has the last two."""

    scales: Float[Array, " 2"]  # of the matrices
    kappa: Float[Array, ""]  # the mean reversion that is inside the kernel
    weights: Float[Array, " levels"]
    corner: Float[Array, "2 2"]  # of K, in the first of the scales
    matrices: Float[Array, "2 n n"]  # S and C
    traces: Float[Array, "3 levels"]  # this and the next three as in `DroppedModes`
    real_symbol: Float[Array, "samples levels"]
    squared_symbol: Float[Array, "samples levels"]
    counts: Float[Array, "samples levels"]
    step: Any = None  # the coordinates of the kernel's integral
    lost_step: Any = None  # what each level misses of that integral's squared norm

    @property
    def symbols(self) -> tuple[Array, Array, Array]:
        return self.real_symbol, self.squared_symbol, self.counts


def project_kernel(
    kernel: Kernel, maturity: Array, levels: tuple[int, ...], modes: int, reversion: Array | None = None
) -> Projection:
    """A convolution kernel takes in as much of `reversion` as its strength calls for.

    Other kernels are cut from a projection on `modes`, so that callers with different levels share the work.
    """
    if isinstance(kernel, Fractional):
        given = jnp.array([kernel.hurst, 0.0 if reversion is None else reversion, maturity])
        return _project_fractional(levels, reversion is not None, given)
    whole, n = galerkin(kernel, maturity, modes), levels[-1]
    cut = whole._replace(k=whole.k[:n, :n], c=whole.c[:n, :n])
    moved = None if reversion is None else resolvent.moved(kernel, maturity, reversion)
    kappa = jnp.zeros(()) if moved is None else moved[0]
    if moved is not None:
        cut = damped_kernel(cut, kernel, maturity, kappa)
    traces = _in_years(missed_traces(cut, levels), cut.scales)
    symbols = sampled_symbols(kernel, maturity, levels, moved and (kappa, jnp.ones(())))
    weights = _weights(kernel, levels)
    return Projection(cut.scales, kappa, weights, cut.k[:2, :2], cut.matrices, traces, *symbols)


def _weights(kernel: Kernel, levels: tuple[int, ...]) -> Array:
    """One Richardson step: the error falls as n^(−3α)."""
    if len(levels) == 1:
        return jnp.ones(1)
    gain = 1 / jnp.expm1(3 * kernel.alpha * np.log(levels[1] / levels[0]))
    return jnp.stack([-gain, 1 + gain])


def _in_years(traces: Array, scales: Array) -> Array:
    return traces * jnp.stack([scales[0], scales[1], scales[1]])[:, None]


def _in_jax(given: Array, levels: tuple[int, ...], damped: bool) -> Projection:
    hurst, reversion, maturity = given
    kernel = unchecked(Fractional, hurst=hurst)
    plain = fractional(kernel.alpha, maturity, levels[-1])
    if damped:
        moved = resolvent.moved(kernel, maturity, reversion)
        kappa, symbols = moved[0], sampled_symbols(kernel, maturity, levels, moved)
        response = resolvent.damped_response(
            levels, kernel.alpha, kappa * jnp.exp(kernel.alpha * jnp.log(maturity))
        )
    else:
        kappa, symbols = 0 * reversion, sampled_symbols(kernel, maturity, levels)
        response = resolvent.plain_response(plain, kernel.alpha, levels)
    # Leaving the mean out of both sides keeps the difference accurate in float32.
    lost = response.step_variance - dot(leading_modes(levels)[:, 1:], response.step[1:] ** 2)
    unit = plain.scale * jnp.sqrt(maturity)
    return Projection(
        plain.scales,
        kappa,
        _weights(kernel, levels),
        response.corner,
        response.matrices,
        _in_years(response.traces, plain.scales),
        *symbols,
        response.step * unit,
        lost * unit**2,
    )


def _slopes_in_jax(given: Array, **settings: Any) -> tuple[Array, ...]:
    """Also a row of all fields' slopes for each of the three given numbers."""
    along = functools.partial(jax.jvp, functools.partial(_in_jax, **settings), (given,))
    values, slopes = jax.vmap(along, out_axes=(None, 0))((jnp.eye(3) + 0 * given,))
    return *values, jnp.concatenate([slope.reshape(3, -1) for slope in slopes], axis=1)


def _shapes(given: Any, levels: tuple[int, ...], damped: bool) -> list[Any]:
    n, count, samples = levels[-1], len(levels), len(sampling(levels, 1, damped)[0])
    shapes = (2,), (), (count,), (2, 2), (2, n, n), (3, count), *[(samples, count)] * 3, (n,), (count,)
    return [(shape, float) for shape in shapes]


def _slope_shapes(given: Any, **settings: Any) -> list[Any]:
    values = _shapes(given, **settings)
    return [*values, ((3, sum(math.prod(shape) for shape, _ in values)), float)]


def native_tables(levels: tuple[int, ...], damped: bool) -> tuple[np.ndarray, ...]:
    n, (_, frequency, *counts) = levels[-1], sampling(levels, 1, damped)
    unused = np.zeros((2, 0)), np.zeros((0, 2 * n)), np.zeros((0, n, n)), np.zeros((3, 0), complex)
    return (
        fractional_series(n),
        np.stack([np.log(frequency), *counts]),
        *(resolvent.native_tables(n) if damped else unused),
    )


_VALUES = Routine("fractional", _in_jax, (1,), _shapes, native_tables)
_SLOPES = Routine("fractional_slopes", _slopes_in_jax, (1,), _slope_shapes, native_tables)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _project_fractional(levels: tuple[int, ...], damped: bool, given: Array) -> Projection:
    """From H, the mean reversion and the maturity."""
    return Projection(*_VALUES(given, levels=levels, damped=damped))


@_project_fractional.defjvp
@lenient
def _project_fractional_jvp(levels: tuple[int, ...], damped: bool, primals: Any, tangents: Any) -> Any:
    *values, slopes = _SLOPES(*primals, levels=levels, damped=damped)
    parts = jnp.split(dot(tangents[0], slopes), np.cumsum([value.size for value in values[:-1]]))
    return Projection(*values), Projection(*(x.reshape(y.shape) for x, y in zip(parts, values, strict=True)))
