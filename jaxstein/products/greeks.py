"""Sensitivities of a European option: from the law of the underlying, and by automatic differentiation."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxstein.base.arrays import Numeric, dot, precision
from jaxstein.base.module import Module, with_fields
from jaxstein.base.packing import Packing, packed
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import Pricing, error_of, evaluated
from jaxstein.engine.inversion.quadrature import Quadrature, Smile
from jaxstein.engine.pricer import DEFAULT_QUADRATURE, Pricer, mixed
from jaxstein.engine.product import Product, Valued
from jaxstein.model.overlay import Overlay
from jaxstein.model.rolling import roll
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.distribution import LAW_BYTES, distribution
from jaxstein.products.european import implied_from, vega_from
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method


class Greeks(Module):
    """A price and its derivatives, per unit of each input.

    Attributes:
        price: as `price` gives it. The others have its shape.
        delta, gamma: in the forward, with the discount factor and the model fixed.
        theta: −∂/∂maturity per year, with the forward, the discount factor and the model fixed. It compares two expiries
            today, so it is not what a day's passing does: that is `decay`.
        rho: in the continuous interest rate, which moves the forward and the discount factor, at a fixed spot.
        model: shaped like the model; each parameter's place holds the derivative in it, the contracts' axes
            first. So `greeks.model.rho` is the sensitivity to the correlation. An overlay is held fixed, and is None here.
        vega: Black's, at the option's own implied volatility; zero where it has none.
        decay: the change per year as time passes and the model is rolled, with the forward and the discount factor fixed.
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    rho: Array
    model: SteinStein
    vega: Array | None = None
    decay: Array | None = None


@evaluated
def greeks(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = None,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Pricing[Greeks]:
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
    return Pricing(
        GREEKS, model, contracts(strike, maturity, forward, discount, is_call), Pricer(method, quadrature)
    )


greeks_error = error_of(greeks)


def _greeks(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    plain = with_fields(model, overlay=None)
    prices, slopes = _smile_and_slopes(plain, model.overlay, row, pricer)
    value, price_noise = row.quoted(prices.price), row.unit * prices.noise
    # A price that is held at its upper bound does not move.
    unit = jnp.where(row.intrinsic + row.unit * prices.price > row.upper_bound, 0.0, row.unit)
    slopes *= unit[:, None]

    # A price scales with the forward and the strike together, so its slopes in one give those in the other.
    law, law_noise = distribution(model, row, pricer)
    moneyness = row.strike / row.forward
    per_density = row.discount * moneyness**2
    cash = jnp.where(row.is_call, row.strike, -row.strike) * law.digital
    result = Greeks(
        price=value,
        delta=(value + cash) / row.forward,
        gamma=jnp.where(row.maturity > 0, per_density * law.density, 0.0),
        theta=-slopes[:, -1],
        rho=row.maturity * cash,
        model=Packing.of_floats(plain).unpack(slopes),
        vega=row.unit * vega_from(row, implied_from(row, prices)),
        decay=unit * _decay(model, row, pricer),
    )
    noise = jax.tree.map(jnp.zeros_like, result).replace(
        price=price_noise,
        delta=price_noise / row.forward + moneyness * law_noise.digital,
        gamma=per_density * law_noise.density,
        rho=row.maturity * row.strike * law_noise.digital,
    )
    return Valued(result, noise)


GREEKS = Product(_greeks, "the Greeks", contract_bytes=2 * LAW_BYTES)


def _decay(model: SteinStein, row: Contracts, pricer: Pricer) -> Array:
    def later(time: Array) -> Array:
        return pricer.smile(roll(model, time), row.safe_maturity - time, row.log_strike).price

    # A padded part begins with empty intervals at time zero.
    first_instant = jnp.full((), precision().tiny ** 0.25, float)
    return jax.jvp(later, (first_instant,), (jnp.ones(()),))[1]


def _smile_and_slopes(
    model: SteinStein, overlay: Overlay | None, row: Contracts, pricer: Pricer
) -> tuple[Smile, Array]:
    """The slopes are in the model's numbers and then the maturity, by the chain rule through the local model."""

    def localised(numbers: Array) -> tuple[Array, SteinStein]:
        local = pricer.localise(
            with_fields(Packing.of_floats(model).unpack(numbers), overlay=overlay).beneath_overlay(),
            numbers[-1],
        )
        return packed((local, numbers[-1])), local

    def prices(numbers: Array) -> tuple[Array, Smile]:
        at = functools.partial(pricer.smile, Packing.of_floats(local).unpack(numbers), numbers[-1])
        smile = at(row.log_strike) if overlay is None else mixed(at, overlay.law(numbers[-1]), row.log_strike)
        return smile.price, smile

    chain, local = jax.jacfwd(localised, has_aux=True)(packed((model, row.safe_maturity)))
    slopes, smile = jax.jacfwd(prices, has_aux=True)(packed((local, row.safe_maturity)))
    return smile, dot(slopes, chain)
