"""Products on realised variance, V = (∫₀ᵀ X² dt + Σ J²)/T. Spikes add their variance to X²."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, precision, safe_sqrt
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import Pricing, error_of, evaluated
from jaxstein.engine.pricer import Pricer
from jaxstein.engine.product import ROUNDINGS, Product, Valued
from jaxstein.model.jumps import Jumps
from jaxstein.model.stein_stein import SteinStein, refuse_overlay
from jaxstein.products.units import check_variance
from jaxstein.products.variance_option import Law, calls_and_puts
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method

# In years: inside the first interval of any clock or rate.
_INSTANT = 1e-15
# In the logarithm of the argument of a Laplace transform.
_RUNG = 0.5


@evaluated
def variance_swap(model: SteinStein, maturity: Numeric, method: Method = DEFAULT_METHOD) -> Pricing[Array]:
    """The fair strike E[V], as an annual variance. V is the realised variance per year, with squared jumps.

    Args:
        model, maturity, method: as for `price`.

    Returns:
        An array with the shape of `maturity`.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return Pricing(VARIANCE_SWAP, model, contracts(0.0, maturity, 1.0), Pricer(method))


@evaluated
def volatility_swap(model: SteinStein, maturity: Numeric, method: Method = DEFAULT_METHOD) -> Pricing[Array]:
    """The fair strike E[√V], as an annual volatility. V is the realised variance per year, with squared jumps.

    Args:
        model, maturity, method: as for `price`.

    Returns:
        An array with the shape of `maturity`.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    refuse_overlay(model, "volatility_swap")
    return Pricing(_VOLATILITY_SWAP, model, contracts(0.0, maturity, 1.0), Pricer(method))


@evaluated
def variance_option(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
) -> Pricing[Array]:
    """The price of (V − strike)⁺, or of (strike − V)⁺. V is the realised variance per year, with squared jumps.

    Args:
        strike: an annual variance, at least 0.
        model, maturity, discount, is_call, method: as for `price`.

    Returns:
        An array with the broadcast shape of the four contract arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    refuse_overlay(model, "variance_option")
    options = contracts(strike, maturity, 1.0, discount, is_call)
    check_variance("strike", options.strike)
    return Pricing(_OPTION, model, options, Pricer(method))


variance_swap_error = error_of(variance_swap)
volatility_swap_error = error_of(volatility_swap)
variance_option_error = error_of(variance_option)


def _law(model: SteinStein, maturity: Array, method: Method) -> Law:
    steady, time = model.steady(maturity)
    jumps, spikes = steady.jumps, steady.spikes

    def cumulant(w: Array) -> Array:
        w = w.astype(complex)
        return method.log_transform(steady.without_jumps(), time, jnp.zeros_like(w), w / maturity)

    def of_jumps(w: Array) -> Array:
        w = w.astype(complex) / maturity
        found = 0 * w if jumps is None else time * jumps.squared_exponent(w)
        if spikes is None:
            return found
        return found + spikes.log_transform(time, jnp.zeros_like(w), method.size, w, has_squares=True)

    mean = mean_total_variance(steady, time, method) / maturity
    rest = mean_squared_jumps(jumps) * time + (0.0 if spikes is None else spikes.variance(time))
    return Law(cumulant, mean, of_jumps if steady.has_jumps else None, rest / maturity)


def _at_expiry(model: SteinStein) -> tuple[Array, Array]:
    """As the maturity falls to 0, V is today's variance but for ever rarer jumps, which keep their share of its mean.

    These are the root of that variance, and that share.
    """
    first, time = model.steady(_INSTANT)
    speed, volatility = time / _INSTANT, jnp.abs(model.input_curve(jnp.zeros(())))
    of_jumps = mean_squared_jumps(first.jumps)
    if (spikes := model.spikes) is not None:
        volatility = safe_sqrt(volatility**2 + spikes.level)
        of_jumps += spikes.variance(1.0, spikes.level) - spikes.level
    return jnp.sqrt(speed) * volatility, speed * of_jumps


def _valued(row: Contracts, value: Array, expired: Array) -> Valued:
    value = row.discount * jnp.where(row.maturity > 0, value, expired)
    return Valued(value, ROUNDINGS * precision().eps * value)


def _variance_swap(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    plain, time = model.beneath_overlay(), jnp.maximum(row.maturity, _INSTANT)
    law, (volatility, of_jumps) = _law(plain, row.safe_maturity, pricer.method), _at_expiry(plain)
    of_overlay = 0.0 if model.overlay is None else model.overlay.quadratic_variation(time) / time
    return _valued(row, law.mean + law.jump_mean + of_overlay, volatility**2 + of_jumps + of_overlay)


def _volatility_swap(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    return _valued(row, mean_root(_law(model, row.safe_maturity, pricer.method)), _at_expiry(model)[0])


def _option(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    call, put = calls_and_puts(_law(model, row.safe_maturity, pricer.method), pricer.method, row.strike)
    volatility, of_jumps = _at_expiry(model)
    gain = volatility**2 - row.strike
    expired = jnp.where(row.is_call, jnp.maximum(gain, 0.0) + of_jumps, jnp.maximum(-gain, 0.0))
    return _valued(row, jnp.where(row.is_call, call, put), expired)


VARIANCE_SWAP = Product(_variance_swap, "the variance swap", width=1)
_VOLATILITY_SWAP = Product(_volatility_swap, "the volatility swap", width=1, contract_bytes=2**20)
# With jumps, each strike takes a line of its own.
_OPTION = Product(_option, "the variance option", width=8, contract_bytes=2**20)


def mean_total_variance(model: SteinStein, maturity: Array, method: Method) -> Array:
    """E∫X² dt, for a model with no clock: the slope of log ξ in w.

    A tiny imaginary step gives it without cancellation, and leaves the native first derivatives for the parameters.
    """
    step, zero = float(precision().eps) ** 1.25, jnp.zeros(1, complex)
    return method.log_transform(model.without_jumps(), maturity, zero, zero + 1j * step)[0].imag / step


def mean_squared_jumps(jumps: Jumps | None) -> Array | float:
    """rate·E[J²] = ψ″(0)."""
    if jumps is None:
        return 0.0
    return jax.jacfwd(jax.jacfwd(lambda x: jumps.exponent(x + 0j).real))(jnp.zeros(()))


def mean_root(law: Law) -> Array:
    scale = jnp.maximum(mean := lax.stop_gradient(law.mean + law.jump_mean), precision().eps ** 2)
    w = jnp.asarray(-ladder(law.jump_cumulant is not None) / scale)
    laplace = jnp.minimum(law.cumulant(w).real, 0.0)
    if law.jump_cumulant is not None:
        laplace += law.jump_cumulant(w).real
    return jnp.where(mean <= 0, 0.0, root_from_laplace(laplace, scale, law.jump_cumulant is not None))


def ladder(is_long: bool) -> np.ndarray:
    """The s at which `root_from_laplace` needs log E exp(−sV/m). Rare jumps spread V over many more decades."""
    return np.exp(np.arange(-18.0, 21.0, _RUNG) if is_long else np.arange(-14.0, 13.0, _RUNG))


def root_from_laplace(laplace: Array, mean: Array, is_long: bool) -> Array:
    """√m − E√V = (1/2√π) ∫ (E e^(−sV) − e^(−sm)) s^(−3/2) ds for any m, by the trapezoid rule in log s."""
    s = ladder(is_long)
    terms = (jnp.expm1(laplace) - np.expm1(-s)) / np.sqrt(s)
    # Below the first node the terms are linear in s: tiny in value, but not in their derivatives.
    total = _RUNG * (jnp.sum(terms) + terms[0] / math.expm1(_RUNG / 2))
    return jnp.sqrt(mean) * (1 - total / (2 * math.sqrt(math.pi)))
