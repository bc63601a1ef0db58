"""Products on realised variance, V = (∫₀ᵀ X² dt + Σ J²)/T."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, lenient, precision
from jaxstein.base.mapping import per_maturity
from jaxstein.engine.contracts import STRIKES_PER_TRANSFORM, Contracts, contracts
from jaxstein.model.jumps import Jumps
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.products.variance_option import Law, calls_and_puts
from jaxstein.runtime.identity import never_stale
from jaxstein.transform.determinant import DEFAULT_METHOD, finer_method
from jaxstein.transform.method import Method, check_method

# No error estimate is below this many roundings of the value.
ROUNDINGS = 100
# In years: inside the first interval of any clock or rate.
_INSTANT = 1e-15

# From the law of V and strikes to the undiscounted values of calls and of puts.
Product = Callable[[Law, Method, Array], tuple[Array, Array]]


def variance_swap(model: SteinStein, maturity: Numeric, method: Method = DEFAULT_METHOD) -> Array:
    """The fair strike E[V], as an annual variance. V is the realised variance per year, with squared jumps.

    Args:
        model, maturity, method: as for `price`.

    Returns:
        An array with the shape of `maturity`.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _checked(_variance_swap, model, contracts(0.0, maturity, 1.0), method)


def volatility_swap(model: SteinStein, maturity: Numeric, method: Method = DEFAULT_METHOD) -> Array:
    """The fair strike E[√V], as an annual volatility. V is the realised variance per year, with squared jumps.

    Args:
        model, maturity, method: as for `price`.

    Returns:
        An array with the shape of `maturity`.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _checked(_volatility_swap, model, contracts(0.0, maturity, 1.0), method)


def variance_option(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
) -> Array:
    """The price of (V − strike)⁺, or of (strike − V)⁺. V is the realised variance per year, with squared jumps.

    Args:
        strike: an annual variance, at least 0.
        model, maturity, discount, is_call, method: as for `price`.

    Returns:
        An array with the broadcast shape of the four contract arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _checked(calls_and_puts, model, contracts(strike, maturity, 1.0, discount, is_call), method)


def variance_swap_error(model: SteinStein, maturity: Numeric, method: Method = DEFAULT_METHOD) -> Array:
    """An estimate of the absolute error of `variance_swap`, from computing it again at twice the resolution.

    Args:
        model, maturity, method: as for `variance_swap`.

    Returns:
        An array with its shape and units.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _error(_variance_swap, model, contracts(0.0, maturity, 1.0), method)


def volatility_swap_error(model: SteinStein, maturity: Numeric, method: Method = DEFAULT_METHOD) -> Array:
    """An estimate of the absolute error of `volatility_swap`, from computing it again at twice the resolution.

    Args:
        model, maturity, method: as for `volatility_swap`.

    Returns:
        An array with its shape and units.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _error(_volatility_swap, model, contracts(0.0, maturity, 1.0), method)


def variance_option_error(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
) -> Array:
    """An estimate of the absolute error of `variance_option`, from computing it again at twice the resolution.

    Args:
        model, strike, maturity, discount, is_call, method: as for `variance_option`.

    Returns:
        An array with its shape and units.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _error(calls_and_puts, model, contracts(strike, maturity, 1.0, discount, is_call), method)


@never_stale
def _checked(product: Product, model: SteinStein, terms: Contracts, method: Method) -> Array:
    check_model(model)
    check_method(method)
    if 0 in (shape := terms.shape):
        return jnp.zeros(shape)
    # With jumps, each strike of an option takes a line of its own.
    row_cost = 1 if model.jumps is not None and product is calls_and_puts else STRIKES_PER_TRANSFORM
    values = terms.by_maturity(lambda terms: _evaluate(product, model, terms, method), row_cost)
    method.raise_on_nan(values)
    return values


def _error(product: Product, model: SteinStein, terms: Contracts, method: Method) -> Array:
    values, (finer, factor) = _checked(product, model, terms, method), finer_method(method)
    return (
        factor * jnp.abs(values - _checked(product, model, terms, finer))
        + ROUNDINGS * precision().eps * values
    )


@functools.partial(jax.jit, static_argnums=0)
@lenient
def _evaluate(product: Product, model: SteinStein, terms: Contracts, method: Method) -> Array:
    model, model_valid = model.sanitised()
    terms, valid = terms.sanitised()

    def at_maturity(maturity: Array, strike: Array) -> tuple[Array, Array]:
        steady, time = model.steady(maturity)
        jumps = steady.jumps

        def cumulant(w: Array) -> Array:
            w = w.astype(complex)
            return method.log_transform(steady.without_jumps(), time, jnp.zeros_like(w), w / maturity)

        mean = mean_total_variance(steady, time, method) / maturity
        of_jumps = (
            None if jumps is None else lambda w: time * jumps.squared_exponent(w.astype(complex) / maturity)
        )
        return product(
            Law(cumulant, mean, of_jumps, mean_squared_jumps(jumps) * time / maturity), method, strike
        )

    call, put = per_maturity(
        at_maturity,
        terms.safe_maturity,
        terms.strike,
        bytes_each=lambda strikes: method.working_bytes(64) + 8192 * strikes,
    )
    # As the maturity falls to 0, V is X₀² but for ever rarer jumps, which keep their share of its mean.
    first, time = model.steady(_INSTANT)
    speed = time / _INSTANT
    start, jump_mean = (
        jnp.sqrt(speed) * model.input_curve(jnp.zeros(())),
        speed * mean_squared_jumps(first.jumps),
    )
    gain = (jnp.abs(start) if product is _volatility_swap else start**2) - terms.strike
    expired_call = jnp.maximum(gain, 0.0) + (0.0 if product is _volatility_swap else jump_mean)
    call = jnp.where(terms.maturity > 0, call, expired_call)
    put = jnp.where(terms.maturity > 0, put, jnp.maximum(-gain, 0.0))
    return jnp.where(model_valid & valid, terms.discount * jnp.where(terms.is_call, call, put), jnp.nan)


def mean_total_variance(model: SteinStein, maturity: Array, method: Method) -> Array:
    """E∫X² dt, for a model with no clock: the slope of log ξ in w."""

    def cumulant(w: Array) -> Array:
        return method.log_transform(model.without_jumps(), maturity, jnp.zeros(1, complex), w.astype(complex))

    return jax.jvp(cumulant, (jnp.zeros(1),), (jnp.ones(1),))[1][0].real


def mean_squared_jumps(jumps: Jumps | None) -> Array | float:
    """rate·E[J²] = ψ″(0)."""
    if jumps is None:
        return 0.0
    return jax.jacfwd(jax.jacfwd(lambda x: jumps.exponent(x + 0j).real))(jnp.zeros(()))


def _variance_swap(law: Law, method: Method, strike: Array) -> tuple[Array, Array]:
    return (jnp.full_like(strike, law.mean + law.jump_mean),) * 2


def _volatility_swap(law: Law, method: Method, strike: Array) -> tuple[Array, Array]:
    return (jnp.full_like(strike, mean_root(law)),) * 2


def mean_root(law: Law) -> Array:
    """√m − E√V = (1/2√π) ∫ (E e^(−sV) − e^(−sm)) s^(−3/2) ds for any m, by the trapezoid rule in log s."""
    mean = lax.stop_gradient(law.mean + law.jump_mean)
    scale = jnp.maximum(mean, precision().eps ** 2)
    step = 0.5
    # Rare jumps spread V over many more decades.
    s = np.exp(np.arange(-14.0, 13.0, step) if law.jump_cumulant is None else np.arange(-18.0, 21.0, step))
    laplace = jnp.minimum(law.cumulant(jnp.asarray(-s / scale)).real, 0.0)
    if law.jump_cumulant is not None:
        laplace += law.jump_cumulant(jnp.asarray(-s / scale)).real
    terms = (jnp.expm1(laplace) - np.expm1(-s)) / np.sqrt(s)
    # Below the first node the terms are linear in s: tiny in value, but not in their derivatives.
    total = step * (jnp.sum(terms) + terms[0] / math.expm1(step / 2))
    value = jnp.sqrt(scale) * (1 - total / (2 * math.sqrt(math.pi)))
    return jnp.where(mean <= 0, 0.0, value)
