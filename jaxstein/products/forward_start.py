"""Options on the return over a period that starts later."""

from typing import Any

import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, as_array, broadcast_shape, is_traced, lenient, namespace
from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.engine.contracts import HIGHEST_RATIO, Contracts, contracts
from jaxstein.engine.evaluation import Pricing, error_of, evaluated
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.pricer import DEFAULT_QUADRATURE, Pricer
from jaxstein.engine.product import Product
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.european import IMPLIED_VOL, PRICE
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method

# The working memory for what precedes one start.
_PAST_BYTES = 2**22


@evaluated
def forward_start_price(
    model: SteinStein,
    strike: Numeric,
    start: Numeric,
    maturity: Numeric,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Pricing[Array]:
    """The price of a call or put on S(maturity)/S(start), which is paid at the maturity.

    S is the forward, so the ratio has the mean one. For an option on the spot's ratio, whose mean is the
    growth G of the forward curve over the period, take G times the price at the strike K/G.

    Args:
        model: one parameter set.
        strike: a share of S(start), at least 0, such as 1.05.
        start: in years, at least 0.
        maturity: in years from today, at least `start`.
        discount, is_call: as for `price`.
        method: `Determinant(Legendre(n))`.
        quadrature: `Midpoint` or `GaussLaguerre`.

    Returns:
        An array with the broadcast shape of the five contract arguments.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.

    Example:
        >>> flat = js.rough_stein_stein(x0=0.2, theta=0.0, kappa=0.0, nu=0.0, rho=0.0, hurst=0.5)  # Black's model
        >>> print(f"{js.forward_start_price(flat, strike=1.0, start=0.5, maturity=1.5):.5f}")
        0.07966
    """
    return starting_later(
        PRICE, model, later_contracts(strike, start, maturity, discount, is_call), Pricer(method, quadrature)
    )


@evaluated
def forward_implied_vol(
    model: SteinStein,
    strike: Numeric,
    start: Numeric,
    maturity: Numeric,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Pricing[Array]:
    """The Black volatility of `forward_start_price`, over the time from the start to the maturity.

    Args:
        model, strike, start, maturity, method, quadrature: as for `forward_start_price`.

    Returns:
        Decimal volatilities in the broadcast shape; NaN where `implied_vol` would be.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return starting_later(
        IMPLIED_VOL, model, later_contracts(strike, start, maturity), Pricer(method, quadrature)
    )


forward_start_price_error = error_of(forward_start_price)
forward_implied_vol_error = error_of(forward_implied_vol)


def starting_later(product: Product, model: SteinStein, terms: Contracts, pricer: Pricer) -> Pricing[Any]:
    pricer.check_takes_projections()
    return Pricing(
        product._replace(
            projects_curve=True, contract_bytes=max(product.contract_bytes, _PAST_BYTES // product.width)
        ),
        model,
        terms,
        pricer,
    )


@lenient
def later_contracts(
    strike: Numeric, start: Numeric, maturity: Numeric, discount: Numeric = 1.0, is_call: Numeric = True
) -> Contracts:
    start, maturity = NON_NEGATIVE.checked("start", start), NON_NEGATIVE.checked("maturity", maturity)
    broadcast_shape(strike=as_array("strike", strike), start=start, maturity=maturity)
    tenor = namespace((start, maturity)).subtract(maturity, start)
    if not is_traced(tenor) and (tenor < 0).any():
        raise Refusal("maturity counts from today, so it must not be before start")
    options = contracts(strike, tenor, 1.0, discount, is_call)
    if not is_traced(strike) and options.strike.size and (lowest := np.min(options.strike)) > HIGHEST_RATIO:
        raise Refusal(
            f"the lowest strike is {lowest:g}, but it is a share of the spot at the start, such as 1.05"
        )
    return options._replace(start=start)
