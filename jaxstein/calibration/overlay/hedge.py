"""How a value follows the quotes through an overlay.

An overlay is fitted again so that each quote keeps its price. So to first order a value moves as the listed options that
replicate it, and only what they leave over follows the dynamics.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxstein.base.module import with_fields
from jaxstein.calibration.overlay.spreads import thinned
from jaxstein.calibration.surface import Surface
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.pricer import Pricer
from jaxstein.model.clock import Clock
from jaxstein.model.stein_stein import SteinStein
from jaxstein.products.european import price
from jaxstein.products.greeks import greeks

# Of each expiry. More would add nothing, since an overlay cannot tell their prices apart.
_MOST_OPTIONS = 40
# Shapes of a payoff that are smaller than this share of the largest are not replicated.
_RIDGE = 1e-3
# A level counts as far as a normal law reaches, of this many times the expiry's deviation.
_REACH = 1.5


class Hedge(NamedTuple):
    vegas: np.ndarray  # of the options held, in the surface's shape
    rest: SteinStein  # the slopes of the value less those options, in the dynamics


def hedge(slopes: SteinStein, model: SteinStein, surface: Surface, pricer: Pricer) -> Hedge:
    """For the slopes of one value, in the model's parameters and in its overlay's probabilities."""
    assert model.overlay is not None and slopes.overlay is not None
    live = np.flatnonzero(np.broadcast_to(surface.weight, surface.shape) > 0)
    maturity, strike, forward, vol = surface.live_quotes()
    order = np.lexsort((strike / forward, maturity))
    chosen = order[thinned(maturity[order], _MOST_OPTIONS)]
    maturity, strike, vol = maturity[chosen], (strike / forward)[chosen], vol[chosen]

    levels, expiries = np.asarray(model.overlay.levels), np.unique(maturity)
    payoffs = prices_at_levels(model, contracts(strike, maturity, 1.0, 1.0, strike >= 1), pricer)
    # A law between two expiries moves with both.
    shares = [
        np.interp(model.overlay.expiries, [0.0, *expiries], own) for own in np.eye(len(expiries) + 1)[1:]
    ]
    amounts = np.zeros(len(chosen))
    for expiry, exposure in zip(expiries, shares @ np.asarray(slopes.overlay.probabilities), strict=True):
        own = maturity == expiry
        amounts[own] = _replicated(exposure, payoffs[own], levels, np.median(vol[own]) * np.sqrt(expiry))

    found = jax.device_get(greeks(model, strike, maturity, 1.0, 1.0, strike >= 1, *pricer))
    vegas = np.zeros(surface.shape)
    vegas.reshape(-1)[live[chosen]] = amounts * found.vega
    plain = with_fields(slopes, overlay=None)
    return Hedge(
        vegas, jax.tree.map(lambda own, held: own - np.tensordot(amounts, held, 1), plain, found.model)
    )


def prices_at_levels(model: SteinStein, options: Contracts, pricer: Pricer) -> np.ndarray:
    """A row for each option: its price if the overlay's factor ended at each level."""
    beneath = jax.device_get(model.beneath_overlay())
    assert model.overlay is not None and beneath.clock is not None
    times, first = np.unique(beneath.clock.times, return_index=True)
    beneath = beneath.replace(clock=Clock(times, beneath.clock.speeds[first]))
    strike, maturity, forward, discount, is_call = (np.asarray(x)[..., None] for x in options[:5])
    return np.asarray(
        price(beneath, strike, maturity, forward * model.overlay.levels, discount, is_call, *pricer)
    )


def _replicated(
    exposure: np.ndarray, payoffs: np.ndarray, levels: np.ndarray, deviation: float
) -> np.ndarray:
    """The amounts of options that, with cash and the forward, come closest to a function of the level."""
    weight = np.sqrt(np.gradient(np.log(levels))) * np.exp(
        -((np.log(levels) / (_REACH * deviation)) ** 2) / 4
    )
    linear = np.linalg.qr(np.column_stack([weight, weight * levels]))[0]
    columns = np.column_stack([exposure, payoffs.T]) * weight[:, None]
    columns -= linear @ (linear.T @ columns)
    sizes = np.linalg.norm(columns[:, 1:], axis=0).clip(1e-300)
    left, values, right = np.linalg.svd(columns[:, 1:] / sizes, full_matrices=False)
    return right.T @ (values / (values**2 + (_RIDGE * values[0]) ** 2) * (left.T @ columns[:, 0])) / sizes
