"""Sensitivities of a European option, by automatic differentiation."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxstein.base.arrays import Numeric
from jaxstein.base.module import Module
from jaxstein.fourier.determinant import DEFAULT_METHOD
from jaxstein.fourier.method import Method
from jaxstein.model.stein_stein import SteinStein, check_model
from jaxstein.pricing.contracts import Contracts, contracts
from jaxstein.pricing.european import DEFAULT_QUADRATURE, check_settings, price
from jaxstein.pricing.quadrature import Quadrature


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
    check_model(model)
    check_settings(method, quadrature)
    result = _greeks(model, contracts(strike, maturity, forward, discount, is_call), method, quadrature)
    method.raise_on_nan(result.price)
    return result


@jax.jit
def _greeks(model: SteinStein, options: Contracts, method: Method, quadrature: Quadrature) -> Greeks:
    parameters, rebuild = ravel_pytree(model)

    def moved_price(forward_shift: Array, moves: Array) -> Array:
        moved = options._replace(
            forward=options.forward + forward_shift, maturity=options.maturity + moves[-1]
        )
        return price(rebuild(parameters + moves[:-1]), *moved, method, quadrature)

    zero, one, still = jnp.zeros(()), jnp.ones(()), jnp.zeros(len(parameters) + 1)
    # Each price depends on its own forward and maturity alone, so one shift of them all is enough.
    (value, delta), (_, gamma) = jax.jvp(
        lambda shift: jax.jvp(lambda inner: moved_price(inner, still), (shift,), (one,)), (zero,), (one,)
    )
    slopes = jax.jacfwd(moved_price, argnums=1)(zero, still)
    by_parameter = rebuild
    for _ in value.shape:
        by_parameter = jax.vmap(by_parameter)
    rho = options.maturity * (options.forward * delta - value)
    result = Greeks(value, delta, gamma, -slopes[..., -1], rho, by_parameter(slopes[..., :-1]))
    # Transposed, the contracts' axes come last and broadcast.
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(value).T, jnp.nan, x.T).T, result)
