"""Quotes in rows of one maturity, with all that a fit derives from them alone. NumPy does this for many surfaces at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import is_traced, namespace, safe_sqrt
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.calibration.targets.tails import LEAST_DEPTH, UNSEEN_WEIGHT

_NO_VOL = 1e3


class Quoted(NamedTuple):
    """The arrays of a `Surface`."""

    maturity: Array
    strike: Array
    forward: Array
    implied_vol: Array
    weight: Array

    @property
    def shared(self) -> tuple[str, ...]:
        return ("maturity",)

    def sanitised(self) -> tuple["Quoted", Array]:
        """With harmless stand-ins, and which quotes are valid. Padding always is."""
        weight, valid = NON_NEGATIVE.sanitise(self.weight)
        values, flags = zip(*map(POSITIVE.sanitise, self[:-1]), strict=True)
        return Quoted(*values, weight), valid & ((weight == 0) | (flags[0] & flags[1] & flags[2] & flags[3]))  # type: ignore[call-arg]

    @property
    def log_strike(self) -> Array:
        return jnp.where(self.weight > 0, jnp.log(self.strike / self.forward), 0.0)


class QuoteRows(NamedTuple):
    """A row holds fitted quotes or else wings. The first three have one number for each row."""

    maturity: Any
    unseen_weight: Any  # the factor of its unseen variance
    depth: Any  # how far its expiry's lowest log-strike is below zero
    log_strike: Any
    implied_vol: Any
    root_weight: Any  # zero for padding. The fitted quotes' squares sum to one.
    slack: Any  # for a wing, how far the model may be from its central volatility; zero for a fitted quote


class Facts(NamedTuple):
    """Of one surface's fitted quotes."""

    quotes: Any = 0.0  # how many; zero if one is invalid
    weight_evenness: Any = 0.0  # their geometric mean weight over their mean weight
    level: Any = 0.0  # their mean volatility
    skew: Any = 0.0  # its sign is that of the smiles' slope
    last_maturity: Any = 0.0
    last_level: Any = 0.0  # the lowest volatility there


class RawRows(NamedTuple):
    """One surface's, whose numbers may be traced, and so invalid."""

    quoted: Quoted  # with one maturity for each row
    slack: Array
    tails_weight: Any

    def prepared(self) -> tuple[QuoteRows, Facts]:
        quoted, valid = jax.vmap(Quoted.sanitised)(self.quoted)
        valid = jnp.all(valid & NON_NEGATIVE.contains(self.slack)) & NON_NEGATIVE.contains(self.tails_weight)
        rows, facts = prepared(
            None,
            quoted.maturity,
            self.tails_weight,
            quoted.log_strike,
            quoted.implied_vol,
            quoted.weight,
            self.slack,
        )
        return rows, facts._replace(quotes=valid * facts.quotes)


def prepared(
    surface: Any, maturity: Any, tails_weight: Any, log_strike: Any, vol: Any, weight: Any, slack: Any
) -> tuple[QuoteRows, Facts]:
    """For valid rows. `surface` numbers each one's, and each then gets its facts. It is None for a single surface."""
    xp = namespace((weight, vol))
    # An expiry may fill several rows, and the loss must not depend on how.
    expiry = maturity if surface is None else np.unique(surface + 1j * maturity, return_inverse=True)[1]
    is_fitted, live = slack[:, 0] == 0, weight > 0

    def row_sums(*factors: Any) -> Any:
        return is_fitted * xp.einsum(",".join(["rq"] * len(factors)) + "->r", *factors)

    count, total = (
        _over(surface, "sum", each) for each in (is_fitted * live.sum(1, float), row_sums(weight))
    )
    some, total = xp.maximum(count, 1.0), xp.maximum(total, 1e-30)
    evenness = (
        xp.exp(_over(surface, "sum", row_sums(xp.log(xp.where(live, weight, 1.0)))) / some) * some / total
    )
    # A wing's weight is relative to the quotes' mean.
    weight = weight * xp.where(is_fitted, 1 / total, 1 / some)[:, None]
    share, weighted, moment = row_sums(weight), row_sums(weight, vol), row_sums(weight, log_strike)
    skew = row_sums(weight * log_strike, vol) - moment * weighted / xp.maximum(share, 1e-30)
    last = _over(surface, "max", xp.where(share > 0, maturity, 0.0))
    lowest = xp.where((share > 0) & (maturity == last), xp.where(live, vol, _NO_VOL).min(1), _NO_VOL)
    facts = Facts(
        count,
        evenness,
        _over(surface, "sum", weighted),
        _over(surface, "sum", skew),
        last,
        -_over(surface, "max", -lowest),
    )

    depth = xp.maximum(_over(expiry, "max", -log_strike.min(1)), LEAST_DEPTH)
    is_used = share * tails_weight > 0
    own_weighted, own_share = (
        xp.where(is_used, _over(expiry, "sum", each), 1.0) for each in (weighted, share)
    )
    factor = (
        xp.sqrt(xp.where(is_used, UNSEEN_WEIGHT * tails_weight * share, 1.0)) * own_share / (2 * own_weighted)
    )
    root_weight = (safe_sqrt if is_traced(weight) else np.sqrt)(weight)
    return QuoteRows(
        maturity, xp.where(is_used, factor, 0.0), depth, log_strike, vol, root_weight, slack
    ), facts


def _over(keys: Any, reduction: str, values: Any) -> Any:
    """For each row, over the rows with its key. Without keys, one number for all."""
    nothing = 0.0 if reduction == "sum" else -np.inf
    if keys is None:
        return getattr(values, reduction)()
    if is_traced((keys, values)):
        return getattr(jnp.where(keys[:, None] == keys, values, nothing), reduction)(1)
    totals = np.full(keys.max() + 1, nothing)
    (np.add if reduction == "sum" else np.maximum).at(totals, keys, values)
    return totals[keys]
