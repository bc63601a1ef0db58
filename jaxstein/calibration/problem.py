"""Everything that defines one calibration."""

import functools
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxstein.base.arrays import as_array, dot, is_traced, namespace
from jaxstein.base.grouping import Rows, row_keys
from jaxstein.base.messages import Refusal
from jaxstein.base.module import Module, static, with_fields
from jaxstein.base.parametrised import leaves
from jaxstein.base.ranges import check_size
from jaxstein.calibration.descent.first_order import keywords, wants_curvature
from jaxstein.calibration.gauss_newton import is_default
from jaxstein.calibration.parameters import (
    Mask,
    bound_vectors,
    bounded_leaves,
    free_mask,
    pack,
    unpack,
    with_fixed_values,
)
from jaxstein.calibration.settings import FitSettings
from jaxstein.calibration.surface import Surface, check_surface
from jaxstein.calibration.targets import stability
from jaxstein.calibration.targets.horizon import Horizon
from jaxstein.calibration.targets.prior import Prior, aligned
from jaxstein.calibration.targets.quote_rows import Facts, Quoted, QuoteRows, RawRows
from jaxstein.calibration.targets.smoothness import Roughness, Unevenness
from jaxstein.calibration.targets.tails import Tails
from jaxstein.calibration.targets.target import MARKET_TARGETS, MarketTarget, Target
from jaxstein.calibration.targets.volatilities import Measure, Volatilities
from jaxstein.engine.pricer import Pricer
from jaxstein.model.curves import Curve
from jaxstein.model.padding import pad_model, real_entries
from jaxstein.model.stein_stein import SteinStein, check_is_model, check_model, refuse_overlay, stepped_parts
from jaxstein.native.products import normal_products

# The default `max_iterations`.
_GAUSS_NEWTON_STEPS, _OTHER_STEPS = 200, 2000
# The transform of one maturity costs as much as this many quotes.
_ROW_COST = 150


class Problem(Module):
    """A point is the vector of free parameters. Those that are padding have equal bounds."""

    start: SteinStein
    lower: Array
    upper: Array
    quotes: Volatilities
    others: tuple[Target, ...]
    horizon: Array
    max_iterations: Array
    tolerance: Array
    free: Mask = static()
    optimizer: optax.GradientTransformation | None = static()

    def on(self, raw: RawRows) -> "Problem":
        rows, facts = raw.prepared()
        return self.with_quotes(rows=rows, facts=facts).with_horizon()

    def with_quotes(self, **changes: Any) -> "Problem":
        return with_fields(self, quotes=with_fields(self.quotes, **changes))

    def with_horizon(self) -> "Problem":
        """Among its targets, once its quotes are known."""
        return with_fields(
            self, others=(*self.others, Horizon.beyond(self.quotes.facts, self.others, self.horizon))
        )

    def sanitised(self) -> tuple["Problem", Array]:
        start, valid = self.start.sanitised()
        for target in (self.quotes, *self.others):
            valid &= target.is_valid()
        return with_fields(self, start=start), valid & jnp.all(self.lower <= self.upper)

    @property
    def weight_evenness(self) -> Array:
        return self.quotes.facts.weight_evenness

    def model(self, point: Array) -> SteinStein:
        return unpack(self.start, self.free, point)

    @property
    def is_real(self) -> Array:
        """Which entries of a point are not padding."""
        return pack(real_entries(self.start), self.free)

    @property
    def quote_count(self) -> Array:
        return self.quotes.equations(self.start)

    @property
    def equations(self) -> Array:
        return sum((target.equations(self.start) for target in self.others), self.quote_count)

    def other_residuals(self, point: Array, pricer: Pricer) -> Array:
        return jnp.concatenate([target.residuals(self.model(point), pricer) for target in self.others])

    def residuals(self, point: Array, pricer: Pricer) -> Array:
        """If no other surface shares the rows."""
        return jnp.append(
            self.quotes.residuals(self.model(point), pricer), self.other_residuals(point, pricer)
        )

    def measure(self, point: Array, pricer: Pricer) -> Measure:
        measure = self.quotes.measure(model := self.model(point), self.free, pricer)
        own = [target.products(model, self.free, pricer) for target in self.others]
        rest = with_fields(
            self, others=[each for each, found in zip(self.others, own, strict=True) if found is None]
        )
        along = functools.partial(jax.jvp, functools.partial(rest.other_residuals, pricer=pricer), (point,))
        residuals, slopes = jax.vmap(along, out_axes=(None, 0))((jnp.eye(len(point)),))
        products = measure.products + normal_products(slopes[None], residuals[None], None)
        return measure._replace(products=sum((found for found in own if found is not None), products))

    def loss(self, point: Array, pricer: Pricer) -> Array:
        return _loss_of_quotes(point, self, pricer) + jnp.sum(self.other_residuals(point, pricer) ** 2) / 2


def _with_gradient(point: Array, problem: Problem, pricer: Pricer) -> tuple[Array, Array]:
    def of_rows(point: Array, rows: QuoteRows) -> Array:
        return jnp.sum(problem.quotes.residuals_and_errors(problem.model(point), rows, pricer)[0] ** 2) / 2

    plus = functools.partial(jax.tree.map, jnp.add)
    return problem.quotes.summed(functools.partial(jax.value_and_grad(of_rows), point), plus)


@jax.custom_jvp
def _loss_of_quotes(point: Array, problem: Problem, pricer: Pricer) -> Array:
    return _with_gradient(point, problem, pricer)[0]


@_loss_of_quotes.defjvp
def _slope_in_the_point(
    primals: tuple[Array, Problem, Pricer], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    """JAX cannot go back through a loop of unknown length, so the loop sums the gradient too."""
    value, gradient = _with_gradient(*primals)
    return value, dot(gradient, tangents[0])


def checked_start(model: SteinStein, settings: FitSettings) -> SteinStein:
    """With the fixed values. It raises on bad settings that are not numbers."""
    check_is_model(model)
    refuse_overlay(model, "calibrate")
    check_model(model := with_fixed_values(model, settings.fixed))
    settings.pricer.check()
    if not isinstance(settings.optimizer, optax.GradientTransformation | None):
        raise Refusal(
            f"optimizer must be an optax optimiser, such as optax.lbfgs(), got {settings.optimizer!r}"
        )
    if not wants_curvature(settings.optimizer):
        keywords(settings.optimizer)
    if settings.max_iterations is not None:
        check_size("max_iterations", settings.max_iterations, 1)
    return model


def with_tails(targets: Sequence[Any], model: SteinStein, fixed: Collection[str]) -> Sequence[Any]:
    """Jumps and spikes that are fitted get the prior on their tails, unless the targets have their own."""
    if not (isinstance(model, SteinStein) and isinstance(targets, list | tuple)) or not model.has_jumps:
        return targets
    is_free = zip(leaves(model), free_mask(model, fixed), strict=True)
    fits_jumps = any(free for leaf, free in is_free if leaf.path.startswith(("jumps.", "spikes.")))
    return (
        [*targets, Tails()]
        if fits_jumps and not any(isinstance(each, Tails) for each in targets)
        else targets
    )


def framed(model: SteinStein, settings: FitSettings, targets: Sequence[Any], is_padded: bool) -> Problem:
    """Check the arguments and gather them, without the quotes or a device. A ready program takes a padded model."""
    model = checked_start(model, settings)
    tails, quoted = split_targets(targets, settings.pricer)
    start, free = model, free_mask(model, settings.fixed)
    vectors = [*bound_vectors(model, free, settings.bounds or {})]
    if settings.prior is not None:
        vectors.append(pack(aligned(settings.prior, model), free))
    if is_padded:
        start, free, vectors = _padded(model, free, vectors)
    lower, upper, *prior = vectors

    others: list[Target] = [Roughness(settings.checked("roughness"))]
    if stepped_parts(model):
        others.append(Unevenness(settings.checked("time_roughness")))
    if model.spikes is not None:
        others.append(stability.Stability(as_array("weight", stability.WEIGHT)))
    if prior:
        others.append(Prior.towards(prior[0], settings.checked("prior_weight"), start, free))
    settings.checked("time_roughness")
    others += [target for each in quoted for target in each.posed(is_padded)]
    usual_limit = _GAUSS_NEWTON_STEPS if wants_curvature(settings.optimizer) else _OTHER_STEPS
    return Problem(
        start=start,
        lower=lower,
        upper=upper,
        quotes=Volatilities(Facts(), settings.checked("robust"), tails is not None),
        others=tuple(others),
        horizon=settings.checked("horizon"),
        max_iterations=as_array("max_iterations", settings.max_iterations or usual_limit),
        tolerance=settings.checked("tolerance"),
        free=free,
        optimizer=None if is_default(settings.optimizer) else settings.optimizer,
    )


def _padded(model: SteinStein, free: Mask, vectors: list[Array]) -> tuple[SteinStein, Mask, list[Array]]:
    # A dict of parameters may hold plain numbers, even whole ones.
    model = jax.tree.map(lambda leaf: np.asarray(leaf, float), model)
    if (padded := pad_model(model)) is model:
        return model, free, vectors
    is_free = {leaf.path: flag for leaf, flag in zip(leaves(model), free, strict=True)}
    mask = tuple(is_free.get(leaf.path, False) for leaf in leaves(padded))
    return padded, mask, [pack(pad_model(unpack(model, free, vector)), mask) for vector in vectors]


def split_targets(targets: Sequence[Any], pricer: Pricer) -> tuple[Tails | None, list[MarketTarget]]:
    if not isinstance(targets, list | tuple) or not all(
        isinstance(each, Tails | MarketTarget) for each in targets
    ):
        kinds = ", ".join(kind.__name__ for kind in MARKET_TARGETS.values())
        raise Refusal(f"targets must be a list of {kinds} and Tails, got {targets!r}")
    if any(isinstance(each, MarketTarget) and each.is_on_vix for each in targets):
        pricer.check_takes_projections()
    if len(tails := [each for each in targets if isinstance(each, Tails)]) > 1:
        raise Refusal("targets may hold only one Tails")
    return next(iter(tails), None), [each for each in targets if isinstance(each, MarketTarget)]


def in_rows(surface: Surface, tails: Tails | None) -> tuple[RawRows, Rows]:
    """Of one surface, which may be traced. The second says where its quotes have gone."""
    check_surface(surface)
    quoted, shape = Quoted(**surface.arrays()), surface.shape
    live = np.flatnonzero(np.broadcast_to(is_traced(quoted.weight) or np.asarray(quoted.weight) > 0, shape))
    keys, xp = np.broadcast_to(row_keys(quoted), shape).ravel()[live], namespace((surface, tails))
    columns = [*(xp.broadcast_to(x, shape).ravel()[live] for x in quoted), np.zeros(len(live))]
    if tails is not None:
        wings = tails.bands()
        # Wings get rows of their own, so that the coarse quadrature need not reach that far for the other quotes.
        keys = np.append(keys, wings[0] + keys.max() + 1)
        columns = [xp.append(x, y) for x, y in zip(columns, wings, strict=True)]
    rows = Rows.cheapest(keys, _ROW_COST)
    maturity, strike, forward, vol, weight, slack = (column[rows.source] for column in columns)
    quoted = Quoted(maturity[:, 0], strike, forward, vol, xp.where(rows.is_filled, weight, 0.0))
    return (
        RawRows(quoted, slack, np.zeros(()) if tails is None else tails.weight),
        Rows(live[np.minimum(rows.source, len(live) - 1)], rows.is_filled & (rows.source < len(live))),
    )


def unused_settings(model: SteinStein, settings: FitSettings) -> list[str]:
    """What was given, but can have no effect on this kind of model."""

    def differs(name: str) -> bool:
        value = getattr(settings, name)
        return not is_traced(value) and value not in (0, getattr(FitSettings, name))

    reasons = {
        "roughness": type(model.curve).roughness is Curve.roughness and "the curve has none",
        "time_roughness": not stepped_parts(model) and "the model has no clock, and no rate that changes",
        "prior_weight": settings.prior is None and "there is no prior",
    }
    found = [f"{name} is not used: {reason}" for name, reason in reasons.items() if reason and differs(name)]
    free = free_mask(model, settings.fixed)
    for name, places in bounded_leaves(model, settings.bounds or {}).items():
        if not any(free[place] for place in places):
            found.append(f"the bounds of {name} are not used: it is not fitted")
    return found
