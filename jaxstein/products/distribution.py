"""The law of the underlying at a maturity: digital options and the density."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxstein.base.arrays import Numeric, broadcast_shape, dot, precision
from jaxstein.base.grouping import map_fields
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import Pricing, error_of, evaluated
from jaxstein.engine.inversion.integrand import Integrand
from jaxstein.engine.inversion.midpoint import LongMidpoint, Midpoint
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.pricer import DEFAULT_QUADRATURE, Pricer
from jaxstein.engine.product import Product, Valued
from jaxstein.engine.smile import faded_but_sloping
from jaxstein.model.stein_stein import SteinStein
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method

# Derivatives of a rule's own noise are taken to be this many times larger, per order.
_NOISE_GROWTH = 100.0
# The working memory of a strike, with its share of the longer line.
LAW_BYTES = 2**16


class Distribution(NamedTuple):
    """For each contract, or the error in that."""

    digital: Array  # discounted
    density: Array  # at the strike


@evaluated
def digital(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = None,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Pricing[Array]:
    """The price of a cash-or-nothing option: a call pays 1 if the underlying ends above the strike, else a put does.

    Args:
        model, strike, maturity, forward, discount, is_call, method, quadrature: as for `price`.

    Returns:
        An array with the broadcast shape of the five contract arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return Pricing(
        _DIGITAL, model, contracts(strike, maturity, forward, discount, is_call), Pricer(method, quadrature)
    )


@evaluated
def density(
    model: SteinStein,
    level: Numeric,
    maturity: Numeric,
    forward: Numeric = None,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Pricing[Array]:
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
    options = contracts(NON_NEGATIVE.checked("level", level), maturity, forward)
    broadcast_shape(level=options.strike, maturity=options.maturity, forward=options.forward)
    return Pricing(_DENSITY, model, options, Pricer(method, quadrature))


digital_error = error_of(digital)
density_error = error_of(density)


def _digital(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    return Valued(*(each.digital for each in distribution(model, row, pricer)))


def _density(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    return Valued(*(each.density for each in distribution(model, row, pricer)))


_DIGITAL = Product(_digital, "the digital", contract_bytes=LAW_BYTES)
_DENSITY = Product(_density, "the density", contract_bytes=LAW_BYTES)


class _Law(NamedTuple):
    """e^(k/2) times the chance of ending beyond each log-strike k, and times the log-price's density."""

    tail: Array
    tail_noise: Array
    height: Array
    height_noise: Array


def distribution(model: SteinStein, options: Contracts, pricer: Pricer) -> tuple[Distribution, Distribution]:
    """The values, and the noise that the quadrature leaves in them."""
    if model.overlay is not None:
        levels, probabilities = model.overlay.law(options.maturity)
        each = map_fields(options, lambda x: x, lambda x: jnp.repeat(x, len(levels)))
        found = distribution(
            model.beneath_overlay(), each._replace(forward=jnp.outer(options.forward, levels).ravel()), pricer
        )
        # At maturity 0 a density is infinite on each level, though only one has a chance.
        return jax.tree.map(
            lambda x: dot(
                jnp.where((options.maturity > 0) | (levels == 1), x.reshape(-1, len(levels)), 0.0),
                probabilities,
            ),
            found,
        )
    law = _law(*model.steady(options.safe_maturity), pricer, options.log_strike)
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


def _law(model: SteinStein, maturity: Array, pricer: Pricer, k: Array) -> _Law:
    method, quadrature = pricer
    # The longer line would be slow for a method that runs at every point, and past the end of a grid for others.
    if isinstance(quadrature, Midpoint) and method.continuous and not method.failure:
        return _from_the_transform(LongMidpoint(quadrature.level).integrand(model, method, maturity), k)
    return _by_differentiating(functools.partial(quadrature.smile, model, method, maturity), k)


def _from_the_transform(integrand: Integrand, k: Array) -> _Law:
    slope, bend, deviation = (
        integrand.integral(k, order=1),
        integrand.integral(k, order=2),
        jnp.sqrt(integrand.variance),
    )
    side, z = jnp.where(k < 0, 1.0, -1.0), k / deviation + deviation / 2
    tail = jnp.exp(k / 2) * ndtr(side * z) + side * slope.price
    height = jnp.exp((k - z * z) / 2) / (math.sqrt(2 * math.pi) * deviation) + bend.price
    return _Law(tail, slope.noise, height, bend.noise)


def _by_differentiating(smile: Callable[[Array], tuple[Array, Array]], k: Array) -> _Law:
    """The same from any rule's prices."""
    ones = jnp.ones_like(k)

    def with_slope(k: Array) -> tuple[tuple[Array, Array], Array]:
        price, slope, noise = jax.jvp(lambda k: tuple(smile(k)), (k,), (ones,), has_aux=True)
        return (price, slope), noise

    (price, slope), (_, bend), noise = jax.jvp(with_slope, (k,), (ones,), has_aux=True)
    tail, noise = (
        jnp.where(k < 0, 1.0, -1.0) * (price / 2 + slope),
        jnp.where(jnp.isnan(price), jnp.nan, noise),
    )
    return _Law(tail, _NOISE_GROWTH * noise, bend - price / 4, _NOISE_GROWTH**2 * noise)
