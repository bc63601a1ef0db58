"""Points where the quotes do not respond to some parameters, and the probes that tell a minimum from a saddle.

The law is even in the curve, and in (ν, ρ), so the Jacobian vanishes where those are zero. So it does in a
jump's size when its rate is zero. The gradient says nothing there. A fit that ends at such a point
therefore moves those parameters and descends again, and comes back unless that leads lower.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import select
from jaxstein.base.module import with_fields
from jaxstein.calibration.gauss_newton import Linearisation
from jaxstein.calibration.parameters import natural_size, pack
from jaxstein.calibration.problem import Problem

# A parameter is flat if a move of its natural size changes the residuals by this share of their square.
_FLAT = 1e-4
# Below this loss, 0.01 bp of error, there is nothing left to find.
_PERFECT = 5e-13
# Each probe multiplies a flat parameter by one of these, or if it is near zero puts it at the offset.
_FACTORS, _OFFSET = (0.25, 3.0, 0.05), 0.05
# A probe leads once it is lower by this share, which rounding is not.
_LEAD = 1e-6
# Checks that a probe may take to lead: about as many as a whole fit.
_PATIENCE = 15
# A start has no noise if |ν| is below this. It then takes the second as the size of ρ.
_NO_NOISE, _USUAL_RHO = 1e-4, 0.5


class Probing(NamedTuple):
    anchor: Array  # the lowest point at which a descent has converged
    loss: Array  # there; infinite before the first has
    flat: Array  # which parameters are flat there
    probes: Array  # begun so far
    age: Array  # of the current descent
    returning: Array  # to the anchor, to end there


def with_noise(problem: Problem, point: Array) -> Array:
    """A start whose free ν is zero takes ν from the quotes' level, and ρ from their skew.

    Its own ρ says nothing, and the other parameters would bend themselves to a smile without any before ν moved.
    """
    model, level = problem.model(point), problem.quotes.facts.level
    rho = jnp.where(problem.quotes.facts.skew > 0, _USUAL_RHO, -_USUAL_RHO)
    noisy = pack(with_fields(model, nu=level, rho=rho), problem.free)
    return jnp.where((jnp.abs(model.nu) < _NO_NOISE) & (problem.model(noisy).nu == level), noisy, point)


def no_probes(point: Array, may_probe: Array | bool) -> Probing:
    zero = jnp.zeros((), int)
    return Probing(
        point,
        jnp.full((), jnp.inf, float),
        jnp.zeros(len(point), bool),
        jnp.where(may_probe, zero, len(_FACTORS)),
        zero,
        jnp.array(False),
    )


def review(
    probing: Probing, best: Linearisation, is_real: Array, converged: Array, stuck: Array, out_of_steps: Array
) -> tuple[Probing, Array, Array]:
    """After a check of the current descent: the new state, whether to start another, and where."""
    leads = best.loss < probing.loss * (1 - _LEAD)
    flat = jnp.diagonal(best.curvature) * natural_size(best.point) ** 2 <= _FLAT * best.loss
    anchored = probing._replace(
        anchor=best.point, loss=best.loss, flat=flat & is_real & (best.loss > _PERFECT)
    )
    in_vain = (
        jnp.isfinite(probing.loss) & ~leads & (converged | stuck | out_of_steps | (probing.age >= _PATIENCE))
    )
    probing = select(converged & leads, anchored, probing)
    probe = (
        ((converged & leads) | in_vain)
        & probing.flat.any()
        & (probing.probes < len(_FACTORS))
        & ~out_of_steps
    )
    restart = (probe | in_vain) & ~probing.returning
    point = jnp.where(
        probe & probing.flat, _probe_point(probing.anchor, is_real, probing.probes), probing.anchor
    )
    probing = probing._replace(
        probes=probing.probes + probe, age=jnp.where(restart, 0, probing.age + 1), returning=restart & ~probe
    )
    return probing, restart, point


def _probe_point(point: Array, is_real: Array, probe: Array) -> Array:
    # A saddle may open only where two parameters have opposite signs, so the later probes alternate them.
    is_odd = (jnp.cumsum(is_real) - 1) % 2 == 1
    offset = jnp.where((probe > 0) & (is_odd == (probe == 1)), -_OFFSET, _OFFSET)
    factor = jnp.array(_FACTORS)[probe]
    return jnp.where(jnp.abs(point) < _OFFSET / 2, point + offset, point * factor)
