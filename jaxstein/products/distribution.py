"""The law of the underlying at a maturity: digital options and the density."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxstein.base.arrays import Numeric, broadcast_shape, precision
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import DEFAULT_QUADRATURE, Engine, evaluate, finer_pricer
from jaxstein.engine.inversion.integrand import Integrand
from jaxstein.engine.inversion.midpoint import LongMidpoint, Midpoint
from jaxstein.engine.inversion.quadrature import Quadrature, SmileAt, smile_at
from jaxstein.engine.rows import Pricer, RowWork
from jaxstein.engine.smile import faded_but_sloping
from jaxstein.model.stein_stein import SteinStein
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method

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
    return evaluate(_errors if error else _values, model, options, method, quadrature, _LEVELS_PER_TRANSFORM)


def _values(engine: Engine, model: SteinStein, options: Contracts, pricer: Pricer) -> Distribution:
    return distribution(engine, model, options, pricer)[0]


def _errors(engine: Engine, model: SteinStein, options: Contracts, pricer: Pricer) -> Distribution:
    finer, factor = finer_pricer(pricer)
    values, noise = distribution(engine, model, options, pricer)
    closer, xp = _values(engine, model, options, finer), options.namespace
    return jax.tree.map(lambda a, b, c: xp.where(a == b, 0.0, factor * abs(a - b)) + c, values, closer, noise)


def distribution(
    engine: Engine, model: SteinStein, options: Contracts, pricer: Pricer
) -> tuple[Distribution, Distribution]:
    """The values, and the noise that the quadrature leaves in them."""
    return engine.elementwise(_quoted, options, engine.rows(_LAW, model, options, pricer))


class _Law(NamedTuple):
    """e^(k/2) times the chance of ending beyond each log-strike k, and times the log-price's density."""

    tail: Array
    tail_noise: Array
    height: Array
    height_noise: Array


def _quoted(options: Contracts, law: _Law) -> tuple[Distribution, Distribution]:
    tail_noise, height_noise = (
        jnp.maximum(x, precision().tiny ** 0.25) for x in (law.tail_noise, law.height_noise)
    )
    live = options.has_time_value
    tail_unit = jnp.where(live, jnp.exp(-options.log_strike / 2), 0.0)
    height_unit = tail_unit / jnp.where(live, options.strike, 1.0)

    # The chance of ending beyond the strike, seen from the forward.
    beyond = faded_but_sloping(law.tail, tail_noise) * tail_unit
    beyond = jnp.where(beyond > 1, 1.0, beyond)
    pays = jnp.where(options.is_call == (options.strike < options.forward), 1 - beyond, beyond)
    certain = (options.maturity == 0) & (options.strike == options.forward)
    values = Distribution(
        options.discount * pays,
        jnp.where(certain, jnp.inf, faded_but_sloping(law.height, height_noise) * height_unit),
    )
    noise = Distribution(
        options.discount * jnp.minimum(tail_noise * tail_unit, 1.0), height_noise * height_unit
    )
    return values, noise


def _law(
    model: SteinStein, maturity: Array, method: Method, quadrature: Quadrature
) -> Callable[[Array], _Law]:
    model, maturity = model.steady(maturity)
    # The longer line would be slow for a method that runs at every point, and past the end of a grid for others.
    if type(quadrature) is Midpoint and method.continuous and not method.failure:
        return _from_the_transform(LongMidpoint(quadrature.level).integrand(model, method, maturity))
    return functools.partial(_by_differentiating, smile_at(quadrature, model, method, maturity))


_LAW = RowWork(_law, "the density", row_bytes=2**20, strike_bytes=16384)


def _from_the_transform(integrand: Integrand) -> Callable[[Array], _Law]:
    slopes, bends, deviation = (
        integrand.integral(order=1),
        integrand.integral(order=2),
        jnp.sqrt(integrand.variance),
    )

    def at(k: Array) -> _Law:
        slope, bend = slopes(k), bends(k)
        side, z = jnp.where(k < 0, 1.0, -1.0), k / deviation + deviation / 2
        tail = jnp.exp(k / 2) * ndtr(side * z) + side * slope.price
        height = jnp.exp((k - z * z) / 2) / (math.sqrt(2 * math.pi) * deviation) + bend.price
        return _Law(tail, slope.noise, height, bend.noise)

    return at


def _by_differentiating(smile: SmileAt, k: Array) -> _Law:
    """The same from any rule's prices."""
    ones = jnp.ones_like(k)

    def with_slope(k: Array) -> tuple[tuple[Array, Array], Array]:
        price, slope, noise = jax.jvp(lambda k: tuple(smile(k)), (k,), (ones,), has_aux=True)
        return (price, slope), noise

    (price, slope), (_, bend), noise = jax.jvp(with_slope, (k,), (ones,), has_aux=True)
    tail = jnp.where(k < 0, 1.0, -1.0) * (price / 2 + slope)
    return _Law(tail, _NOISE_GROWTH * noise, bend - price / 4, _NOISE_GROWTH**2 * noise)
