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
from jaxstein.base.parametrised import leaves
from jaxstein.base.ranges import POSITIVE, check_size
from jaxstein.engine.contracts import contracts
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.paths.contracts import Contract
from jaxstein.products.paths.estimate import Estimate, by_scrambling, mean_of, standard_error_of
from jaxstein.products.paths.grid import Grid
from jaxstein.products.paths.scheme import Scheme, gaussian_scheme
from jaxstein.products.paths.simulation import Level, Paths, checked_arguments, draw_all, draw_paths
from jaxstein.products.paths.smoothness import guarded
from jaxstein.products.paths.valuation import Plan, Terms, value_of
from jaxstein.runtime.compat import is_transformed
from jaxstein.runtime.identity import identity_of, keyed_on, never_stale, users_parts

# The steps in a batch. A contract's stay in a CPU's cache, since no call to Python lies between its batches.
_BATCH_STEPS, _CONTRACTS_STEPS_ON_CPU = 2**20, 2**16


def monte_carlo(
    model: SteinStein,
    payoff: Contract | Callable[[Paths], Any],
    maturity: Numeric,
    key: Array | int,
    paths: int = 100_000,
    steps: int = 256,
    forward: Numeric | Callable[[Any], Any] | None = None,
    batch_size: int | None = None,
    spot: Numeric | None = None,
    dates: Numeric | None = None,
    discount: Callable[[Any], Any] | None = None,
) -> Estimate:
    """The value of a contract, or the mean of a payoff, in bounded memory. A path depends on `key` and its number alone.

    A contract's first and second derivatives are right, and European options serve as its control variates. For a payoff of
    your own, a derivative is refused if it has a step, and a second one if it has a kink. An overlay is held fixed.
    With spikes, a derivative in them, the clock or the maturity is refused.

    Args:
        payoff: a `Barrier`, `Asian`, `Autocallable`, `Cliquet` or `Bermudan`. Or a function from `Paths` to an array, or a
            pytree of them, with one row per path. Under `jit`, `vmap` or `grad` that needs `jax.numpy`.
        model, maturity, key, paths, steps, forward, spot, dates: as for `simulate`.
        batch_size: how many paths are in memory at once; by default up to a million steps' worth.
        discount: a function from times to discount factors, such as `SavedFit.discount`. By default they are 1. A payoff
            of your own is paid at the maturity.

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
    is_contract = isinstance(payoff, Contract)
    if batch_size is None:
        size = _CONTRACTS_STEPS_ON_CPU if is_contract and jax.default_backend() == "cpu" else _BATCH_STEPS
        batch_size = max(1, size // max(grid.steps, arguments[-1]))
    check_size("batch_size", batch_size, 1)
    discounts = _discounts(discount, arguments[1] * grid.shares)
    if isinstance(payoff, Contract):
        if forward is None and spot is None and not payoff.is_in_shares:
            contracts(
                vars(payoff)["strike"], maturity, None
            )  # It refuses a strike that is no share of the forward.
        plan = Plan(
            paths, min(batch_size, paths), grid, arguments[-1], _fixings(payoff, dates, maturity, grid)
        )
        return never_stale(_of_contract)(*arguments[:-1], payoff, discounts, plan)
    if not callable(payoff):
        raise Refusal(f"payoff must be a contract, or a function of `Paths`, got {payoff!r}")
    estimate = _of_payoff(arguments, payoff, _Batches(paths, grid, min(batch_size, paths)))
    return estimate if discount is None else jax.tree.map(lambda x: x * discounts[-1], estimate)


def _discounts(discount: Callable[[Any], Any] | None, times: Array) -> Array:
    if not callable(discount or np.ones_like):
        raise Refusal(
            f"discount must be a function of time, such as lambda t: jnp.exp(-0.04 * t), got {discount!r}"
        )
    found = np.ones(times.shape) if discount is None else discount(times)
    if np.shape(found) != times.shape:
        raise Refusal(f"discount must give a factor for each time, got the shape {np.shape(found)}")
    return POSITIVE.checked("discount", found)


def _fixings(
    contract: Contract, dates: Numeric | None, maturity: Numeric, grid: Grid
) -> tuple[int, ...] | None:
    """The edges that are dates. Paths are also seen today and at the maturity, which need not be any."""
    for leaf in leaves(contract):
        if np.ndim(leaf.value):
            raise Refusal(f"a contract's {leaf.name} must be one number: use jax.vmap for several")
    if dates is None:
        if contract.needs_dates:
            raise Refusal(f"{type(contract).__name__} needs dates")
        return None
    edges = np.abs(np.reshape(dates, (-1, 1)) / maturity - grid.shares).argmin(axis=1)
    if contract.needs_dates and not (edges := edges[edges > 0]).size:
        raise Refusal(f"{type(contract).__name__} needs dates after today")
    return tuple(edges.tolist())


@lenient
def _of_contract(
    model: SteinStein,
    maturity: Array,
    level: Level,
    key: Array,
    contract: Contract,
    discounts: Array,
    plan: Plan,
) -> Estimate:
    terms = Terms(model, contract, maturity, jnp.log(level.along(plan.grid.shares)), jnp.log(discounts))
    return value_of(terms, key, plan)


def _of_payoff(
    arguments: tuple[SteinStein, Array, Level, Array, int],
    payoff: Callable[[Paths], Any],
    batches: "_Batches",
) -> Estimate:
    model, grid = arguments[0], batches.grid
    if is_transformed() or is_traced(arguments):
        with keyed_on(identity_of(users_parts(model))):
            paths_like = jax.eval_shape(lambda: draw_all(*arguments, batches.size, grid))

        def pay() -> Any:
            return payoff(jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), paths_like))

        with keyed_on(identity_of(users_parts(model), pay)):
            return _traced_estimate(*arguments, payoff, batches)
    # Nothing of the payoff is compiled, so it may read whatever it likes.
    drawn = _directly_drawn(*arguments, batches)
    sums = (_sums(lenient(payoff)(paths), numbers, paths.weight, batches.paths) for paths, numbers in drawn)
    return _estimate(functools.reduce(functools.partial(jax.tree.map, np.add), sums), batches.paths)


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
    """The paths from `start` on, and their numbers."""
    numbers = start + jnp.arange(batches.size)
    return draw_paths(model, scheme, level, key, room, batches.grid, numbers), numbers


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
        paths, numbers = _batch(model, scheme, level, key, room, batches, start)
        return _sums(guarded(payoff, paths), numbers, paths.weight, batches.paths)

    try:
        return _estimate(jax.tree.map(lambda x: x.sum(axis=0), lax.map(batch, batches.starts)), batches.paths)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise Refusal(
            "under jit, vmap or grad, payoff must use jax.numpy: not NumPy, and no `if` on a path"
        ) from error


@functools.partial(jax.jit, static_argnums=3)
@lenient
def _sums(paid: Any, numbers: Array, weight: Array | None, paths: int) -> Any:
    def of_leaf(values: Array) -> Array:
        if jnp.shape(values)[:1] != numbers.shape:
            raise Refusal(f"payoff must return one row per path, got shape {jnp.shape(values)}")
        values = jnp.moveaxis(jnp.asarray(values, float), 0, -1)
        return by_scrambling(values if weight is None else values * weight, numbers, paths)

    return jax.tree.map(of_leaf, paid)


@functools.partial(jax.jit, static_argnums=1)
@lenient
def _estimate(sums: Any, paths: int) -> Estimate:
    return Estimate(
        *(jax.tree.map(functools.partial(each, paths=paths), sums) for each in (mean_of, standard_error_of))
    )
