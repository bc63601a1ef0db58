"""What the right to exercise early is worth in Black's model. Prices and the reader both take it from here."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.platforms import rarely
from jaxstein.engine.contracts import Contracts
from jaxstein.native.black import distance, normalised_black
from jaxstein.products.american.boundary import put_premium
from jaxstein.products.american.lattice import lattice_premium
from jaxstein.products.dividends import due, present_value

# So many options at a time stay in a CPU's cache.
_BLOCK_ON_CPU, _BLOCK = 128, 2**15
_LEAST_DEVIATION, _LEAST_INTEREST = 1e-4, 1e-10


class Exercisable(NamedTuple):
    """Valid options, which broadcast. `times` and `amounts` have one more axis, for the cash dividends."""

    strike: Array
    maturity: Array
    forward: Array
    rate: Array
    dividend: Array
    is_call: Array
    late_dividend: Array  # a part of the yield that is paid in cash, just before the expiry
    times: Array
    amounts: Array

    @property
    def european(self) -> Contracts:
        return Contracts(
            self.strike, self.maturity, self.forward, jnp.exp(-self.rate * self.maturity), self.is_call
        )

    @property
    def intrinsic(self) -> Array:
        growth = self.rate - self.dividend
        spot = self.forward * jnp.exp(-growth * self.maturity) + present_value(
            self.times, self.amounts, growth, self.maturity
        )
        return jnp.maximum(jnp.where(self.is_call, spot - self.strike, self.strike - spot), 0.0)


def black_at(options: Contracts, deviation: Array) -> Array:
    return options.quoted(normalised_black(distance(options.log_strike), deviation))


def with_premium(european: Array, deviation: Array, options: Exercisable) -> Array:
    """The American price, from the European one and its volatility times the root of the maturity."""
    deviation, plain = deviation.clip(_LEAST_DEVIATION), options.european
    late = black_at(plain._replace(forward=plain.forward + options.late_dividend), deviation) - black_at(
        plain, deviation
    )
    premium = _premium(deviation, options).clip(0.0) * (options.maturity > 0)
    return jnp.maximum(european + premium + jnp.where(options.is_call, late, 0.0), options.intrinsic)


def _premium(deviation: Array, options: Exercisable) -> Array:
    maturity, growth = options.maturity, options.rate - options.dividend
    # A call with no strike is exercised as one with a small strike is.
    strike = jnp.maximum(options.strike, 1e-9 * options.forward)
    scalars = jnp.broadcast_arrays(
        jnp.log(options.forward / strike) - growth * maturity,
        deviation,
        options.rate * maturity,
        options.dividend * maturity,
        jnp.where(options.is_call, 1.0, -1.0),
    )
    shape = scalars[0].shape
    lists = (
        (options.times / jnp.where(maturity > 0, maturity, 1.0)[..., None]).clip(0.0, 1.0),
        due(options.times, options.amounts, maturity) / strike[..., None],
    )
    columns = [*(x[..., None] for x in scalars), *(jnp.broadcast_to(x, (*shape, x.shape[-1])) for x in lists)]
    count = math.prod(shape)
    table = jnp.concatenate(columns, axis=-1).reshape(count, 5 + 2 * options.times.shape[-1])
    if not count:
        return jnp.zeros(shape)
    size = min(count, _BLOCK_ON_CPU if jax.default_backend() == "cpu" else _BLOCK)
    blocks = jnp.pad(table, ((0, -count % size), (0, 0)), "edge").reshape(-1, size, table.shape[1])
    return strike * lax.map(jax.checkpoint(_of_block), blocks.swapaxes(1, 2)).ravel()[:count].reshape(shape)


def _of_block(table: Array) -> Array:
    (log_spot, deviation, interest, payout, side), (times, amounts) = table[:5], jnp.split(table[5:], 2)
    # A call is a put with the spot and the strike swapped, and the two rates.
    earned, forgone = jnp.where(side > 0, payout, interest), jnp.where(side > 0, interest, payout)
    has_boundary = (earned > 0) | ((earned == 0) & (forgone < 0))
    needs_lattice = jnp.any(amounts > 0, axis=0) | ((earned < 0) & (forgone < earned))

    def by_boundary() -> Array:
        premium = put_premium(-side * log_spot, deviation, earned.clip(_LEAST_INTEREST), forgone)
        return jnp.where(has_boundary, premium * jnp.where(side > 0, jnp.exp(log_spot), 1.0), 0.0)

    def by_lattice() -> Array:
        return lattice_premium(log_spot, deviation, interest, payout, side, times, amounts)

    nothing = jnp.zeros_like(side)
    return jnp.where(
        needs_lattice,
        rarely(jnp.any(needs_lattice), by_lattice, nothing),
        rarely(jnp.any(has_boundary & ~needs_lattice), by_boundary, nothing),
    )
