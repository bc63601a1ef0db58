"""What keeps a fit's tails believable: the quotes beyond the fitted ones, and a prior on what no quote sees.

Without them, a fit buys its last fraction of a basis point with a rare, enormous fall.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, as_array, broadcast_shape, detached, is_traced, namespace
from jaxstein.base.messages import Refusal
from jaxstein.base.module import Module
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.model.stein_stein import SteinStein

# The weight of a wing's squared distance from its bounds, against a fitted quote's squared error.
_WING_WEIGHT = 0.04
# The same for the unseen variance of its expiry, as a volatility.
UNSEEN_WEIGHT = 3e-3
# A square pulls too little near the bound to get the model inside it. So the upper bound is this share below the ask,
# and the lower one twice as far below the bid.
_MARGIN = 0.04
# Of an expiry's wings, so many stand for the rest.
_MOST_WINGS = 64
# Strikes count as reaching at least this far below the forward, in their logarithm.
LEAST_DEPTH = 0.01
# At this frequency the same formula gives J², to 1% for the largest jumps.
_NEAR_ZERO = 0.03


class Tails(Module):
    """Bounds and a prior on the tails, for the `targets` of `calibrate`. `Quotes.tails()` makes it from a file's quotes.

    The wings are options that are too far out to fit. The model pays only for leaving their bid and ask. The prior holds down
    the variance of jumps that reach beyond the lowest strike. So `Tails()`, with no wings, is the prior alone.

    Args:
        maturity, strike, forward: of the wings, as for `Surface`. They must be concrete.
        bid_vol, ask_vol: their decimal volatilities. A bid that is zero or NaN is no bound.
        weight: one number, which multiplies the usual weights of the bounds and of the prior.

    Raises:
        ValueError: naming a concrete argument that is invalid.
    """

    maturity: Numeric = ()
    strike: Numeric = ()
    forward: Numeric = 1.0
    bid_vol: Numeric = 0.0
    ask_vol: Numeric = ()
    weight: Numeric = 1.0

    def __post_init__(self) -> None:
        wings = {
            name: POSITIVE.checked(name, getattr(self, name))
            for name in ("maturity", "strike", "forward", "ask_vol")
        }
        bid = as_array("bid_vol", self.bid_vol)
        wings["bid_vol"] = NON_NEGATIVE.checked("bid_vol", namespace(bid).nan_to_num(bid))
        shape = broadcast_shape(**wings)
        for name, value in wings.items():
            object.__setattr__(self, name, detached(namespace(value).broadcast_to(value, shape).ravel()))
        if not is_traced(wings) and np.any(self.bid_vol > self.ask_vol):
            raise Refusal("bid_vol must not be above ask_vol")
        object.__setattr__(self, "weight", NON_NEGATIVE.checked("weight", self.weight))
        if np.ndim(self.weight):
            raise Refusal("the weight of Tails must be one number")

    def bands(self) -> tuple[Array, ...]:
        """The maturity, strike, forward, central volatility, weight and half-width of the wings that enter the loss."""
        if is_traced((self.maturity, self.strike)):
            raise Refusal("the maturities and strikes of Tails must be concrete: close over them")
        order = np.lexsort((self.strike, self.maturity))
        _, starts, counts = np.unique(np.asarray(self.maturity)[order], return_index=True, return_counts=True)
        kept = np.minimum(counts, _MOST_WINGS)
        places = [
            np.linspace(start, start + count - 1, size).round()
            for start, count, size in zip(starts, counts, kept, strict=True)
        ]
        chosen, shares = order[np.concatenate([[], *places]).astype(int)], np.repeat(counts / kept, kept)
        top = (1 - _MARGIN) * self.ask_vol[chosen]
        bottom = (1 - 2 * _MARGIN) * self.bid_vol[chosen]
        weight = _WING_WEIGHT * shares * self.weight
        return (
            self.maturity[chosen],
            self.strike[chosen],
            self.forward[chosen],
            (top + bottom) / 2,
            weight,
            (top - bottom) / 2,
        )


def unseen_variance(model: SteinStein, maturity: Array, depth: Array) -> Array:
    """The part of a variance swap that comes from jumps, and that options down to the log-strike −depth do not replicate.

    Their strip pays J² for a small jump J, and 2·depth for a huge fall. So does 2·depth·(1 − cos(J/√depth)) on average.
    """
    steady, time = model.steady(maturity)
    found = jnp.zeros(())
    if steady.jumps is not None:
        y = jnp.array([_NEAR_ZERO, lax.rsqrt(depth)])
        whole, seen = -2 * steady.jumps.exponent(lax.complex(jnp.zeros(2), y)).real / y**2
        found = (whole - seen) * time / maturity
    if (spikes := steady.spikes) is not None:
        each = 2 * spikes.fall**4 / (depth + spikes.fall**2)
        found += spikes.counting(each, time, spikes.mean_integral(time)) / maturity
    return found
