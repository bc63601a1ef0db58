"""Sensitivities of a European option: from the law of the underlying, and by automatic differentiation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxstein.base.arrays import Numeric, lenient
from jaxstein.base.module import Module
from jaxstein.fourier.determinant import DEFAULT_METHOD
from jaxstein.fourier.method import Method
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.pricing.contracts import Contracts, contracts
from jaxstein.pricing.distribution import distribution
from jaxstein.pricing.european import DEFAULT_QUADRATURE, check_settings, evaluate, finer_settings
from jaxstein.pricing.quadrature import Quadrature, Smile


class Greeks(Module):
    """A price and its derivatives, per unit of each input.

    Attributes:
        price: as `price` gives it. The others have its shape.
        delta, gamma: in the forward, with the discount factor and the model fixed.
        theta: −∂/∂maturity per year, with the forward, the discount factor and the model fixed.
        rho: in the continuous interest rate, which moves the forward and the discount factor, at a fixed spot.
        model: shaped like the model; each parameter's place holds the derivative in it, the contracts' axes
            first. So `greeks.model.rho` is the sensitivity to the correlation.
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    rho: Array
    model: SteinStein


def greeks(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Greeks:
    """The price and its sensitivities.

    Args:
        model, strike, maturity, forward, discount, is_call, method, quadrature: as for `price`.

    Returns:
        A `Greeks`, whose arrays have the broadcast shape.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _checked(
        _greeks, model, contracts(strike, maturity, forward, discount, is_call), method, quadrature
    )


def greeks_error(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = 1.0,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Greeks:
    """An estimate of the absolute error of each of `greeks`, from computing them again at twice the resolution.

    Args:
        model, strike, maturity, forward, discount, is_call, method, quadrature: as for `price`.

    Returns:
        A `Greeks` of errors.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _checked(
        _errors, model, contracts(strike, maturity, forward, discount, is_call), method, quadrature
    )


def _checked(
    work: Callable[..., Greeks], model: SteinStein, options: Contracts, method: Method, quadrature: Quadrature
) -> Greeks:
    check_model(model)
    check_settings(method, quadrature)
    result = options.by_maturity(lambda options: work(model, options, method, quadrature))
    method.raise_on_nan(result.price)
    return result


def _greeks(*job: Any) -> Greeks:
    return _greeks_and_noise(*job)[0]


def _errors(model: SteinStein, options: Contracts, method: Method, quadrature: Quadrature) -> Greeks:
    values, noise = _greeks_and_noise(model, options, method, quadrature)
    *finer, factor = finer_settings(method, quadrature)
    gaps = jax.tree.map(lambda a, b: factor * jnp.abs(a - b), values, _greeks(model, options, *finer))
    return gaps.replace(**{name: getattr(gaps, name) + value for name, value in noise.items()})


@jax.jit
@lenient
def _greeks_and_noise(
    model: SteinStein, options: Contracts, method: Method, quadrature: Quadrature
) -> tuple[Greeks, dict[str, Array]]:
    parameters, rebuild = ravel_pytree(model)

    def moved_price(moves: Array) -> tuple[Array, tuple[Array, Array]]:
        # Each price depends on its own maturity alone, so one shift of them all is enough.
        moved = options._replace(maturity=options.maturity + moves[-1])
        found = evaluate(_price_and_noise, rebuild(parameters + moves[:-1]), moved, method, quadrature)
        return found[0], found

    slopes, (value, price_noise) = jax.jacfwd(moved_price, has_aux=True)(jnp.zeros(len(parameters) + 1))
    # A price scales with the forward and the strike together, so its slopes in one give those in the other.
    law, law_noise = distribution(model, options, method, quadrature)
    moneyness = options.strike / options.forward
    per_density = options.discount * moneyness**2
    cash = jnp.where(options.is_call, 1.0, -1.0) * options.strike * law.digital
    delta, gamma = (
        (value + cash) / options.forward,
        jnp.where(options.maturity > 0, per_density * law.density, 0.0),
    )
    by_parameter = rebuild
    for _ in value.shape:
        by_parameter = jax.vmap(by_parameter)
    rho = options.maturity * cash
    result = Greeks(value, delta, gamma, -slopes[..., -1], rho, by_parameter(slopes[..., :-1]))
    noise = {
        "price": price_noise,
        "delta": price_noise / options.forward + moneyness * law_noise.digital,
        "gamma": per_density * law_noise.density,
        "rho": options.maturity * options.strike * law_noise.digital,
    }
    # Transposed, the contracts' axes come last and broadcast.
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(value).T, jnp.nan, x.T).T, result), noise


def _price_and_noise(model: SteinStein, options: Contracts, prices: Smile, *_: Any) -> tuple[Array, Array]:
    return options.quoted(prices.price), options.unit * prices.noise
