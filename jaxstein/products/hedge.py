"""The hedge in the underlying that leaves the least variance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot, precision
from jaxstein.base.day_count import DAYS_A_YEAR
from jaxstein.base.rules import tanh_sinh
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import Pricing, evaluated
from jaxstein.engine.inversion.quadrature import Quadrature
from jaxstein.engine.pricer import DEFAULT_QUADRATURE, Pricer, mixed
from jaxstein.engine.product import Product, Valued
from jaxstein.model.overlay import Mixture
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.distribution import LAW_BYTES, distribution
from jaxstein.products.paths.unequal_cells import squared_norms
from jaxstein.products.skew import at_spike_variance, covariance_through_v, with_slopes_in_a_shock
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.method import Method

# Rises fade out at this level, over this width. Fits have rare ones that no quote sees, and whose variance is infinite.
_HIGHEST, _FADING = 2.0, 0.1
_LEAST_SHARE = 0.1  # of the variance in a day's time
_LARGEST = 6.0  # of a jump in the logarithm


@evaluated
def minimum_variance_delta(
    model: SteinStein,
    strike: Numeric,
    maturity: Numeric,
    forward: Numeric = None,
    discount: Numeric = 1.0,
    is_call: Numeric = True,
    method: Method = DEFAULT_METHOD,
    quadrature: Quadrature = DEFAULT_QUADRATURE,
) -> Pricing[Array]:
    """The regression of an option's next move on its forward's: the delta to hedge with, if no other option is used.

    Unlike `Greeks.delta`, it counts that the volatility moves with the forward, and that both may jump. Jumps that would more
    than double the forward are left out. A chain that ends within three months does not determine it: take Black's delta there.

    Args:
        model, strike, maturity, forward, discount, is_call: as for `price`.
        method, quadrature: as for `forward_start_price`.

    Returns:
        An array with the broadcast shape, per unit of the forward.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    (pricer := Pricer(method, quadrature)).check_takes_projections()
    return Pricing(_HEDGE, model, contracts(strike, maturity, forward, discount, is_call), pricer)


def _hedge(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    """Rates are per year of business time."""
    prices, slopes = with_slopes_in_a_shock(model, row, pricer)
    cash = jnp.where(row.is_call, row.strike, -row.strike) * distribution(model, row, pricer)[0].digital
    delta, plain = (row.quoted(prices.price) + cash) / row.forward, model.beneath_overlay()
    now, volatility = jnp.zeros(()) + precision().tiny ** 0.25, model.input_curve(jnp.zeros(()))
    # Normalised prices are out of the money. The intrinsic value adds its own slope.
    of_intrinsic = row.discount * jnp.where(
        row.is_call == (row.strike < row.forward), jnp.where(row.is_call, 1, -1), 0
    )
    covariance, variance = model.rho * volatility * slopes.price, volatility**2
    if (spikes := model.spikes) is not None:
        covariance, variance = covariance + covariance_through_v(model, row, pricer), variance + spikes.level
    # A fit may leave today's volatility near zero, though it is not so for long. The hedge would then have no bound.
    day = plain.business_time(jnp.zeros(()) + 1 / DAYS_A_YEAR)
    variance = jnp.maximum(
        variance,
        _LEAST_SHARE * (model.input_curve(day) ** 2 + model.nu**2 * squared_norms(model.kernel, day)),
    )
    jumps, of_jumps = [], jnp.zeros(())
    if (law := plain.steady(now)[0].jumps) is not None:
        nodes, weights = tanh_sinh(0)
        for rate, size in law.kinds():
            levels = jnp.exp(size(jnp.asarray(np.minimum(nodes, 1 - 1e-15))).clip(-_LARGEST, _LARGEST))
            moves = rate * weights * (levels - 1) * jax.nn.sigmoid((_HIGHEST - levels) / _FADING)
            jumps.append((functools.partial(pricer.smile, model, row.safe_maturity), Mixture(levels, moves)))
            of_jumps += dot(moves, levels - 1)
    if (overlay := model.overlay) is not None:
        rates, laws = overlay.after_first_move(row.safe_maturity)
        moves = rates / plain.clock.speed(now) * (overlay.levels - 1)  # type: ignore[union-attr]
        jumps.append(
            (
                functools.partial(pricer.smile, plain, row.safe_maturity),
                Mixture(overlay.levels, dot(moves, laws.probabilities)),
            )
        )
        of_jumps += dot(moves, overlay.levels - 1)
    if spikes is not None:
        rates, falls, after = spikes.first_moves()
        moves = rates * jnp.expm1(falls)
        covariance += dot(
            moves,
            jax.vmap(functools.partial(at_spike_variance, model, row, pricer))(after, falls) - prices.price,
        )
        of_jumps += dot(moves, jnp.expm1(falls))
    for at, mixture in jumps:
        covariance += mixed(at, mixture, row.log_strike).price - mixture.probabilities.sum() * prices.price
    excess, variance = (
        covariance * row.unit / row.forward + of_jumps * (of_intrinsic - delta),
        variance + of_jumps,
    )
    return Valued(delta + excess / jnp.where(variance > 0, variance, jnp.inf), prices.noise)


_HEDGE = Product(_hedge, "the hedge", width=16, contract_bytes=16 * LAW_BYTES, projects_curve=True)
