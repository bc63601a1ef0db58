"""The premium on a trinomial lattice, for cash dividends and for the two boundaries of negative rates.

The strike and the maturity are 1. The nodes are values of the Brownian motion, so all options share them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.platforms import rarely

# The errors fall as one over the steps, so these two extrapolate.
_STEPS, _FEWER = 256, 64
_REACH = 4.5  # standard deviations
# A polynomial through five nodes, in powers of the distance from the middle one.
_POWERS = np.linalg.inv(np.vander(np.arange(-2.0, 3.0)))


def lattice_premium(
    log_spot: Array,
    deviation: Array,
    interest: Array,
    payout: Array,
    side: Array,
    times: Array,
    amounts: Array,
) -> Array:
    """For vectors. The spot is without the dividends, whose `times` and `amounts` have a row each. `side` is 1 or −1."""
    fine, coarse = (
        _on_lattice(steps, log_spot, deviation, interest, payout, side, times, amounts)
        for steps in (_STEPS, _FEWER)
    )
    return fine + (fine - coarse) * _FEWER / (_STEPS - _FEWER)


def _on_lattice(
    steps: int,
    log_spot: Array,
    deviation: Array,
    interest: Array,
    payout: Array,
    side: Array,
    times: Array,
    amounts: Array,
) -> Array:
    spacing, growth = np.sqrt(3 / steps), interest - payout
    middle = int(np.ceil(_REACH / spacing))
    # The nodes stay with the strike, so that prices are smooth in the spot.
    centre = jnp.round(log_spot / (deviation * spacing)) * deviation * spacing
    levels = side * jnp.exp(centre + deviation * spacing * np.arange(-middle, middle + 1)[:, None])
    edges = jnp.broadcast_to(np.linspace(0, 1, steps + 1)[:, None], (steps + 1, len(side)))
    edges = jnp.sort(jnp.concatenate([edges, times]), axis=0)

    def gain(time: Array, is_due: Array) -> Array:
        pending = jnp.sum(jnp.where(is_due, amounts * jnp.exp(growth * (time - times)), 0.0), axis=0)
        return levels * jnp.exp((growth - deviation**2 / 2) * time) + side * (pending - 1)

    def best_gain(time: Array) -> Array:
        """On an ex-date a call is exercised just before, and a put just after."""
        return gain(time, jnp.where(side > 0, times >= time, times > time))

    def earlier(values: tuple[Array, Array], period: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        start, end = period
        # With this share the forward is a martingale, so that no error grows with the depth in the money.
        share = jnp.expm1(deviation**2 * (end - start) / 2) / (2 * jnp.sinh(deviation * spacing / 2)) ** 2
        discount = jnp.exp(-interest * (end - start))

        def held(value: Array) -> Array:
            bend = jnp.pad(value[2:] + value[:-2] - 2 * value[1:-1], ((1, 1), (0, 0)), "edge")
            return discount * (value + share * bend)

        american, european = map(held, values)
        # An ex-date leaves a kink in a call's value.
        has_kink = (side > 0) & jnp.any((times == start) & (amounts > 0), axis=0)
        excess = best_gain(start) - american
        gained = rarely(jnp.any(has_kink), lambda: _positive_part(excess, has_kink), jnp.maximum(excess, 0.0))
        return (american + gained, european), None

    end = jnp.ones_like(side)
    at_expiry = _positive_part(best_gain(end)), _positive_part(gain(end, times > 1))
    american, european = lax.scan(earlier, at_expiry, (edges[:-1], edges[1:]), reverse=True)[0]
    near = (american - european)[middle - 2 : middle + 3]
    return jnp.polyval(jnp.tensordot(_POWERS, near, 1), (log_spot - centre) / (deviation * spacing))


def _positive_part(values: Array, is_averaged: Array | bool = True) -> Array:
    """Averaged over each node's cell, so that the result does not depend on where the kink falls."""
    half = jnp.pad(jnp.abs(values[2:] - values[:-2]) / 4, ((1, 1), (0, 0))) * is_averaged
    is_near = jnp.abs(values) < half
    return jnp.where(
        is_near, (values + half) ** 2 / jnp.where(is_near, 4 * half, 1.0), jnp.maximum(values, 0.0)
    )
