"""Options on the return over a period that starts later."""

from jax import Array

from jaxstein.base.arrays import Numeric, as_array, broadcast_shape, is_traced, lenient, namespace
from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import NON_NEGATIVE
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import DEFAULT_QUADRATURE, finer_pricer
from jaxstein.engine.inversion.quadrature import Quadrature, Smile
from jaxstein.engine.periods import Periods, PeriodWork, evaluate_periods
from jaxstein.engine.rows import Pricer
from jaxstein.engine.smile import bounded_smile
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.european import Valuation, compare_prices, implied_from
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.legendre.later import seen_from_today
from jaxstein.transform.method import Method


def forward_start_price(
    model: SteinStein,
    strike: Numeric,
    start: Numeric,
    maturity: Numeric,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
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
    return evaluate_periods(
        _price, model, *later_contracts(strike, start, maturity, discount, is_call), (method, quadrature)
    )


def forward_implied_vol(
    model: SteinStein,
    strike: Numeric,
    start: Numeric,
    maturity: Numeric,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """The Black volatility of `forward_start_price`, over the time from the start to the maturity.

    Args:
        model, strike, start, maturity, method, quadrature: as for `forward_start_price`.

    Returns:
        Decimal volatilities in the broadcast shape; NaN where `implied_vol` would be.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return evaluate_periods(
        _implied_vol, model, *later_contracts(strike, start, maturity), (method, quadrature)
    )


def forward_start_price_error(
    model: SteinStein,
    strike: Numeric,
    start: Numeric,
    maturity: Numeric,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """An estimate of the absolute error of `forward_start_price`, from computing it again at twice the resolution.

    Args:
        model, strike, start, maturity, discount, is_call, method, quadrature: as for `forward_start_price`.

    Returns:
        An array with its shape and units.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    terms = later_contracts(strike, start, maturity, discount, is_call)
    return evaluate_periods(later_valuation, model, *terms, (method, quadrature)).price_error


def forward_implied_vol_error(
    model: SteinStein,
    strike: Numeric,
    start: Numeric,
    maturity: Numeric,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """An estimate of the absolute error of `forward_implied_vol`, from computing it again at twice the resolution.

    Args:
        model, strike, start, maturity, method, quadrature: as for `forward_implied_vol`.

    Returns:
        An array with its shape and units.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    terms = later_contracts(strike, start, maturity)
    return evaluate_periods(later_valuation, model, *terms, (method, quadrature)).implied_vol_error


@lenient
def later_contracts(
    strike: Numeric, start: Numeric, maturity: Numeric, discount: Numeric = 1.0, is_call: Numeric = True
) -> tuple[Array, Contracts]:
    """The start, and the options with their maturities counted from it."""
    start, maturity = NON_NEGATIVE.checked("start", start), NON_NEGATIVE.checked("maturity", maturity)
    broadcast_shape(strike=as_array("strike", strike), start=start, maturity=maturity)
    tenor = namespace((start, maturity)).subtract(maturity, start)
    if not is_traced(tenor) and (tenor < 0).any():
        raise Refusal("maturity counts from today, so it must not be before start")
    return start, contracts(strike, tenor, 1.0, discount, is_call)


def _smile(model: SteinStein, start: Array, tenor: Array, pricer: Pricer, log_strike: Array) -> Smile:
    return bounded_smile(*seen_from_today(model, start, tenor, pricer[0].size), *pricer)(log_strike)


_SMILE = PeriodWork(_smile, "the pricer of forward starts")


def _price(periods: Periods, model: SteinStein, options: Contracts, pricer: Pricer) -> Array:
    return options.quoted(periods.rows(_SMILE, model, options, pricer).price)


def _implied_vol(periods: Periods, model: SteinStein, options: Contracts, pricer: Pricer) -> Array:
    return periods.elementwise(implied_from, options, periods.rows(_SMILE, model, options, pricer))


def later_valuation(periods: Periods, model: SteinStein, options: Contracts, pricer: Pricer) -> Valuation:
    finer, factor = finer_pricer(pricer)
    smiles = (periods.rows(_SMILE, model, options, each) for each in (pricer, finer))
    return periods.elementwise(compare_prices, options, *smiles, factor)
