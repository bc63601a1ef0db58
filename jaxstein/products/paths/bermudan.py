"""Early exercise by Longstaff and Schwartz's regression."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, dot, precision
from jaxstein.base.linalg import solve
from jaxstein.base.module import static, with_fields
from jaxstein.base.parametrised import parameter
from jaxstein.products.paths.contracts import Contract, Drawn, gain

# The rule is found on as many paths as have so many steps in all, between these counts.
_STEPS_TO_LEARN, _PATHS_TO_LEARN = 2**22, (2**12, 2**15)
# The near forward variance looks ahead by this share of the time that is left.
_NEAR = 0.15


class _State(NamedTuple):
    """What is known at each date of exercise: a row for each, and a column for each path."""

    paid: Array  # on exercise, discounted and over the strike
    forward: Array  # to the maturity, over the strike
    deviation: Array  # from the forward variance up to the maturity
    near: Array  # the same from the near part of it
    overlay: Array


class Bermudan(Contract):
    """An option that may be exercised at `dates` and at the maturity, or with no dates at any step.

    Its rule is found on other paths than those that price it, so the price is a little low and never high. The rule sees the
    spot and the forward variance.

    Args:
        strike: in the spot's unit.
        is_call: True for a call, False for a put.

    Raises:
        ValueError: naming an invalid argument.
    """

    strike: Numeric = parameter(0.0, open=True, ndim=0)
    is_call: bool = static(default=True)

    def rule(self, draw: Callable[[int], Drawn]) -> Array:
        """For each date but the last, the coefficients of what waiting gains over exercise."""
        steps = jax.eval_shape(lambda: draw(2).steps.dw).shape[1]
        drawn = draw(int(np.clip(_STEPS_TO_LEARN // steps, *_PATHS_TO_LEARN)))
        state, final = self._state(drawn), drawn.market.discount[-1]

        def earlier(later: tuple[Array, Array], now: _State) -> tuple[tuple[Array, Array], Array]:
            (paid, forward), features = later, self._features(now, final)
            # The forward's move until exercise has the mean zero, and explains much of the noise.
            columns = jnp.concatenate([features, features[:3] * (forward - now.forward)]) * (now.paid > 0)
            gram = dot(columns, columns.T)
            ridge = jnp.diagonal(gram) * precision().eps ** 0.7 + precision().eps
            rule = solve(gram + jnp.diag(ridge), dot(columns, paid - now.paid)[:, None])[: len(features), 0]
            stops = self._stops(now, features, rule)
            return (jnp.where(stops, now.paid, paid), jnp.where(stops, now.forward, forward)), rule

        before = jax.tree.map(lambda x: x[:-1], state)
        return lax.scan(earlier, (state.paid[-1], state.forward[-1]), before, reverse=True)[1]

    def pays(self, drawn: Drawn, rule: Any) -> Array:
        """At the best rule, a slope needs none of the rule's own."""
        state = self._state(drawn)
        before, final = lax.stop_gradient((jax.tree.map(lambda x: x[:-1], state), drawn.market.discount[-1]))
        stops = jax.vmap(lambda now, own: self._stops(now, self._features(now, final), own))(before, rule)
        first = jnp.min(
            jnp.where(stops, np.arange(len(stops))[:, None], len(stops)), axis=0, initial=len(stops)
        )
        return self.strike * jnp.take_along_axis(state.paid, first[None], axis=0)[0]

    def _state(self, drawn: Drawn) -> _State:
        market, steps, scheme = drawn.market, drawn.steps, drawn.market.scheme
        dates = drawn.edges if drawn.dates is None else np.union1d(drawn.dates, drawn.edges[-1])
        spot = drawn.spot(dates) / self.strike
        is_ahead = drawn.edges[:-1] >= dates[:, None]
        is_near = is_ahead & (drawn.edges[:-1] <= (dates + _NEAR * (drawn.edges[-1] - dates))[:, None])
        time_left = dot(is_ahead * 1.0, scheme.lengths)
        # The variance of X's average over each step, from the shocks after each date.
        unknown = dot(is_ahead * scheme.lengths, scheme.response.T**2) + scheme.lost_variance / scheme.lengths

        def deviation(is_counted: np.ndarray) -> Array:
            """From the conditional means of X and V over those steps."""
            shares = (
                is_counted
                * scheme.lengths
                / dot(is_counted * 1.0, scheme.lengths).clip(precision().tiny)[:, None]
            )
            mean = dot(shares, scheme.mean) + dot(steps.dw, (dot(shares, scheme.response) * ~is_ahead).T)
            variance = mean**2 + jnp.sum(shares * unknown, axis=1)
            if market.spikes is not None and steps.spike_variance is not None:
                span = dot(is_counted * 1.0, scheme.lengths).clip(1e-12)
                variance += (
                    with_fields(market.spikes, level=steps.spike_variance[:, dates]).mean_integral(span)
                    / span
                )
            return jnp.sqrt(variance * time_left + 1e-8)

        forward = spot * jnp.exp(market.log_mean[-1] - market.log_mean[dates])
        overlay = jnp.zeros_like(spot) if steps.overlay is None else steps.overlay[:, dates] - 1
        known = lax.stop_gradient((forward, deviation(is_ahead), deviation(is_near), overlay))
        return _State((gain(spot, 1.0, self.is_call) * market.discount[dates]).T, *(x.T for x in known))

    def _features(self, now: _State, discount: Array) -> Array:
        """First three for a hedge, and last what Black's formula gains over exercise."""
        side, log_forward = (
            (1 if self.is_call else -1),
            jnp.log(now.forward.astype(jnp.float32)).astype(float),
        )
        d = side * log_forward / now.deviation
        chances = [
            jax.nn.sigmoid(1.6 * x + 0.07 * x**3)
            for x in (d + side * now.deviation / 2, d - side * now.deviation / 2)
        ]
        european = discount * side * (now.forward * chances[0] - chances[1]) - now.paid
        depth, slope = d / jnp.sqrt(4 + d * d), now.near - now.deviation
        shapes = [jnp.ones_like(d), depth, depth**2, depth**3]
        others = [now.deviation * x for x in shapes] + [
            x * y for x in (slope, now.overlay) for y in shapes[:2]
        ]
        return jnp.stack([*shapes, *others, now.paid, european])

    def _stops(self, now: _State, features: Array, rule: Array) -> Array:
        return (now.paid > 0) & (jnp.sum(rule[:, None] * features, axis=0) < 0)
