"""The slope of the smile at the money, and how the smile moves with the underlying."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxstein.base.arrays import Numeric, precision
from jaxstein.base.module import with_fields
from jaxstein.base.rules import tanh_sinh
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import DEFAULT_QUADRATURE, Engine, evaluate, finer_pricer
from jaxstein.engine.inversion.quadrature import Quadrature, Smile
from jaxstein.engine.periods import Periods, PeriodWork, evaluate_periods
from jaxstein.engine.rows import Pricer
from jaxstein.engine.smile import PRICES, bounded_smile
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.black import normalised_vega
from jaxstein.products.distribution import distribution
from jaxstein.products.european import implied_from
from jaxstein.products.forward_variance import rate_of_squared_jumps
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.legendre.later import project_with
from jaxstein.transform.method import Method


def atm_skew(
    model: SteinStein,
    maturity: Numeric,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """The slope of the implied volatility in the logarithm of the strike, at the forward.

    Args:
        model, maturity, method, quadrature: as for `price`.

    Returns:
        An array with the shape of `maturity`; NaN at maturity 0.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return evaluate(_skew, model, contracts(1.0, maturity, 1.0), method, quadrature)


def skew_stickiness(
    model: SteinStein,
    maturity: Numeric,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """Bergomi's skew-stickiness ratio today: Cov(dσ, d log S) / (Var(d log S) · skew).

    σ is the at-the-money volatility of this maturity, and the skew is `atm_skew`. Jumps leave σ where it was. So
    they add nothing to the covariance, but they do add to the variance and to the skew. Without jumps the ratio tends to
    H + 3/2 at short maturities.

    Args:
        model, maturity: as for `price`.
        method, quadrature: as for `forward_start_price`.

    Returns:
        An array with the shape of `maturity`. It is NaN at maturity 0, and where the skew or today's variance is zero.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    options = contracts(1.0, maturity, 1.0)
    move = evaluate_periods(_move_with_spot, model, np.zeros(()), options, (method, quadrature))  # type: ignore[arg-type]
    return _ratio(move, atm_skew(model, maturity, method, quadrature))


def atm_skew_error(
    model: SteinStein,
    maturity: Numeric,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """An estimate of the absolute error of `atm_skew`, from computing it again at twice the resolution.

    Args:
        model, maturity, method, quadrature: as for `atm_skew`.

    Returns:
        An array with its shape and units.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _error(atm_skew, model, maturity, (method, quadrature))


def skew_stickiness_error(
    model: SteinStein,
    maturity: Numeric,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Array:
    """An estimate of the absolute error of `skew_stickiness`, from computing it again at twice the resolution.

    Args:
        model, maturity, method, quadrature: as for `skew_stickiness`.

    Returns:
        An array with its shape and units.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return _error(skew_stickiness, model, maturity, (method, quadrature))


def _error(product: Callable[..., Array], model: SteinStein, maturity: Numeric, pricer: Pricer) -> Array:
    value, (finer, factor) = product(model, maturity, *pricer), finer_pricer(pricer)
    return factor * jnp.abs(value - product(model, maturity, *finer))


@jax.jit
def _ratio(move: Array, skew: Array) -> Array:
    is_flat = jnp.abs(skew) < precision().eps ** 0.5
    return jnp.where(is_flat, jnp.nan, move / jnp.where(is_flat, 1.0, skew))


def _skew(engine: Engine, model: SteinStein, options: Contracts, pricer: Pricer) -> Array:
    prices, law = engine.rows(PRICES, model, options, pricer), distribution(engine, model, options, pricer)[0]
    return engine.elementwise(_skew_from_digital, options, prices, law.digital)


def _at_the_money(options: Contracts, prices: Smile) -> tuple[Array, Array]:
    """Black's standard deviation, and the normalised price's slope in the volatility."""
    root_time = jnp.sqrt(options.safe_maturity)
    deviation = implied_from(options, prices) * root_time
    return deviation, normalised_vega(jnp.zeros_like(deviation), deviation) * root_time


def _skew_from_digital(options: Contracts, prices: Smile, digital: Array) -> Array:
    """A digital is worth Black's, less the vega times the skew."""
    deviation, vega = _at_the_money(options, prices)
    return (ndtr(-deviation / 2) - digital) / vega


def _price_and_beta(
    model: SteinStein, _: Array, maturity: Array, pricer: Pricer, log_strike: Array
) -> tuple[Smile, Array]:
    """The regression of the normalised price on log S. A shock dW adds ν·K(t, 0)·dW to the curve."""
    (steady, time), modes, zero = model.steady(maturity), pricer[0].size, jnp.zeros(())
    response = model.nu * model.kernel.at_lag(zero, time * tanh_sinh(modes).nodes)

    def shocked(size: Array) -> Smile:
        curve = project_with(steady, time, modes, size * response)
        return bounded_smile(with_fields(steady, curve=curve), time, *pricer)(log_strike)

    prices, slopes = jax.jvp(shocked, (zero,), (zero + 1,))
    volatility, first_instant = model.input_curve(zero), zero + precision().tiny ** 0.5
    return prices, slopes.price * model.rho * volatility / (
        volatility**2 + rate_of_squared_jumps(model, first_instant)
    )


_BETA = PeriodWork(_price_and_beta, "the skew-stickiness ratio")


def _move_with_spot(periods: Periods, model: SteinStein, options: Contracts, pricer: Pricer) -> Array:
    return periods.elementwise(_in_volatility, options, *periods.rows(_BETA, model, options, pricer))


def _in_volatility(options: Contracts, prices: Smile, beta: Array) -> Array:
    _, vega = _at_the_money(options, prices)
    return beta / vega
