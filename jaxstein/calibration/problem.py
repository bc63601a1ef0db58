"""Everything that defines one calibration."""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxstein.base.arrays import Numeric, as_array, safe_sqrt
from jaxstein.base.module import Module, static
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE, Range, check_size
from jaxstein.calibration.first_order import keywords, wants_curvature
from jaxstein.calibration.loss import Errors, softened, surface_errors
from jaxstein.calibration.parameters import Bounds, Mask, bound_vectors, free_mask, natural_size, unpack
from jaxstein.calibration.prior import DEFAULT_PRIOR_WEIGHT, Prior, prior_for
from jaxstein.calibration.surface import Surface, check_surface, sanitised
from jaxstein.fourier.determinant import DEFAULT_METHOD
from jaxstein.fourier.method import Method
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.pricing.european import DEFAULT_QUADRATURE, check_settings
from jaxstein.pricing.quadrature import Quadrature

_ROBUST = Range(0.0, 1.0, open=True)


class Options(NamedTuple):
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


class Problem(Module):
    start: SteinStein
    surface: Surface
    lower: Array
    upper: Array
    roughness: Array
    max_iterations: Array  # 0 for the optimiser's default
    tolerance: Array
    method: Method
    quadrature: Quadrature
    robust: Array | None
    prior: Prior | None
    free: Mask = static()
    optimizer: optax.GradientTransformation | None = static()

    def sanitised(self) -> tuple["Problem", Array]:
        start, start_valid = self.start.sanitised()
        surface, surface_valid = sanitised(self.surface)
        roughness, roughness_valid = NON_NEGATIVE.sanitise(self.roughness)
        valid = start_valid & surface_valid & roughness_valid & jnp.all(self.lower <= self.upper)
        if self.robust is not None:
            valid &= _ROBUST.contains(self.robust)
        if self.prior is not None:
            valid &= NON_NEGATIVE.contains(self.prior.weight)
        return self.replace(start=start, surface=surface, roughness=roughness), valid

    def model(self, point: Array) -> SteinStein:
        return unpack(self.start, self.free, point)

    def residuals(self, point: Array) -> tuple[Array, Errors]:
        """Their sum of squares is the weighted mean squared error plus the penalties."""
        weight = self.surface.weight
        errors, summary = surface_errors(self.model(point), self.surface, self.method, self.quadrature)
        if self.robust is not None:
            errors = softened(errors, self.robust)
        weighted = errors * safe_sqrt(weight / jnp.maximum(jnp.sum(weight), 1e-30))
        penalties = [jnp.where(w > 0, safe_sqrt(w) * terms, 0.0) for w, terms in self.penalties(point)]
        return jnp.concatenate([weighted.ravel(), *penalties]), summary

    def penalties(self, point: Array) -> list[tuple[Array, Array]]:
        """Each weight, and the terms whose squares it multiplies."""
        found = [(self.roughness, self.model(point).curve.roughness())]
        if self.prior is not None:
            found.append((self.prior.weight, (point - self.prior.point) / natural_size(self.prior.point)))
        return found

    def loss(self, point: Array) -> Array:
        return jnp.sum(self.residuals(point)[0] ** 2) / 2


def pose(model: SteinStein, surface: Surface, options: Options) -> Problem:
    """Check the arguments and gather them, without touching a device."""
    check_model(model)
    check_settings(options.method, options.quadrature)
    check_surface(surface)
    if not isinstance(options.optimizer, optax.GradientTransformation | None):
        raise ValueError(
            f"optimizer must be an optax optimiser, such as optax.lbfgs(), got {options.optimizer!r}"
        )
    if not wants_curvature(options.optimizer):
        keywords(options.optimizer)
    if options.max_iterations is not None:
        check_size("max_iterations", options.max_iterations, 1)
    free = free_mask(model, options.fixed)
    lower, upper = bound_vectors(model, free, options.bounds or {})
    return Problem(
        start=model,
        surface=surface,
        lower=lower,
        upper=upper,
        roughness=NON_NEGATIVE.checked("roughness", options.roughness),
        max_iterations=as_array("max_iterations", options.max_iterations or 0),
        tolerance=POSITIVE.checked("tolerance", options.tolerance),
        method=options.method,
        quadrature=options.quadrature,
        robust=None
        if options.robust is None
        else _ROBUST.checked("robust, a decimal volatility,", options.robust),
        prior=None if options.prior is None else prior_for(model, free, options.prior, options.prior_weight),
        free=free,
        optimizer=options.optimizer,
    )


def posed_again(problem: Problem, model: SteinStein, surface: Surface, options: Options) -> Problem:
    """`pose` for a checked surface and a model of the same kind, without repeating the work on the options."""
    check_model(model)
    prior = (
        None if options.prior is None else prior_for(model, problem.free, options.prior, options.prior_weight)
    )
    return problem.replace(start=model, surface=surface, prior=prior)
