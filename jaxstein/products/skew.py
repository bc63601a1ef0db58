"""The slope of the smile at the money, and how the smile moves with the underlying."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxstein.base.arrays import Numeric, dot, precision
from jaxstein.base.module import with_fields
from jaxstein.base.rules import tanh_sinh
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import Pricing, error_of, evaluated
from jaxstein.engine.inversion.quadrature import Quadrature, Smile
from jaxstein.engine.pricer import DEFAULT_QUADRATURE, Pricer, mixed
from jaxstein.engine.product import Product, Valued
from jaxstein.model.overlay import Mixture
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.black import normalised_vega
from jaxstein.products.distribution import LAW_BYTES, distribution
from jaxstein.products.european import implied_from, smile
from jaxstein.products.forward_variance import rate_of_squared_jumps
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.legendre.later import project_with
from jaxstein.transform.method import Method


@evaluated
def atm_skew(
    model: SteinStein,
    maturity: Numeric,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Pricing[Array]:
    """The slope of the implied volatility in the logarithm of the strike, at the forward.

    Args:
        model, maturity, method, quadrature: as for `price`.

    Returns:
        An array with the shape of `maturity`; NaN at maturity 0.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return Pricing(_SKEW, model, contracts(1.0, maturity, 1.0), Pricer(method, quadrature))


@evaluated
def skew_stickiness(
    model: SteinStein,
    maturity: Numeric,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Pricing[Array]:
    """Bergomi's skew-stickiness ratio today: Cov(dσ, d log S) / (Var(d log S) · skew).

    σ is the at-the-money volatility of this maturity, and the skew is `atm_skew`. Jumps leave σ where it was. So
    they add nothing to the covariance, but they do add to the variance and to the skew. Without jumps the ratio tends to
    H + 3/2 at short maturities. Spikes and an overlay's moves do change σ, and count in all three.

    Args:
        model, maturity: as for `price`.
        method, quadrature: as for `forward_start_price`.

    Returns:
        An array with the shape of `maturity`. It is NaN at maturity 0, and where the skew or today's variance is zero.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    (pricer := Pricer(method, quadrature)).check_takes_projections()
    return Pricing(_STICKINESS, model, contracts(1.0, maturity, 1.0), pricer)


atm_skew_error = error_of(atm_skew)
skew_stickiness_error = error_of(skew_stickiness)


def _skew(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    prices = smile(model, row, pricer)
    return Valued(_skew_and_vega(model, row, pricer, prices)[0], prices.noise)


def _skew_and_vega(model: SteinStein, row: Contracts, pricer: Pricer, prices: Smile) -> tuple[Array, Array]:
    """A digital is worth Black's, less the vega times the skew."""
    root_time = jnp.sqrt(row.safe_maturity)
    deviation = implied_from(row, prices) * root_time
    vega = normalised_vega(jnp.zeros_like(deviation), deviation) * root_time
    return (ndtr(-deviation / 2) - distribution(model, row, pricer)[0].digital) / vega, vega


def with_slopes_in_a_shock(model: SteinStein, row: Contracts, pricer: Pricer) -> tuple[Smile, Smile]:
    """A shock dW today adds ν·K(t, 0)·dW to the curve."""
    (steady, time), modes, zero = (
        model.beneath_overlay().steady(row.safe_maturity),
        pricer.method.size,
        jnp.zeros(()),
    )
    response = model.nu * model.kernel.at_lag(zero, time * tanh_sinh(modes).nodes)

    def shocked(size: Array) -> Smile:
        at = functools.partial(
            pricer.smile, with_fields(steady, curve=project_with(steady, time, modes, size * response)), time
        )
        return (
            at(row.log_strike)
            if model.overlay is None
            else mixed(at, model.overlay.law(row.safe_maturity), row.log_strike)
        )

    return jax.jvp(shocked, (zero,), (zero + 1,))


def at_spike_variance(
    model: SteinStein, row: Contracts, pricer: Pricer, level: Array, move: Any = 0.0
) -> Array:
    """The normalised prices if V were this, and the logarithm of the forward had moved."""
    assert model.spikes is not None
    at = functools.partial(
        pricer.smile, with_fields(model, spikes=with_fields(model.spikes, level=level)), row.safe_maturity
    )
    return mixed(at, Mixture(jnp.exp(jnp.array([move])), jnp.ones(1)), row.log_strike).price


def covariance_through_v(model: SteinStein, row: Contracts, pricer: Pricer) -> Array:
    """Of the normalised prices with log S, from V's own noise."""
    spikes = model.spikes
    assert spikes is not None
    at = functools.partial(at_spike_variance, model, row, pricer)
    return jax.jvp(at, (spikes.level,), (spikes.leverage * spikes.noise * spikes.level,))[1]


def _stickiness(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    """From the regression of the normalised price on log S."""
    plain, overlay, zero = model.beneath_overlay(), model.overlay, jnp.zeros(())
    steady, time = plain.steady(row.safe_maturity)
    prices, slopes = with_slopes_in_a_shock(model, row, pricer)
    volatility, first_instant = model.input_curve(zero), zero + precision().tiny ** 0.5
    skew, vega = _skew_and_vega(model, row, pricer, prices)
    covariance, variance = (
        slopes.price / vega * model.rho * volatility,
        volatility**2 + rate_of_squared_jumps(model, first_instant),
    )
    if (spikes := model.spikes) is not None:
        rates, moves, levels = spikes.first_moves()
        after = jax.vmap(functools.partial(at_spike_variance, model, row, pricer))(levels)
        after = jax.vmap(lambda price: implied_from(row, prices._replace(price=price)))(after)
        covariance += covariance_through_v(model, row, pricer) / vega
        covariance += dot(rates * moves, jnp.nan_to_num(after - implied_from(row, prices)))
        variance += spikes.variance(1.0, spikes.level)
    if overlay is not None:
        rates, laws = overlay.after_first_move(row.safe_maturity)
        # The other terms are per year of business time.
        rates, moves = rates / plain.clock.speed(first_instant), jnp.log(overlay.levels)  # type: ignore[union-attr]
        at = functools.partial(pricer.smile, steady, time)
        after = jax.vmap(lambda law: implied_from(row, mixed(at, law, row.log_strike)))(laws)
        covariance += dot(
            rates * moves, jnp.where(rates[:, None] > 0, after - implied_from(row, prices), 0.0)
        )
        variance += dot(rates, moves**2)
    is_flat = jnp.abs(skew) < precision().eps ** 0.5
    return Valued(
        jnp.where(is_flat, jnp.nan, covariance / variance / jnp.where(is_flat, 1.0, skew)), prices.noise
    )


_SKEW = Product(_skew, "the skew", width=1, contract_bytes=64 * LAW_BYTES)
_STICKINESS = _SKEW._replace(on_row=_stickiness, title="the skew-stickiness ratio", projects_curve=True)
