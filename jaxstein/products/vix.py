"""Futures and options on the VIX, whose square is a constant, the squared length of a Gaussian vector and a multiple of V.

All singularities of its Laplace transform lie on the negative axis. So one contour that leans left gives all of an expiry's puts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, dot, precision, safe_sqrt
from jaxstein.base.linalg import solve
from jaxstein.base.module import with_fields
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.base.special import decayed, scaled_erfc
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import Pricing, error_of, evaluated
from jaxstein.engine.pricer import Pricer
from jaxstein.engine.product import ROUNDINGS, Product, Valued
from jaxstein.model.spikes import Spikes
from jaxstein.model.stein_stein import SteinStein, refuse_overlay
from jaxstein.native.exponential import complex_exp
from jaxstein.native.gaussian import Levels, log_gaussian
from jaxstein.products.forward_start import starting_later
from jaxstein.products.units import check_vix
from jaxstein.products.variance import ladder, mean_total_variance, root_from_laplace
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.legendre.curve import RandomCurve
from jaxstein.transform.legendre.galerkin import galerkin
from jaxstein.transform.legendre.later import seen_from_today
from jaxstein.transform.method import Method

WINDOW = 30 / 365
# The contour is a hyperbola of this scale, in 1/VIX², whose arms lean left by this angle. Further left a nearly
# certain VIX² would make the terms too large.
_SCALE, _LEAN = 0.2, 0.35
# For 16 modes: its points, and the range of its parameter, which takes it out to 5e7.
_POINTS, _REACH = 160, 20.0
# Inside a level, pivots share a logarithm in pairs, which on this contour can leave its branch. So each of the first so
# many is a level. Once later ones are that large, the transform is nothing.
_SINGLE_PIVOTS = 6
# VIX² is below its `lowest` with a chance under e to minus this.
_NEVER = 28.0
# What the rule for the future leaves, whatever the resolution.
_RULE_ERROR = 2e-7


@evaluated
def vix_future(model: SteinStein, maturity: Numeric, method: Method = DEFAULT_METHOD) -> Pricing[Array]:
    """E[VIX] at the maturity. VIX² is the fair strike of the log contract over the next 30 calendar days.

    Args:
        model: one parameter set.
        maturity: in years, at least 0. Zero gives today's VIX.
        method: `Determinant(Legendre(n))`.

    Returns:
        Decimals, so 0.2 for a VIX of 20, in the shape of `maturity`.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    refuse_overlay(model, "vix_future")
    return starting_later(VIX_FUTURE, model, vix_terms(0.0, maturity), Pricer(method))


@evaluated
def vix_option(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
) -> Pricing[Array]:
    """The price of a call or put on the VIX.

    The market's VIX smile rises. A model has such a smile only with `Spikes`, and should be fitted to `VixOptions`.

    Args:
        model, maturity, method: as for `vix_future`.
        strike: a decimal, so 0.2 for 20. One above 5 is refused, as being in points.
        discount, is_call: as for `price`.

    Returns:
        Decimals, in the broadcast shape of the four contract arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    refuse_overlay(model, "vix_option")
    return starting_later(_OPTION, model, vix_terms(strike, maturity, discount, is_call), Pricer(method))


vix_future_error = error_of(vix_future)
vix_option_error = error_of(vix_option)


def vix_terms(
    strike: Numeric, maturity: Numeric, discount: Numeric = 1.0, is_call: Numeric = True
) -> Contracts:
    options = contracts(strike, WINDOW, 1.0, discount, is_call)
    check_vix("strike", options.strike)
    return options._replace(start=NON_NEGATIVE.checked("maturity", maturity))


class _Square(NamedTuple):
    """VIX² = floor + ‖y‖² + load·V, for a Gaussian y with these moments and the spikes' variance at a business time."""

    floor: Array
    mean: Array
    covariance: Array
    spikes: Spikes | None
    load: Array
    time: Array

    @property
    def expectation(self) -> Array:
        of_spikes = 0.0 if self.spikes is None else self.load * self.spikes.mean_level(self.time)
        return self.floor + dot(self.mean, self.mean) + jnp.trace(self.covariance) + of_spikes

    def cumulant_above_floor(self, w: Array) -> Array:
        sizes = (*range(1, min(_SINGLE_PIVOTS + 1, len(self.mean))), len(self.mean))
        table, levels = (
            jnp.array([[1.0], [0.0], [0.0], [-2.0]]),
            Levels.without_samples(jnp.eye(len(sizes))[-1]),
        )
        found = log_gaussian(sizes, levels, self.covariance[None], self.mean, table, w[None])[0]
        if self.spikes is None:
            return found
        return found + self.spikes.log_transform(
            self.time, jnp.zeros_like(w), len(self.mean), v=self.load * w
        )


def _square(model: SteinStein, row: Contracts, method: Method) -> _Square:
    """y is the expected path of X over the window. The floor is the variance that is still to come, and the jumps'."""
    assert row.start is not None
    window = row.maturity
    later, length = seen_from_today(model, row.start, window, method.size)
    assert isinstance(curve := later.curve, RandomCurve)
    kernel = galerkin(later.kernel, length, method.size)
    identity = jnp.eye(method.size)
    resolvent = solve(identity - model.kappa * kernel.scale * kernel.k, identity) / jnp.sqrt(window)
    mean, covariance = (
        dot(resolvent, curve.coordinates),
        model.nu**2 * dot(dot(resolvent, curve.covariance), resolvent.T),
    )
    total = mean_total_variance(later, length, method) / window
    if (jumps := later.jumps) is not None:
        drift = jax.jacfwd(lambda x: jumps.exponent(x + 0j).real)(jnp.zeros(()))
        total += 2 * (jumps.exponent(jnp.ones((), complex)).real - drift) * length / window
    floor, load = jnp.maximum(total - dot(mean, mean) - jnp.trace(covariance), 0.0), jnp.zeros(())
    if (spikes := model.spikes) is not None:
        # What the log contract pays for a fall.
        each, integral = (
            2 * spikes.fall**2 / (1 + spikes.fall),
            with_fields(spikes, level=0.0).mean_integral(length),
        )
        floor += (integral + spikes.counting(each, length, integral)) / window
        load = (1 + dot(each, spikes.excitation)) * length * decayed(spikes.net_decay * length)[0] / window
    return _Square(floor, mean, covariance, spikes, load, model.business_time(row.start))


class VixSmile(NamedTuple):
    future: Array
    puts: Array  # undiscounted
    floor: Array  # of the VIX


def vix_smile(model: SteinStein, row: Contracts, method: Method, has_options: bool = True) -> VixSmile:
    """For one row of `vix_terms`."""
    square = _square(model, row, method)
    mean = lax.stop_gradient(jnp.maximum(square.expectation, precision().eps ** 2))
    s, (z, weights) = (
        ladder(is_long=True) / mean,
        _contour(has_options * _POINTS * (1 if method.size <= 16 else 2)),
    )
    z, weights = z / jnp.maximum(mean, 1.0), weights / jnp.maximum(mean, 1.0)
    on_axis, on_contour = jnp.split(square.cumulant_above_floor(-jnp.append(s, z)), [len(s)])
    laplace = jnp.minimum(on_axis.real, 0.0) - s * square.floor
    future, floor = root_from_laplace(laplace, mean, is_long=True), safe_sqrt(square.floor)
    if not has_options:
        return VixSmile(future, jnp.zeros_like(row.strike), floor)

    # Chernoff's bound. A put is the integral of the distribution function from there to its strike.
    lowest = lax.stop_gradient(jnp.maximum(jnp.max((-_NEVER - laplace) / s), square.floor))
    levels = jnp.append(0.0, row.strike)[:, None]
    levels = jnp.where(levels**2 > lowest, levels, jnp.sqrt(lowest))
    kernel = complex_exp(z * (levels**2 - lowest)) * scaled_erfc(-1j * levels * jnp.sqrt(z))
    logarithm = on_contour + z * (lowest - square.floor)
    integrals = dot(kernel, complex_exp(logarithm) * weights / (z * jnp.sqrt(z))).imag
    puts, intrinsic = integrals[1:] - integrals[0], jnp.maximum(row.strike - future, 0.0)
    return VixSmile(future, jnp.clip(jnp.where(puts < intrinsic, intrinsic, puts), max=row.strike), floor)


def _contour(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Its upper half, and the weights for (1/2√π) ∫ dz/i."""
    step = _REACH / max(points, 1)
    angles = 1j * step * (np.arange(points) + 0.5) - _LEAN
    return _SCALE * (1 + np.sin(angles)), _SCALE * np.cos(angles) * step / (2 * np.sqrt(np.pi))


def _valued(row: Contracts, value: Array) -> Valued:
    return Valued(row.discount * value, jnp.full_like(row.strike, _RULE_ERROR + ROUNDINGS * precision().eps))


def _future(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    return _valued(row, vix_smile(model, row, pricer.method, has_options=False).future)


def _option(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    future, puts, _ = vix_smile(model, row, pricer.method)
    return _valued(row, jnp.where(row.is_call, jnp.maximum(puts + future - row.strike, 0.0), puts))


VIX_FUTURE = Product(_future, "the VIX future", width=1)
_OPTION = Product(_option, "the VIX option", contract_bytes=256 * _POINTS)
