"""Products on realised variance, V = (1/T) ∫₀ᵀ X² dt."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from jaxstein.base.arrays import Numeric, precision
from jaxstein.base.elementary import Split
from jaxstein.base.mapping import per_maturity
from jaxstein.fourier.determinant import DEFAULT_METHOD
from jaxstein.fourier.method import Method, bounded_exp, check_method
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.pricing.contracts import Contracts, contracts
from jaxstein.pricing.fourier_sum import fourier_sum
from jaxstein.pricing.interpolation import Line, first_passage

# From w to log E exp(wV).
Cumulant = Callable[[Array], Array]
# From that and strikes to the undiscounted values of calls and of puts.
Product = Callable[[Cumulant, Method, Array], tuple[Array, Array]]

_LADDER = np.geomspace(1.0, 1024.0, 11)  # in inverse standard deviations of V
_POINTS = 4096
_LONGEST = 400.0  # leaves a period of 64 standard deviations
_NODES = 38


def variance_swap(model: SteinStein, maturity: Numeric, method: Method = DEFAULT_METHOD) -> Array:
    """The fair strike E[V], as an annual variance. V is the realised variance per year.

    Args:
        model, maturity, method: as for `price`.

    Returns:
        An array with the shape of `maturity`.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _checked(_variance_swap, model, contracts(0.0, maturity, 1.0), method)


def volatility_swap(model: SteinStein, maturity: Numeric, method: Method = DEFAULT_METHOD) -> Array:
    """The fair strike E[√V], as an annual volatility. V is the realised variance per year.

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
    """The price of (V − strike)⁺, or of (strike − V)⁺. V is the realised variance per year.

    Args:
        strike: an annual variance, at least 0.
        model, maturity, discount, is_call, method: as for `price`.

    Returns:
        An array with the broadcast shape of the four contract arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _checked(_variance_option, model, contracts(strike, maturity, 1.0, discount, is_call), method)


def _checked(product: Product, model: SteinStein, terms: Contracts, method: Method) -> Array:
    check_model(model)
    check_method(method)
    if 0 in (shape := terms.shape):
        return jnp.zeros(shape)
    values = _evaluate(product, model, terms, method)
    method.raise_on_nan(values)
    return values


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(product: Product, model: SteinStein, terms: Contracts, method: Method) -> Array:
    model, model_valid = model.sanitised()
    terms, valid = terms.sanitised()

    def at_maturity(maturity: Array, strike: Array) -> tuple[Array, Array]:
        def cumulant(w: Array) -> Array:
            w = w.astype(complex)
            return method.log_transform(model, maturity, jnp.zeros_like(w), w / maturity)

        return product(cumulant, method, strike)

    call, put = per_maturity(
        at_maturity,
        terms.safe_maturity,
        terms.strike,
        bytes_each=lambda strikes: method.working_bytes(64) + 8192 * strikes,
    )
    # At maturity 0, V is X₀².
    start = model.input_curve(jnp.zeros(()))
    gain = (jnp.abs(start) if product is _volatility_swap else start**2) - terms.strike
    expired = jnp.maximum(jnp.where(terms.is_call, gain, -gain), 0.0)
    values = jnp.where(terms.maturity > 0, jnp.where(terms.is_call, call, put), expired)
    return jnp.where(model_valid & valid, terms.discount * values, jnp.nan)


def _mean(cumulant: Cumulant) -> Array:
    return jax.jvp(cumulant, (jnp.zeros(1),), (jnp.ones(1),))[1][0].real


def _variance_swap(cumulant: Cumulant, method: Method, strike: Array) -> tuple[Array, Array]:
    return (jnp.full_like(strike, _mean(cumulant)),) * 2


def _volatility_swap(cumulant: Cumulant, method: Method, strike: Array) -> tuple[Array, Array]:
    """√m − E√V = (1/2√π) ∫ (E e^(−sV) − e^(−sm)) s^(−3/2) ds for any m, by the trapezoid rule in log s."""
    mean = lax.stop_gradient(_mean(cumulant))
    scale = jnp.maximum(mean, precision().eps ** 2)
    step = 0.5
    s = np.exp(np.arange(-14.0, 13.0, step))
    laplace = jnp.minimum(cumulant(-s / scale).real, 0.0)
    terms = (jnp.expm1(laplace) - np.expm1(-s)) / np.sqrt(s)
    # Below the first node the terms are linear in s: tiny in value, but not in their derivatives.
    total = step * (jnp.sum(terms) + terms[0] / math.expm1(step / 2))
    value = jnp.sqrt(scale) * (1 - total / (2 * math.sqrt(math.pi)))
    return (jnp.full_like(strike, jnp.where(mean > 0, value, 0.0)),) * 2


def _variance_option(cumulant: Cumulant, method: Method, strike: Array) -> tuple[Array, Array]:
    """E|Z − z| = (2/π) ∫ (1 − Re e^(−iyz) E e^(iyZ)) / y² dy for the standardised V, less a Gaussian's."""
    mean = _mean(cumulant)
    centre = lax.stop_gradient(jnp.maximum(mean, precision().eps ** 2))
    probe = 0.3 / centre
    spread = (
        jnp.sqrt(jnp.maximum(-2 * cumulant(1j * probe[None])[0].real, 0.09 * precision().eps ** 0.7)) / probe
    )
    spread = lax.stop_gradient(spread)

    def centred(y: Array) -> Array:
        return cumulant(1j * y / spread) - 1j * y * mean / spread

    fall = lax.stop_gradient(-centred(jnp.array(_LADDER.tolist())).real)
    cutoff = jnp.clip(first_passage(_LADDER, fall, 20.0), 7.0, _LONGEST)
    step = cutoff / _POINTS
    y = step * (np.arange(_POINTS) + 0.5)
    if method.continuous:
        # Z is a Gaussian plus a weighted sum of χ², so its transform is analytic within 1/√2 of the axis.
        line = Line(jnp.asarray(0.6), cutoff)
        nodes = line.nodes(_NODES)
        logarithm = line.interpolate(centred(nodes) / nodes**2, _POINTS)[0].joined() * y**2
    else:
        logarithm = centred(y)
    terms = (jnp.exp(-y * y / 2) - bounded_exp(logarithm)) * step / (np.pi * y * y)

    z = (strike - mean) / spread
    depth = jnp.where(z < 0, z, -z)
    outside = spread * (norm.pdf(depth) + depth * norm.cdf(depth) + fourier_sum(Split.of(terms), z * step))
    outside = jnp.clip(outside, 0.0, strike)
    return outside + jnp.where(z < 0, mean - strike, 0.0), outside + jnp.where(z < 0, 0.0, strike - mean)
