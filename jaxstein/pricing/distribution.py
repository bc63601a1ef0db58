"""The law of the underlying at a maturity: digital options and the density."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxstein.base.arrays import Numeric, broadcast_shape, lenient, precision
from jaxstein.base.mapping import per_maturity
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.fourier.determinant import DEFAULT_METHOD
from jaxstein.fourier.method import Method
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.pricing.contracts import Contracts, contracts
from jaxstein.pricing.european import DEFAULT_QUADRATURE, check_settings, faded, finer_settings
from jaxstein.pricing.midpoint import LongMidpoint, Midpoint
from jaxstein.pricing.quadrature import Quadrature

# Derivatives of a rule's own noise are taken to be this many times larger, per order.
_NOISE_GROWTH = 100.0
# The transform of one maturity costs about as much as this many levels, on the longer line.
_LEVELS_PER_TRANSFORM = 50


class Distribution(NamedTuple):
    """For each contract, or the error in that."""

    digital: Array  # discounted
    density: Array  # at the strike


def digital(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """The price of a cash-or-nothing option: a call pays 1 if the underlying ends above the strike, else a put does.

    Args:
        model, strike, maturity, forward, discount, is_call, method, quadrature: as for `price`.

    Returns:
        An array with the broadcast shape of the five contract arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _checked(
        model, contracts(strike, maturity, forward, discount, is_call), method, quadrature
    ).digital


def digital_error(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """An estimate of the absolute error of `digital`, from computing it again at twice the resolution.

    Args:
        model, strike, maturity, forward, discount, is_call, method, quadrature: as for `price`.

    Returns:
        An array with the shape and units of the digital.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    options = contracts(strike, maturity, forward, discount, is_call)
    return _checked(model, options, method, quadrature, error=True).digital


def density(
    model: SteinStein,
    level: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """The risk-neutral density of the underlying at the maturity.

    Args:
        level: of the underlying, at least 0, in the units of `forward`.
        model, maturity, forward, method, quadrature: as for `price`.

    Returns:
        Probability per unit of the underlying, in the broadcast shape. It is zero where it is too small to
        resolve, and at level 0. At maturity 0 it is infinite on the forward.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _checked(model, _at_levels(level, maturity, forward), method, quadrature).density


def density_error(
    model: SteinStein,
    level: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """An estimate of the absolute error of `density`, from computing it again at twice the resolution.

    Args:
        model, level, maturity, forward, method, quadrature: as for `density`.

    Returns:
        An array with the shape and units of the density.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _checked(model, _at_levels(level, maturity, forward), method, quadrature, error=True).density


def _at_levels(level: Numeric, maturity: Numeric, forward: Numeric) -> Contracts:
    options = contracts(NON_NEGATIVE.checked("level", level), maturity, forward)
    broadcast_shape(level=options.strike, maturity=options.maturity, forward=options.forward)
    return options


def _checked(
    model: SteinStein, options: Contracts, method: Method, quadrature: Quadrature, error: bool = False
) -> Distribution:
    check_model(model)
    check_settings(method, quadrature)

    def on_rows(options: Contracts) -> Distribution:
        values, noise = distribution(model, options, method, quadrature)
        method.raise_on_nan(values.digital)
        if not error:
            return values
        *finer, factor = finer_settings(method, quadrature)
        return _errors(values, distribution(model, options, *finer)[0], noise, factor)

    return options.by_maturity(on_rows, row_cost=_LEVELS_PER_TRANSFORM)


@jax.jit
@lenient
def _errors(values: Distribution, finer: Distribution, noise: Distribution, factor: float) -> Distribution:
    return jax.tree.map(
        lambda a, b, c: jnp.where(a == b, 0.0, factor * jnp.abs(a - b)) + c, values, finer, noise
    )


@jax.jit
@lenient
def distribution(
    model: SteinStein, options: Contracts, method: Method, quadrature: Quadrature
) -> tuple[Distribution, Distribution]:
    """The values, and the noise that the quadrature leaves in them."""
    if 0 in options.shape:
        return (Distribution(jnp.zeros(options.shape), jnp.zeros(options.shape)),) * 2
    model, model_valid = model.sanitised()
    options, valid = options.sanitised()
    k, work = options.log_strike, _by_differentiating
    # The longer line would be slow for a method that runs at every point, and past the end of a grid for others.
    if type(quadrature) is Midpoint and method.continuous and not method.failure:
        work, quadrature = _from_the_transform, LongMidpoint(quadrature.level)
    tail, tail_noise, height, height_noise = per_maturity(
        functools.partial(work, model, method, quadrature),
        options.safe_maturity,
        k,
        bytes_each=lambda strikes: (
            method.working_bytes(quadrature.evaluations(method)) + 2**20 + 16384 * strikes
        ),
    )
    tail_noise, height_noise = (jnp.maximum(x, precision().tiny ** 0.25) for x in (tail_noise, height_noise))
    live = options.has_time_value
    tail_unit = jnp.where(live, jnp.exp(-k / 2), 0.0)
    height_unit = tail_unit / jnp.where(live, options.strike, 1.0)

    # The chance of ending beyond the strike, seen from the forward.
    beyond = faded(tail, tail_noise) * tail_unit
    beyond = jnp.where(beyond > 1, 1.0, beyond)
    pays = jnp.where(options.is_call == (options.strike < options.forward), 1 - beyond, beyond)
    certain = (options.maturity == 0) & (options.strike == options.forward)
    values = Distribution(
        options.discount * pays, jnp.where(certain, jnp.inf, faded(height, height_noise) * height_unit)
    )
    noise = Distribution(
        options.discount * jnp.minimum(tail_noise * tail_unit, 1.0), height_noise * height_unit
    )
    valid = jnp.broadcast_to(model_valid & valid, options.shape)
    return jax.tree.map(lambda value: jnp.where(valid, value, jnp.nan), (values, noise))


def _from_the_transform(
    model: SteinStein, method: Method, quadrature: Quadrature, maturity: Array, k: Array
) -> tuple[Array, ...]:
    """e^(k/2) times the chance of ending beyond each log-strike k, and times the log-price's density; with noises."""
    assert isinstance(quadrature, Midpoint)
    integrand = quadrature.integrand(model, method, maturity)
    slope, bend = (integrand.integral(k, order) for order in (1, 2))
    deviation, side = jnp.sqrt(integrand.variance), jnp.where(k < 0, 1.0, -1.0)
    z = k / deviation + deviation / 2
    tail = jnp.exp(k / 2) * ndtr(side * z) + side * slope.price
    height = jnp.exp((k - z * z) / 2) / (math.sqrt(2 * math.pi) * deviation) + bend.price
    return tail, slope.noise, height, bend.noise


def _by_differentiating(
    model: SteinStein, method: Method, quadrature: Quadrature, maturity: Array, k: Array
) -> tuple[Array, ...]:
    """The same from any rule's prices."""
    ones = jnp.ones_like(k)

    def with_slope(k: Array) -> tuple[tuple[Array, Array], Array]:
        price, slope, noise = jax.jvp(
            lambda k: tuple(quadrature.smile(model, method, maturity, k)), (k,), (ones,), has_aux=True
        )
        return (price, slope), noise

    (price, slope), (_, bend), noise = jax.jvp(with_slope, (k,), (ones,), has_aux=True)
    tail = jnp.where(k < 0, 1.0, -1.0) * (price / 2 + slope)
    return tail, _NOISE_GROWTH * noise, bend - price / 4, _NOISE_GROWTH**2 * noise
