"""A contract's value over many paths, with European options as control variates, and its derivatives.

First derivatives are means of slopes along paths. Second ones are differences of those, on the same paths.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxstein.base.arrays import dot, lenient, precision
from jaxstein.base.linalg import solve
from jaxstein.base.module import with_fields
from jaxstein.base.parametrised import leaves, sanitise_parameters
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.distribution import digital
from jaxstein.products.european import price
from jaxstein.products.paths.contracts import Contract, Drawn, Market
from jaxstein.products.paths.estimate import Estimate, by_scrambling, mean_of, standard_error_of
from jaxstein.products.paths.grid import Grid
from jaxstein.products.paths.numbers import Numbers
from jaxstein.products.paths.scheme import Scheme, gaussian_scheme
from jaxstein.products.paths.steps import MOST_CORRELATION, draw_steps

# The controls expire at up to so many dates. Each needs so many paths, or its coefficient would fit the noise.
_CONTROL_DATES, _PATHS_A_CONTROL = 4, 100
_PILOT_PATHS = 256
# A difference spans this share of `Contract.smooth_within` to each side, or this share of a parameter.
_SPOT_STEP, _PARAMETER_STEP = 0.1, 0.1


class Terms(NamedTuple):
    """All that a value has derivatives in. The curves have a value for each edge."""

    model: SteinStein
    contract: Contract
    maturity: Array
    log_mean: Array
    log_discount: Array


class Plan(NamedTuple):
    paths: int
    batch_size: int
    grid: Grid
    room: int
    fixings: tuple[int, ...] | None

    @property
    def dates(self) -> np.ndarray | None:
        return None if self.fixings is None else np.array(self.fixings)

    @property
    def control_dates(self) -> np.ndarray:
        dates = np.setdiff1d(
            np.union1d(self.grid.dates if self.dates is None else self.dates, self.grid.steps), 0
        )
        return dates[np.unique(np.ceil(np.linspace(0, len(dates), _CONTROL_DATES + 1)[1:]).astype(int)) - 1]


class Controls(NamedTuple):
    strikes: Array  # as shares of the forward, with a row for each date
    puts: Array
    digitals: Array


def value_of(terms: Terms, key: Array, plan: Plan) -> Estimate:
    fixed = lax.stop_gradient(terms)
    strikes, maturity = _control_terms(fixed, plan)
    puts, digitals = (each(fixed.model, strikes, maturity, 1.0, is_call=False) for each in (price, digital))
    return _value(plan, terms, key, Controls(strikes, puts, digitals))


@functools.partial(jax.jit, static_argnums=1)
@lenient
def _control_terms(terms: Terms, plan: Plan) -> tuple[Array, Array]:
    levels = jnp.array(terms.contract.levels(jnp.exp(terms.log_mean[0])), float)
    dates = plan.control_dates[:, None]
    return levels * jnp.exp(-terms.log_mean[dates]), terms.maturity * plan.grid.shares[dates]


def _scheme(terms: Terms, grid: Grid) -> Scheme:
    return gaussian_scheme(terms.model, terms.maturity, grid)


def _market(terms: Terms, scheme: Scheme) -> Market:
    variance = (
        scheme.lengths * (scheme.mean**2 + dot(scheme.response**2, scheme.lengths)) + scheme.lost_variance
    )
    so_far = jnp.pad(jnp.cumsum(variance), (1, 0))
    if (spikes := terms.model.spikes) is not None:
        so_far += spikes.mean_integral(jnp.pad(jnp.cumsum(scheme.lengths), (1, 0)))
    return Market(scheme, terms.log_mean, jnp.exp(terms.log_discount), *lax.stop_gradient((so_far, spikes)))


def _controls(drawn: Drawn, controls: Controls, dates: np.ndarray) -> Array:
    """A row for each, with the mean zero."""
    share = jnp.exp(drawn.log_spot(dates) - drawn.market.log_mean[dates])[..., None]
    gaps = controls.strikes - share
    rows = [share - 1, gaps.clip(0.0) - controls.puts, (gaps > 0) - controls.digitals]
    found = jnp.concatenate([row.reshape(len(share), -1) for row in rows], axis=1).T
    found = jnp.where(jnp.isfinite(found), found, 0.0)
    return (
        found
        if (weight := drawn.steps.weight) is None
        else jnp.concatenate([found * weight, weight[None] - 1])
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
@lenient
def _simulated(
    plan: Plan, wanted: tuple[bool, ...], terms: Terms, key: Array, controls: Controls
) -> tuple[Estimate, list[Array]]:
    """Also the slopes in the `wanted` leaves of the terms."""
    values, structure = jax.tree.flatten(terms)

    def with_values(own: list[Array]) -> Terms:
        given = iter(own)
        return jax.tree.unflatten(
            structure, [next(given) if flag else value for value, flag in zip(values, wanted, strict=True)]
        )

    def draw(terms: Terms, market: Market, key: Array, numbers: Array) -> Drawn:
        return Drawn(
            market,
            draw_steps(terms.model, market.scheme, Numbers(key, numbers), plan.room, plan.grid),
            plan.dates,
        )

    own = [jnp.asarray(value, float) for value, flag in zip(values, wanted, strict=True) if flag]
    # The costly parts of a slope are those in the scheme, which a slope in the spot does without.
    moves_scheme = any(wanted[: len(jax.tree.leaves(terms.model))]) or wanted[-3]
    scheme, pull_back = jax.vjp(lambda own: _scheme(with_values(own), plan.grid), own)
    market = _market(terms, scheme)

    def others(count: int) -> Drawn:
        return draw(terms, market, jax.random.fold_in(key, -1 % 2**31), jnp.arange(count))

    rule = terms.contract.rule(others)
    # It keeps sums of squares small, and a jump rate's slope quiet.
    usual = terms.contract.pays(others(_PILOT_PATHS), rule).mean()

    def of_batch(own: list[Array], moved_scheme: Any, numbers: Array) -> tuple[Array, Array]:
        moved = with_values(own)
        curves: dict[str, Any] = {"log_mean": moved.log_mean, "discount": jnp.exp(moved.log_discount)}
        drawn = draw(moved, market._replace(scheme=moved_scheme or scheme, **curves), key, numbers)
        paid = (moved.contract.pays(drawn, rule) - usual) * (
            1.0 if drawn.steps.weight is None else drawn.steps.weight
        )
        rows = jnp.concatenate([paid[None], _controls(drawn, controls, plan.control_dates)])
        return jnp.sum(paid, where=numbers < plan.paths) / plan.paths, jnp.where(
            numbers < plan.paths, rows, 0.0
        )

    def totals(start: Any) -> Any:
        numbers = start + jnp.arange(plan.batch_size)
        slopes, rows = jax.grad(of_batch, (0, 1), has_aux=True)(
            own, scheme if moves_scheme else None, numbers
        )
        return slopes, by_scrambling(rows, numbers, plan.paths), dot(rows, rows.T)

    starts = np.arange(0, plan.paths, plan.batch_size)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(totals, starts[0]))
    (slopes, in_scheme), sums, products = lax.scan(
        lambda so_far, start: (jax.tree.map(jnp.add, so_far, totals(start)), None), nothing, starts
    )[0]
    if moves_scheme:
        slopes = jax.tree.map(jnp.add, slopes, pull_back(in_scheme)[0])
    sums = _controlled(sums, products, plan.paths)
    spoilt = jnp.where(
        sanitise_parameters(terms.contract)[1] & jnp.isfinite(terms.log_mean + terms.log_discount).all(),
        0.0,
        jnp.nan,
    )
    estimate = Estimate(
        usual + mean_of(sums, plan.paths) + spoilt, standard_error_of(sums, plan.paths) + spoilt
    )
    return estimate, [slope + spoilt for slope in slopes]


def _controlled(sums: Array, products: Array, paths: int) -> Array:
    """The payoff's sums, less its regression on the controls'."""
    if paths < _PATHS_A_CONTROL * len(sums):
        return sums[0]
    means = mean_of(sums, paths)
    covariance = products / paths - jnp.outer(means, means)
    # A control that hardly a path reaches has a mean that the paths cannot match.
    ridge = jnp.diagonal(covariance)[1:] * precision().eps ** 0.4 + 1 / paths / 100 + means[1:] ** 2
    return sums[0] - dot(solve(covariance[1:, 1:] + jnp.diag(ridge), covariance[1:, :1])[:, 0], sums[1:])


def _is_moved(tangents: Terms) -> tuple[bool, ...]:
    """An overlay is held fixed."""
    flags = jax.tree.map(lambda x: not isinstance(x, SymbolicZero), tangents)
    model = with_fields(flags.model, overlay=jax.tree.map(lambda _: False, flags.model.overlay))
    return tuple(jax.tree.leaves(flags._replace(model=model)))


def _those(tree: Any, flags: tuple[bool, ...]) -> list[Any]:
    return [leaf for leaf, flag in zip(jax.tree.leaves(tree), flags, strict=True) if flag]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(plan: Plan, terms: Terms, key: Array, controls: Controls) -> Estimate:
    return _simulated(plan, (False,) * len(jax.tree.leaves(terms)), terms, key, controls)[0]


@functools.partial(_value.defjvp, symbolic_zeros=True)
@lenient
def _first_derivative(
    plan: Plan, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Estimate, Estimate]:
    estimate, slopes = _with_slopes(plan, wanted := _is_moved(tangents[0]), *primals)
    change = sum(
        (jnp.sum(x * y) for x, y in zip(slopes, _those(tangents[0], wanted), strict=True)), jnp.zeros(())
    )
    return estimate, Estimate(change, jnp.zeros(()))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_slopes(plan: Plan, wanted: tuple[bool, ...], terms: Terms, key: Array, controls: Controls) -> Any:
    return _simulated(plan, wanted, terms, key, controls)


@functools.partial(_with_slopes.defjvp, symbolic_zeros=True)
@lenient
def _second_derivative(
    plan: Plan, wanted: tuple[bool, ...], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> Any:
    (terms, *rest), moved = primals, _is_moved(tangents[0])
    found = _with_slopes(plan, wanted, *primals)
    changes = jax.tree.map(jnp.zeros_like, found[1])
    values, structure = jax.tree.flatten(terms)
    for place, (ends, coordinates) in _differences(lax.stop_gradient(terms), plan, moved).items():

        def slopes_at(shift: Array, place: int = place) -> list[Array]:
            shifted = jax.tree.unflatten(
                structure, [value + shift if own == place else value for own, value in enumerate(values)]
            )
            return _with_slopes(plan, wanted, shifted, *rest)[1]

        weights = coordinates(jax.tree.leaves(tangents[0])[place])
        columns = lax.map(slopes_at, ends.reshape(-1, *ends.shape[2:]))
        changes = [
            change + jnp.tensordot(weights, x[len(weights) :] - x[: len(weights)], 1)
            for change, x in zip(changes, columns, strict=True)
        ]
    return found, (_first_derivative(plan, primals, tangents)[1], changes)


def _differences(
    terms: Terms, plan: Plan, moved: tuple[bool, ...]
) -> dict[int, tuple[Array, Callable[[Array], Array]]]:
    """For each moved leaf: shifts down and up in some directions, and how many of each one's span make up a tangent.

    A curve moves in its level and its slope alone.
    """
    reach = _SPOT_STEP * terms.contract.smooth_within(
        _market(terms, _scheme(terms, plan.grid)), plan.dates
    ).clip(1e-3)
    unit = 1.0 if terms.contract.is_in_shares else jnp.exp(terms.log_mean[0])

    def of_numbers(
        value: Array, step: Array, low: float, high: float
    ) -> tuple[Array, Callable[[Array], Array]]:
        below, above = (
            jnp.ravel(x) for x in (jnp.clip(value - step, low, high), jnp.clip(value + step, low, high))
        )
        ends = jnp.stack([jnp.diag(x - jnp.ravel(value)) for x in (below, above)])
        return ends.reshape(2, -1, *jnp.shape(value)), lambda tangent: jnp.ravel(tangent) / (above - below)

    def of_curve(*rows: np.ndarray) -> tuple[Array, Callable[[Array], Array]]:
        directions = np.array(rows, float)
        inverse = np.linalg.pinv(directions.T)
        return reach * jnp.array(
            [-directions, directions], float
        ), lambda tangent: dot(inverse, tangent) / (2 * reach)

    found = []
    for leaf in leaves(terms.model):
        size = (
            _PARAMETER_STEP * jnp.maximum(jnp.abs(leaf.value), 0.1)
            if leaf.spec.fitted
            else 1e-4 * jnp.abs(leaf.value)
        )
        low, high = (
            (-MOST_CORRELATION, MOST_CORRELATION)
            if leaf.path == "rho"
            else (leaf.spec.valid.low + 1e-6, leaf.spec.valid.high - 1e-6)
        )
        found.append(functools.partial(of_numbers, leaf.value, size, low, high))
    for leaf in leaves(terms.contract):
        found.append(
            functools.partial(
                of_numbers, leaf.value, reach * unit, leaf.spec.valid.low + 1e-9, leaf.spec.valid.high
            )
        )
    found.append(functools.partial(of_numbers, terms.maturity, _PARAMETER_STEP * terms.maturity, 0.0, np.inf))
    shares = plan.grid.shares
    today = [shares == 0] * terms.contract.is_in_shares
    found += [
        functools.partial(of_curve, np.ones_like(shares), shares, *today),
        functools.partial(of_curve, shares),
    ]
    return {place: each() for place, each in enumerate(found) if moved[place]}
