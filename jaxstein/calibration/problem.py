"""Everything that defines one calibration."""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxstein.base.arrays import Numeric, as_array, safe_sqrt
from jaxstein.base.module import Module, static
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE, check_size
from jaxstein.calibration.first_order import keywords, wants_curvature
from jaxstein.calibration.loss import Errors, vol_errors
from jaxstein.calibration.parameters import Bounds, Mask, bound_vectors, free_mask, unpack
from jaxstein.calibration.surface import Surface, check_surface, sanitised
from jaxstein.fourier.determinant import DEFAULT_METHOD
from jaxstein.fourier.method import Method
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.pricing.european import DEFAULT_QUADRATURE, check_settings
from jaxstein.pricing.quadrature import Quadrature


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
    free: Mask = static()
    optimizer: optax.GradientTransformation | None = static()

    def sanitised(self) -> tuple["Problem", Array]:
        start, start_valid = self.start.sanitised()
        surface, surface_valid = sanitised(self.surface)
        roughness, roughness_valid = NON_NEGATIVE.sanitise(self.roughness)
        valid = start_valid & surface_valid & roughness_valid & jnp.all(self.lower <= self.upper)
        return self.replace(start=start, surface=surface, roughness=roughness), valid

    def model(self, point: Array) -> SteinStein:
        return unpack(self.start, self.free, point)

    def residuals(self, point: Array) -> tuple[Array, Errors]:
        """Their sum of squares is the weighted mean squared error plus the roughness penalty."""
        model, weight = self.model(point), self.surface.weight
        errors, summary = vol_errors(model, self.surface, self.method, self.quadrature)
        weighted = errors * safe_sqrt(weight / jnp.maximum(jnp.sum(weight), 1e-30))
        penalty = jnp.where(self.roughness > 0, safe_sqrt(self.roughness) * model.curve.roughness(), 0.0)
        return jnp.concatenate([weighted.ravel(), penalty]), summary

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
        free=free,
        optimizer=options.optimizer,
    )
