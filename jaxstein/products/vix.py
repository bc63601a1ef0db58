"""Futures and options on the VIX, whose square is a constant plus the squared length of a Gaussian vector."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, dot, precision
from jaxstein.base.linalg import solve
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.base.special import scaled_erfc
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import Pricing, error_of, evaluated
from jaxstein.engine.inversion.interpolation import Line
from jaxstein.engine.pricer import Pricer
from jaxstein.engine.product import ROUNDINGS, Product, Valued
from jaxstein.model.stein_stein import SteinStein, refuse_overlay
from jaxstein.native.fourier_sum import midpoints
from jaxstein.native.gaussian import Levels, log_gaussian
from jaxstein.products.forward_start import starting_later
from jaxstein.products.units import check_vix
from jaxstein.products.variance import mean_root, mean_total_variance
from jaxstein.products.variance_option import Law, find_cutoff
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.legendre.curve import RandomCurve
from jaxstein.transform.legendre.galerkin import galerkin
from jaxstein.transform.legendre.later import seen_from_today
from jaxstein.transform.method import Method

_WINDOW = 30 / 365
# In inverse standard deviations of VIX². The payoff's transform is singular at zero, and the law's from 1/√2 on.
_DAMPING, _WIDTH = 0.3, 0.35
# For 16 modes; the rule grows with them.
_POINTS, _NODES = 4096, 46
# VIX² lies this many standard deviations below its mean with a chance under e^(−32).
_FLOOR = 8.0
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

    This model's VIX smile is flat or falling where the market's rises, so it cannot fit index and VIX options together.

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
    options = contracts(strike, _WINDOW, 1.0, discount, is_call)
    check_vix("strike", options.strike)
    return options._replace(start=NON_NEGATIVE.checked("maturity", maturity))


class _Square(NamedTuple):
    """VIX² = floor + ‖y‖², for a Gaussian y with these moments."""

    floor: Array
    mean: Array
    covariance: Array

    @property
    def expectation(self) -> Array:
        return self.floor + dot(self.mean, self.mean) + jnp.trace(self.covariance)

    def cumulant_above_floor(self, w: Array) -> Array:
        table, levels = jnp.array([[1.0], [0.0], [0.0], [-2.0]]), Levels.without_samples(jnp.ones(1))
        matrices, powers = self.covariance[None], w.astype(complex)[None]
        return log_gaussian((len(self.mean),), levels, matrices, self.mean, table, powers)[0]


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
    return _Square(jnp.maximum(total - dot(mean, mean) - jnp.trace(covariance), 0.0), mean, covariance)


def _mean_vix(square: _Square) -> Array:
    return mean_root(
        Law(lambda w: square.cumulant_above_floor(w) + w * square.floor, square.expectation, None, 0.0)
    )


def _calls(square: _Square, future: Array, strike: Array, refinement: int) -> Array:
    """(1/π) ∫ Re(E e^(z·VIX²) · √π erfc(K√z) / 2z^(3/2)) dy, along z = damping + iy."""
    expectation, (floor, mean, covariance) = square.expectation, square
    variance = 2 * jnp.sum(covariance**2) + 4 * dot(mean, dot(covariance, mean))
    least = precision().eps ** 0.5 * expectation + precision().tiny ** 0.25
    spread = lax.stop_gradient(jnp.maximum(jnp.sqrt(variance), least))

    def centred(w: Array) -> Array:
        return square.cumulant_above_floor(w / spread) - w * (expectation - floor) / spread

    points, line = _POINTS * refinement, Line(jnp.asarray(_WIDTH), find_cutoff(centred) * refinement)
    nodes, w = (
        _DAMPING + 1j * line.nodes(_NODES + 16 * (refinement - 1)),
        _DAMPING + 1j * line.cutoff * midpoints(points) / points,
    )
    # It grows as w² at first, and then as w.
    logarithm = line.interpolate(centred(nodes) / nodes**2, w.imag) * w**2
    lowest = jnp.sqrt(lax.stop_gradient(jnp.maximum(expectation - _FLOOR * spread, floor)))
    z, level = w / spread, jnp.maximum(strike, lowest)[:, None]
    # No point of the line has a larger modulus than its first, though interpolation may overshoot.
    logarithm = lax.complex(jnp.minimum(logarithm.real, 1.0), logarithm.imag)
    terms = (
        jnp.exp(logarithm + z * (expectation - level**2))
        * scaled_erfc(level * jnp.sqrt(z))
        / (z * jnp.sqrt(z))
    )
    calls = jnp.sum(terms.real, axis=1) * line.cutoff / (points * spread * 2 * np.sqrt(np.pi))
    intrinsic = jnp.maximum(future - strike, 0.0)
    return jnp.where((strike <= lowest) | (calls < intrinsic), intrinsic, calls)


def _valued(row: Contracts, value: Array) -> Valued:
    return Valued(row.discount * value, jnp.full_like(row.strike, _RULE_ERROR + ROUNDINGS * precision().eps))


def _future(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    return _valued(row, _mean_vix(_square(model, row, pricer.method)))


def _option(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    square = _square(model, row, pricer.method)
    future = _mean_vix(square)
    call = _calls(square, future, row.strike, 1 if pricer.method.size <= 16 else 2)
    call = jnp.where(call > future, future, call)
    return _valued(row, jnp.where(row.is_call, call, call - (future - row.strike)))


VIX_FUTURE = Product(_future, "the VIX future", width=1)
_OPTION = Product(_option, "the VIX option", width=8, contract_bytes=256 * _POINTS)
