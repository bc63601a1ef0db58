"""Futures and options on the VIX, whose square is a constant plus the squared length of a Gaussian vector."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, dot, is_traced, precision
from jaxstein.base.linalg import solve
from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.base.special import scaled_erfc
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import DEFAULT_QUADRATURE, finer_pricer
from jaxstein.engine.inversion.interpolation import Line
from jaxstein.engine.periods import Periods, PeriodWork, evaluate_periods
from jaxstein.engine.rows import Pricer
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.fourier_sum import midpoints
from jaxstein.native.gaussian import Levels, log_gaussian
from jaxstein.products.variance import ROUNDINGS, mean_root, mean_total_variance
from jaxstein.products.variance_option import Law, find_cutoff
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.legendre.basis import RandomCurve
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


def vix_future(model: SteinStein, maturity: Numeric, method: Method = DEFAULT_METHOD) -> Array:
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
    return evaluate_periods(_future, model, *_terms(0.0, maturity), (method, DEFAULT_QUADRATURE))


def vix_option(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
) -> Array:
    """The price of a call or put on the VIX.

    This model's VIX smile is flat or falling where the market's rises, so it cannot be fitted to both markets.

    Args:
        model, maturity, method: as for `vix_future`.
        strike: a decimal, so 0.2 for 20. One above 5 is refused, as being in points.
        discount, is_call: as for `price`.

    Returns:
        Decimals, in the broadcast shape of the four contract arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return evaluate_periods(
        _option, model, *_terms(strike, maturity, discount, is_call), (method, DEFAULT_QUADRATURE)
    )


def vix_future_error(model: SteinStein, maturity: Numeric, method: Method = DEFAULT_METHOD) -> Array:
    """An estimate of the absolute error of `vix_future`, from computing it again at twice the resolution.

    Args:
        model, maturity, method: as for `vix_future`.

    Returns:
        An array with its shape and units.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return evaluate_periods(_future_error, model, *_terms(0.0, maturity), (method, DEFAULT_QUADRATURE))


def vix_option_error(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
) -> Array:
    """An estimate of the absolute error of `vix_option`, from computing it again at twice the resolution.

    Args:
        model, strike, maturity, discount, is_call, method: as for `vix_option`.

    Returns:
        An array with its shape and units.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    terms = _terms(strike, maturity, discount, is_call)
    return evaluate_periods(_option_error, model, *terms, (method, DEFAULT_QUADRATURE))


def _terms(
    strike: Numeric, maturity: Numeric, discount: Numeric = 1.0, is_call: Numeric = True
) -> tuple[Array, Contracts]:
    options = contracts(strike, _WINDOW, 1.0, discount, is_call)
    if not is_traced(options.strike) and np.any(np.asarray(options.strike) > 5):
        raise Refusal(f"strike is a decimal, such as 0.2 for a VIX of 20, got {np.max(options.strike):g}")
    return NON_NEGATIVE.checked("maturity", maturity), options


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


def _square(model: SteinStein, maturity: Array, window: Array, method: Method) -> _Square:
    """y is the expected path of X over the window. The floor is the variance that is still to come, and the jumps'."""
    later, length = seen_from_today(model, maturity, window, method.size)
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


def _futures_at(
    model: SteinStein, maturity: Array, window: Array, pricer: Pricer, log_strike: Array
) -> Array:
    return jnp.full_like(log_strike, _mean_vix(_square(model, maturity, window, pricer[0])))


def _calls_at(
    model: SteinStein, maturity: Array, window: Array, pricer: Pricer, log_strike: Array
) -> tuple[Array, Array]:
    square = _square(model, maturity, window, pricer[0])
    future = _mean_vix(square)
    return jnp.full_like(log_strike, future), _calls(
        square, future, jnp.exp(log_strike), 1 if pricer[0].size <= 16 else 2
    )


_FUTURES, _CALLS = (
    PeriodWork(_futures_at, "the VIX future"),
    PeriodWork(_calls_at, "the VIX option", 256 * _POINTS),
)


def _future(periods: Periods, model: SteinStein, options: Contracts, pricer: Pricer) -> Array:
    return periods.rows(_FUTURES, model, options, pricer)


def _option(periods: Periods, model: SteinStein, options: Contracts, pricer: Pricer) -> Array:
    (future, call), xp = periods.rows(_CALLS, model, options, pricer), options.namespace
    # The rows saw the strike through its logarithm, whose rounding can take a call past its bounds.
    intrinsic = xp.maximum(future - options.strike, 0.0)
    call = xp.where(
        call > future, future, xp.where((options.strike > 0) & (call >= intrinsic), call, intrinsic)
    )
    return options.discount * xp.where(options.is_call, call, call - (future - options.strike))


def _error(
    product: Callable[..., Array], periods: Periods, model: SteinStein, options: Contracts, pricer: Pricer
) -> Array:
    finer, factor = finer_pricer(pricer)
    value, closer = (product(periods, model, options, each) for each in (pricer, finer))
    return factor * abs(value - closer) + _RULE_ERROR + ROUNDINGS * precision().eps


_future_error, _option_error = functools.partial(_error, _future), functools.partial(_error, _option)
