"""A row is one maturity of one model. This gives each row its few local numbers, and is all that knows of knots."""

import numpy as np
from jax import Array

from jaxstein.base.module import unchecked, with_fields
from jaxstein.engine.inversion.graded import Graded
from jaxstein.engine.inversion.midpoint import Midpoint
from jaxstein.engine.inversion.quadrature import GaussLaguerre, Quadrature
from jaxstein.model.clock import Clock
from jaxstein.model.curves import Drift
from jaxstein.model.stein_stein import SteinStein, stepped_parts
from jaxstein.transform.determinant import Determinant
from jaxstein.transform.legendre.basis import Legendre, ProjectedCurve, project_curve
from jaxstein.transform.method import Method
from jaxstein.transform.pivots import Pivots


def local_modes(model: SteinStein, method: Method, quadrature: Quadrature) -> int | None:
    """On how many polynomials a row sees the curve; None if it keeps the curve itself.

    `Drift` has fewer numbers than its projection. Other pricers, and a user's classes, may read the curve anywhere.
    """
    if type(model) is not SteinStein or type(model.curve) is Drift or type(method) is not Determinant:
        return None
    reads_projection = type(method.basis) is Legendre and type(method.sign) is Pivots
    return method.size if reads_projection and type(quadrature) in (Midpoint, Graded, GaussLaguerre) else None


def is_local(model: SteinStein, modes: int | None) -> bool:
    """Would `localise` leave it as it is?"""
    return modes is None and not stepped_parts(model)


def localise(model: SteinStein, maturity: Array, modes: int | None) -> SteinStein:
    """A model with the same prices at this maturity, whose size does not depend on any number of knots."""
    local, business_time = model.steady(maturity)
    if modes is not None:
        local = with_fields(local, curve=project_curve(local, business_time, modes))
    if model.clock is not None:
        local = with_fields(
            local, clock=unchecked(Clock, times=np.ones(1), speeds=(business_time / maturity)[None])
        )
    return local


def local_example(model: SteinStein, modes: int | None) -> SteinStein:
    """Shaped like what `localise` gives, without computing on a device."""
    local = localise(model, np.float64(1.0), None)  # type: ignore[arg-type]
    return local if modes is None else with_fields(local, curve=ProjectedCurve(np.zeros(modes), 0.0))
