"""The mean of a payoff over simulated paths, a batch of paths at a time."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, is_traced, lenient
from jaxstein.base.messages import Refusal
from jaxstein.base.module import Module
from jaxstein.base.ranges import check_size
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.paths.grid import Grid
from jaxstein.products.paths.scheme import Scheme, gaussian_scheme
from jaxstein.products.paths.simulation import Level, Paths, checked_arguments, draw_all, draw_paths
from jaxstein.runtime.compat import is_transformed
from jaxstein.runtime.identity import identity_of, keyed_on, users_parts

_BATCH_ELEMENTS = 2**20


class Estimate(Module):
    """A Monte Carlo result.

    Attributes:
        mean: shaped like one path's payoff.
        standard_error: of the mean, in the same shape. It leaves out the bias of the time steps.
    """

    mean: Any
    standard_error: Any


def monte_carlo(
    model: SteinStein,
    payoff: Callable[[Paths], Any],
    maturity: Numeric,
    key: Array | int,
    paths: int = 100_000,
    steps: int = 256,
    forward: Numeric | Callable[[Any], Any] | None = None,
    batch_size: int | None = None,
    spot: Numeric | None = None,
    dates: Numeric | None = None,
) -> Estimate:
    """The undiscounted mean of a payoff, in bounded memory. A path depends on `key` and its number alone.

    Derivatives are taken along each path. They are WRONG, with no warning, for a payoff with a step, such as a
    barrier or a digital, and so is a second derivative of a payoff with a kink, such as any gamma. For those,
    take differences with one `key`, as examples/barrier_greeks.py does.

    Args:
        payoff: from `Paths` to an array, or a pytree of them, with one row per path. A direct call simply calls
            it, so it may be written in NumPy. Under `jit`, `vmap` or `grad` it needs `jax.numpy`.
        model, maturity, key, paths, steps, forward, spot, dates: as for `simulate`.
        batch_size: how many paths are in memory at once; by default about a million steps' worth.

    Returns:
        An `Estimate`, shaped like one row of the payoff.

    Raises:
        ValueError: naming an invalid argument. Under a trace the estimate is NaN instead.

    Example:
        >>> flat = js.rough_stein_stein(x0=0.2, theta=0.0, kappa=0.0, nu=0.0, rho=0.0, hurst=0.5)  # Black's model
        >>> def call(paths):
        ...     return (paths.spot[:, -1] - 100).clip(0)
        >>> estimate = js.monte_carlo(flat, call, maturity=1.0, key=0, paths=20_000, steps=16, forward=100.0)
        >>> print(abs(estimate.mean - 7.966) < 3 * estimate.standard_error)
        True
    """
    arguments, grid = checked_arguments(model, maturity, key, paths, steps, forward, spot, dates)
    batch_size = (
        max(1, _BATCH_ELEMENTS // max(grid.steps, arguments[-1])) if batch_size is None else batch_size
    )
    check_size("batch_size", batch_size, 1)
    if not callable(payoff):
        raise Refusal(f"payoff must be a function of `Paths`, got {payoff!r}")
    batches = _Batches(paths, grid, min(batch_size, paths))
    if is_transformed() or is_traced(arguments):
        with keyed_on(identity_of(users_parts(model))):
            paths_like = jax.eval_shape(lambda: draw_all(*arguments, batches.size, grid))

        def pay() -> Any:
            return payoff(jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), paths_like))

        with keyed_on(identity_of(users_parts(model), pay)):
            return _traced_estimate(*arguments, payoff, batches)
    # Nothing of the payoff is compiled, so it may read whatever it likes.
    drawn = _directly_drawn(*arguments, batches)
    return _estimate(
        jax.tree.map(lambda *parts: np.stack(parts), *(_moments(payoff, *each) for each in drawn)), batches
    )


class _Batches(NamedTuple):
    paths: int
    grid: Grid
    size: int

    @property
    def starts(self) -> np.ndarray:
        return np.arange(0, self.paths, self.size)


_scheme = jax.jit(lenient(gaussian_scheme), static_argnums=2)


@functools.partial(jax.jit, static_argnums=(4, 5))
@lenient
def _batch(
    model: SteinStein, scheme: Scheme, level: Level, key: Array, room: int, batches: _Batches, start: Array
) -> tuple[Paths, Array]:
    """The paths from `start` on, and which of them are wanted."""
    numbers = start + jnp.arange(batches.size)
    return draw_paths(model, scheme, level, key, room, batches.grid, numbers), numbers < batches.paths


def _directly_drawn(
    model: SteinStein, maturity: Array, level: Level, key: Array, room: int, batches: _Batches
) -> Iterator[tuple[Paths, Array]]:
    with keyed_on(identity := identity_of(users_parts(model))):
        scheme = _scheme(model, maturity, batches.grid)
    for start in batches.starts:
        with keyed_on(identity):
            drawn = _batch(model, scheme, level, key, room, batches, start)
        yield drawn


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
@lenient
def _traced_estimate(
    model: SteinStein,
    maturity: Array,
    level: Level,
    key: Array,
    room: int,
    payoff: Callable[[Paths], Any],
    batches: _Batches,
) -> Estimate:
    scheme = gaussian_scheme(model, maturity, batches.grid)

    @jax.checkpoint
    def batch(start: Array) -> Any:
        return _moments(payoff, *_batch(model, scheme, level, key, room, batches, start))

    try:
        return _estimate(lax.map(batch, batches.starts), batches)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise Refusal(
            "under jit, vmap or grad, payoff must use jax.numpy: not NumPy, and no `if` on a path"
        ) from error


@lenient
def _moments(payoff: Callable[[Paths], Any], drawn: Paths, live: Array) -> Any:
    return jax.tree.map(lambda values: _mean_and_scatter(values, live, drawn.weight), payoff(drawn))


@jax.jit
def _mean_and_scatter(values: Array, live: Array, weight: Array | None) -> Array:
    if jnp.shape(values)[:1] != live.shape:
        raise Refusal(f"payoff must return one row per path, got shape {jnp.shape(values)}")
    values = jnp.moveaxis(jnp.asarray(values, float), 0, -1) * (1.0 if weight is None else weight)
    mean = jnp.mean(values, axis=-1, where=live)
    return jnp.stack([mean, jnp.sum((values - mean[..., None]) ** 2, axis=-1, where=live)], axis=-1)


@functools.partial(jax.jit, static_argnums=1)
@lenient
def _estimate(moments: Any, batches: _Batches) -> Estimate:
    paths, counts = batches.paths, np.minimum(batches.paths - batches.starts, batches.size).astype(float)

    def mean(each: Array) -> Array:
        return jnp.average(each[..., 0], axis=0, weights=counts)

    def standard_error(each: Array) -> Array:
        between = jnp.average((each[..., 0] - mean(each)) ** 2, axis=0, weights=counts)
        return jnp.sqrt((jnp.sum(each[..., 1], axis=0) / paths + between) / (paths - 1))

    return Estimate(jax.tree.map(mean, moments), jax.tree.map(standard_error, moments))
