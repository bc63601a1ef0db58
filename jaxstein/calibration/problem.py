"""Everything that defines one calibration."""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxstein.base.arrays import Numeric, as_array, is_traced, namespace, safe_sqrt
from jaxstein.base.messages import Refusal
from jaxstein.base.module import Module
from jaxstein.base.parametrised import leaves
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE, Range, check_size
from jaxstein.calibration.descent.first_order import keywords, wants_curvature
from jaxstein.calibration.gauss_newton import is_default
from jaxstein.calibration.parameters import (
    Bounds,
    bound_vectors,
    bounded_leaves,
    free_mask,
    pack,
    unpack,
    with_fixed_values,
)
from jaxstein.calibration.search import Search
from jaxstein.calibration.surface import Surface, check_surface, sanitised
from jaxstein.calibration.targets.evenness import DEFAULT_TIME_ROUGHNESS
from jaxstein.calibration.targets.prior import DEFAULT_PRIOR_WEIGHT, prior_for
from jaxstein.calibration.targets.volatilities import Errors, softened, surface_errors
from jaxstein.engine.evaluation import DEFAULT_QUADRATURE, check_settings
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.rows import Pricer
from jaxstein.model.curves import Curve
from jaxstein.model.padding import pad_model
from jaxstein.model.stein_stein import SteinStein, check_is_model, check_model, stepped_parts
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method

_ROBUST = Range(0.0, 1.0, open=True)
# The default `max_iterations`.
_GAUSS_NEWTON_STEPS = 200
_OTHER_STEPS = 2000


class FitSettings(NamedTuple):
    """The keyword arguments of `calibrate`."""

    fixed: Collection[str] = ()
    optimizer: optax.GradientTransformation | None = None
    bounds: Bounds | None = None
    roughness: Numeric = 0.0
    max_iterations: int | None = None
    tolerance: Numeric = 1e-8
    method: Method = DEFAULT_METHOD
    quadrature: Quadrature = DEFAULT_QUADRATURE
    robust: Numeric | None = None
    prior: SteinStein | None = None
    prior_weight: Numeric = DEFAULT_PRIOR_WEIGHT
    time_roughness: Numeric = DEFAULT_TIME_ROUGHNESS


class Problem(Module):
    search: Search
    surface: Surface
    pricer: Pricer
    robust: Array | None

    def sanitised(self) -> tuple["Problem", Array]:
        (search, search_valid), (surface, valid) = self.search.sanitised(), sanitised(self.surface)
        if self.robust is not None:
            valid &= _ROBUST.contains(self.robust)
        return self.replace(search=search, surface=surface), search_valid & valid

    def quote_residuals(self, point: Array) -> tuple[Array, Errors]:
        """Their sum of squares is the weighted mean squared error."""
        weight, errors = (
            self.surface.weight,
            surface_errors(self.search.model(point), self.surface, self.pricer),
        )
        residuals = errors.each if self.robust is None else softened(errors.each, self.robust)
        return (residuals * safe_sqrt(weight / jnp.maximum(jnp.sum(weight), 1e-30))).ravel(), errors

    def residuals(self, point: Array) -> tuple[Array, Errors]:
        """With those of the penalties."""
        residuals, errors = self.quote_residuals(point)
        return jnp.concatenate([residuals, self.search.penalty_residuals(point)]), errors

    def loss(self, point: Array) -> Array:
        return jnp.sum(self.residuals(point)[0] ** 2) / 2


def pose(model: SteinStein, surface: Surface, settings: FitSettings) -> Problem:
    """Check the arguments and gather them, without touching a device."""
    check_is_model(model)
    model = with_fixed_values(model, settings.fixed)
    check_model(model)
    check_settings(settings.method, settings.quadrature)
    check_surface(surface)
    if not isinstance(settings.optimizer, optax.GradientTransformation | None):
        raise Refusal(
            f"optimizer must be an optax optimiser, such as optax.lbfgs(), got {settings.optimizer!r}"
        )
    if not wants_curvature(settings.optimizer):
        keywords(settings.optimizer)
    if settings.max_iterations is not None:
        check_size("max_iterations", settings.max_iterations, 1)
    tolerance = POSITIVE.checked("tolerance", settings.tolerance)
    robust = (
        None if settings.robust is None else _ROBUST.checked("robust, a decimal volatility,", settings.robust)
    )
    free = free_mask(model, settings.fixed)
    lower, upper = bound_vectors(model, free, settings.bounds or {})
    usual_limit = _GAUSS_NEWTON_STEPS if wants_curvature(settings.optimizer) else _OTHER_STEPS
    weight = surface.arrays()["weight"]
    search = Search(
        start=model,
        lower=lower,
        upper=upper,
        roughness=NON_NEGATIVE.checked("roughness", settings.roughness),
        time_roughness=NON_NEGATIVE.checked("time_roughness", settings.time_roughness),
        max_iterations=as_array("max_iterations", settings.max_iterations or usual_limit),
        tolerance=tolerance,
        prior=None
        if settings.prior is None
        else prior_for(model, free, settings.prior, settings.prior_weight),
        weight_evenness=_evenness(namespace(weight).broadcast_to(weight, surface.shape)),
        quotes=namespace(weight).sum(namespace(weight).broadcast_to(weight, surface.shape) > 0, dtype=float),
        free=free,
        optimizer=None if is_default(settings.optimizer) else settings.optimizer,
    )
    return Problem(search, surface, (settings.method, settings.quadrature), robust)


def _evenness(weight: Array) -> Array:
    xp = namespace(weight)
    live = weight > 0
    count, weight = xp.maximum(xp.sum(live, dtype=float), 1.0), xp.where(live, weight, 1.0)
    return xp.exp(xp.sum(xp.log(weight)) / count) * count / xp.sum(weight, where=live, initial=1e-30)


def unused_settings(search: Search, settings: FitSettings) -> list[str]:
    """What was given, but can have no effect on this kind of model."""

    def differs(name: str) -> bool:
        value = getattr(settings, name)
        return not is_traced(value) and value not in (0, FitSettings._field_defaults[name])

    reasons = {
        "roughness": type(search.start.curve).roughness is Curve.roughness and "the curve has none",
        "time_roughness": not stepped_parts(search.start)
        and "the model has no clock, and no rate that changes",
        "prior_weight": settings.prior is None and "there is no prior",
    }
    found = [f"{name} is not used: {reason}" for name, reason in reasons.items() if reason and differs(name)]
    for name, places in bounded_leaves(search.start, settings.bounds or {}).items():
        if not any(search.free[place] for place in places):
            found.append(f"the bounds of {name} are not used: it is not fitted")
    return found


def pad_search(search: Search) -> Search:
    """The same concrete search, of `pad_model` of its start."""
    start = jax.tree.map(lambda leaf: np.asarray(leaf, float), search.start)
    padded = search.replace(start=pad_model(start))
    if padded.start is start:
        return padded
    is_free = {leaf.path: free for leaf, free in zip(leaves(start), search.free, strict=True)}
    padded = padded.replace(free=tuple(is_free.get(leaf.path, False) for leaf in leaves(padded.start)))

    def spread(vector: Array) -> Array:
        return pack(pad_model(unpack(start, search.free, vector)), padded.free)

    prior = search.prior and search.prior._replace(point=spread(search.prior.point))  # type: ignore[arg-type]
    return padded.replace(lower=spread(search.lower), upper=spread(search.upper), prior=prior)
