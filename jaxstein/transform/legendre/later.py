"""The model over a period that starts later, with all that happens before averaged out.

At the start the adjusted curve is Gaussian, with a mean m and a covariance V. Averaging the paper's conditional
transform over it leaves the same formula, with M − 2aV in place of M, and m in place of g.
"""

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import dot
from jaxstein.base.module import unchecked, with_fields
from jaxstein.base.rules import tanh_sinh
from jaxstein.model.conditional import shifted
from jaxstein.model.stein_stein import SteinStein
from jaxstein.model.volterra import Mesh
from jaxstein.transform.legendre import polynomials
from jaxstein.transform.legendre.curve import ProjectedCurve, RandomCurve, project_curve
from jaxstein.transform.legendre.past import past


def seen_from_today(model: SteinStein, start: Array, tenor: Array, modes: int) -> tuple[SteinStein, Array]:
    """A model with no clock, and its maturity, whose log-price is that from `start` to `start + tenor`."""
    steady, end = model.steady(start + tenor, start)
    elapsed = model.business_time(start)
    length = tenor if model.clock is None else end - elapsed
    later = shifted(steady, elapsed, model.curve)
    if model.spikes is not None:
        later = with_fields(later, spikes=model.spikes.after(elapsed))
    if model.has_drift_curve:
        later = with_fields(later, curve=model.curve)
    nodes, weights = tanh_sinh(modes)
    shift, loadings = past(steady, elapsed, length * nodes, Mesh.for_modes(modes))
    mean = project_with(later, length, modes, shift)
    modal = jnp.sqrt(length) * dot(polynomials.table(nodes, modes).T * weights, loadings)
    curve = unchecked(
        RandomCurve,
        coordinates=mean.coordinates,
        variance=mean.variance,
        covariance=dot(modal, modal.T),
        trace=length * dot(jnp.sum(loadings**2, axis=1), weights),
    )
    return with_fields(later, curve=curve), length


def project_with(model: SteinStein, maturity: Array, modes: int, addition: Array) -> ProjectedCurve:
    """Of the model's curve plus a function without kinks, which is given at the nodes of `tanh_sinh(modes)`."""
    (nodes, weights), own = tanh_sinh(modes), project_curve(model, maturity, modes)
    table, root = polynomials.table(nodes, modes), jnp.sqrt(maturity)
    added = root * dot(addition * weights, table)
    own_rest = model.input_curve(maturity * nodes) - dot(table, own.coordinates) / root
    added_rest = addition - dot(table, added) / root
    inside = dot(added[1:], 2 * own.coordinates[1:] + added[1:])
    outside = maturity * dot(added_rest * (2 * own_rest + added_rest), weights)
    return ProjectedCurve(own.coordinates + added, own.variance + inside + outside)
