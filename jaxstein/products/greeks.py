"""Sensitivities of a European option: from the law of the underlying, and by automatic differentiation."""

import jax
from jax import Array

from jaxstein.base.arrays import Numeric
from jaxstein.base.module import Module
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import DEFAULT_QUADRATURE, Engine, evaluate, finer_pricer
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.rows import Pricer
from jaxstein.engine.smile import PRICES
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.distribution import distribution
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method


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

    Example:
        >>> flat = js.rough_stein_stein(x0=0.2, theta=0.0, kappa=0.0, nu=0.0, rho=0.0, hurst=0.5)  # Black's model
        >>> found = js.greeks(flat, strike=100, maturity=1.0, forward=100)
        >>> print(f"{found.delta:.3f} {found.model.curve.x0:.2f}")
        0.540 39.70
    """
    return evaluate(
        option_greeks, model, contracts(strike, maturity, forward, discount, is_call), method, quadrature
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
    return evaluate(
        _errors, model, contracts(strike, maturity, forward, discount, is_call), method, quadrature
    )


def option_greeks(engine: Engine, model: SteinStein, options: Contracts, pricer: Pricer) -> Greeks:
    return _greeks_and_noise(engine, model, options, pricer)[0]


def _errors(engine: Engine, model: SteinStein, options: Contracts, pricer: Pricer) -> Greeks:
    values, noise = _greeks_and_noise(engine, model, options, pricer)
    finer, factor = finer_pricer(pricer)
    gaps = jax.tree.map(
        lambda a, b: factor * abs(a - b), values, option_greeks(engine, model, options, finer)
    )
    return gaps.replace(**{name: getattr(gaps, name) + value for name, value in noise.items()})


def _greeks_and_noise(
    engine: Engine, model: SteinStein, options: Contracts, pricer: Pricer
) -> tuple[Greeks, dict[str, Array]]:
    prices, slopes = engine.rows_and_slopes(PRICES, model, options, pricer)
    xp, value, price_noise = options.namespace, options.quoted(prices.price), options.unit * prices.noise
    # A price that is held at its upper bound does not move.
    unit = xp.where(options.intrinsic + options.unit * prices.price > options.upper_bound, 0.0, options.unit)

    def quoted(slope: Array) -> Array:
        own_axes = (1,) * (slope.ndim - prices.price.ndim)
        return slope * xp.reshape(unit, unit.shape + own_axes)

    # A price scales with the forward and the strike together, so its slopes in one give those in the other.
    law, law_noise = distribution(engine, model, options, pricer)
    moneyness = options.strike / options.forward
    per_density = options.discount * moneyness**2
    cash = xp.where(options.is_call, options.strike, -options.strike) * law.digital
    result = Greeks(
        price=value,
        delta=(value + cash) / options.forward,
        gamma=xp.where(options.maturity > 0, per_density * law.density, 0.0),
        theta=-quoted(slopes.maturity),
        rho=options.maturity * cash,
        model=jax.tree.map(quoted, slopes.model),
    )
    noise = {
        "price": price_noise,
        "delta": price_noise / options.forward + moneyness * law_noise.digital,
        "gamma": per_density * law_noise.density,
        "rho": options.maturity * options.strike * law_noise.digital,
    }
    return result, noise
