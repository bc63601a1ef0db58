"""A discrete martingale Z that multiplies the underlying, independent of the rest of the model.

Z starts at one and stays on a grid of levels. Between two expiries it moves once, at a uniformly random time. So its law
at any time is the linear interpolation of those at the expiries, and it rises in convex order as they do.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, as_array, dot, is_traced, lenient, namespace, precision
from jaxstein.base.linalg import solve
from jaxstein.base.messages import Refusal
from jaxstein.base.module import with_fields
from jaxstein.base.parametrised import Parametrised, parameter


class Mixture(NamedTuple):
    """The law of a positive factor whose mean is one."""

    levels: Array
    probabilities: Array


class Overlay(Parametrised):
    """What takes a fitted model inside bid and ask. `fit_overlay` makes it, and `model.replace(overlay=None)` drops it.

    The underlying is the model's, on a slower clock, times an independent martingale with these laws.

    Args:
        keep: in (0, 1], the share of the clock that the dynamics keep, up to the last expiry. Beyond it they have all.
        expiries: in years, increasing from above 0.
        levels: the values that the martingale can take, increasing. One of them is 1.
        probabilities: shape (expiries, levels). Each row sums to one, has the mean one, and gives no call a lower price
            than the row before.

    Raises:
        ValueError: naming a concrete argument that breaks those conditions.
    """

    keep: Numeric = parameter(0.0, 1.0, open="low", fitted=False, ndim=0)
    expiries: Numeric = parameter(0.0, open=True, fitted=False, ndim=1)
    levels: Numeric = parameter(0.0, open=True, fitted=False, ndim=1)
    probabilities: Numeric = parameter(0.0, 1.0, fitted=False, ndim=2)

    def __post_init__(self) -> None:
        if isinstance(self.probabilities, list | tuple):
            object.__setattr__(self, "probabilities", as_array("probabilities", self.probabilities))
        super().__post_init__()
        shape = np.shape(self.expiries)[-1:] + np.shape(self.levels)[-1:]
        if len(shape) != 2 or 0 in shape or np.shape(self.probabilities)[-2:] != shape:
            raise Refusal(
                "probabilities must have a row for each of the expiries, and a column for each of the levels"
            )
        if not is_traced(self) and np.ndim(self.probabilities) == 2:
            own = jax.tree.map(np.asarray, self)
            for condition, holds in own._conditions(
                1e-9 if own.probabilities.dtype.itemsize == 8 else 1e-5
            ).items():
                if not holds:
                    raise Refusal(f"in an Overlay, {condition}")

    @lenient
    def _conditions(self, slack: float) -> dict[str, Any]:
        xp, levels = namespace(self), self.levels
        calls = self._calls(self.probabilities)
        return {
            "the expiries must increase": xp.all(xp.diff(self.expiries) >= 0),
            "the levels must increase, and one must be 1": xp.all(xp.diff(levels) > 0) & xp.any(levels == 1),
            "each row of probabilities must sum to one": xp.all(abs(self.probabilities.sum(1) - 1) <= slack),
            "each row of probabilities must have the mean one": xp.all(
                abs((self.probabilities * levels).sum(1) - 1) <= slack
            ),
            "no call may fall from one expiry to the next": xp.all(xp.diff(calls, axis=0) >= -slack),
        }

    def meets_constraints(self) -> Array:
        return jnp.all(jnp.array(list(self._conditions(float(precision().eps) ** 0.5).values())))

    def _calls(self, probabilities: Array) -> Array:
        """Struck at each level."""
        xp = namespace((self, probabilities))
        return (np.matmul if xp is np else dot)(
            probabilities, xp.maximum(self.levels[:, None] - self.levels, 0.0)
        )

    def _laws(self) -> Array:
        """Today's, and each expiry's."""
        return jnp.concatenate([(self.levels == 1)[None].astype(float), self.probabilities])

    def _progress(self, time: Array) -> Array:
        """For each interval, the chance that its move has happened."""
        starts = jnp.pad(self.expiries[:-1], (1, 0))
        share = (time - starts) / jnp.where(self.expiries > starts, self.expiries - starts, 1.0)
        return jnp.where(time <= starts, 0.0, jnp.where(time <= self.expiries, share, 1.0))

    def law(self, time: Array) -> Mixture:
        """Of Z at one time."""
        laws = self._laws()
        return Mixture(self.levels, laws[0] + dot(self._progress(time), jnp.diff(laws, axis=0)))

    def seen_from(self, time: Array) -> "Overlay":
        """With its times counted from a later one. Each law keeps its shape, and the share of its variance that is left.

        So that the arrays keep their sizes, the intervals that have passed become pieces of the current one.
        """
        xp, place = namespace((self, time)), np.arange(len(self.expiries))
        start, variances = 1.0 * (self.levels == 1), (self.probabilities * (self.levels - 1) ** 2).sum(1)
        spent = xp.interp(time, xp.append(0.0, self.expiries), xp.append(0.0, variances))
        left, share = self.expiries - time, (1 - spent / xp.where(variances > 0, variances, 1.0)).clip(0.0)
        current, is_over = xp.sum(left[:-1] <= 0), left[-1] <= 0
        piece, source = xp.minimum((place + 1) / (current + 1), 1.0), xp.maximum(place, current)
        return with_fields(
            self,
            keep=xp.where(is_over, 1.0, self.keep),
            expiries=xp.where(is_over, 1.0, left[source]) * piece,
            probabilities=start
            + xp.where(is_over, 0.0, piece * share[source])[:, None] * (self.probabilities[source] - start),
        )

    def transitions(self) -> Array:
        """For each interval, from each level to each: a fair random walk that stops by chance (Andreasen and Huge).

        A call's rise at a level is the walk's expected time there, which gives the chance of stopping.
        """
        below, above = jnp.diff(self.levels)[:-1], jnp.diff(self.levels)[1:]
        down = jnp.pad(above / (below + above), 1)
        walk = jnp.diag(down[1:], -1) + jnp.diag(jnp.pad(below / (below + above), 1)[:-1], 1)
        steps = jnp.diff(self._calls(self._laws()), axis=0).clip(0.0) * jnp.pad(1 / below + 1 / above, 1)
        visits = self.probabilities + steps
        stops = jnp.where(steps > 0, self.probabilities / jnp.where(steps > 0, visits, 1.0), 1.0)
        return jax.vmap(lambda stop: solve(jnp.eye(len(stop)) - (1 - stop)[:, None] * walk, jnp.diag(stop)))(
            stops
        )

    def ratio_law(self, start: Array, end: Array) -> Mixture:
        """Of Z(end)/Z(start)."""

        def across(joint: Array, interval: tuple[Array, ...]) -> tuple[Array, None]:
            """`joint` is the law of the level at the start, and that so far. Before the start, both move."""
            move, before, by_end = interval
            moved = dot(joint, move)
            return before * jnp.diag(moved.sum(0)) + (by_end - before) * moved + (1 - by_end) * joint, None

        intervals = self.transitions(), self._progress(start), self._progress(end)
        joint = lax.scan(across, jnp.diag(self._laws()[0]), intervals)[0]
        return Mixture((self.levels / self.levels[:, None]).ravel(), joint.ravel())

    def after_first_move(self, time: Array) -> tuple[Array, Mixture]:
        """Today's rate of moves to each level; and in a row for each, the law of Z(time) over that level."""

        def across(laws: Array, interval: tuple[Array, Array]) -> tuple[Array, None]:
            return laws + interval[1] * (dot(laws, interval[0]) - laws), None

        laws = lax.scan(
            across, jnp.eye(len(self.levels)), (self.transitions()[1:], self._progress(time)[1:])
        )[0]
        return self.probabilities[0] / self.expiries[0], Mixture(self.levels / self.levels[:, None], laws)

    def squared_moves(self) -> Array:
        """The mean of the squared logarithm of each interval's move."""
        squares = jnp.log(self.levels / self.levels[:, None]) ** 2
        return jnp.sum(self._laws()[:-1, :, None] * self.transitions() * squares, axis=(1, 2))

    def quadratic_variation(self, time: Array) -> Array:
        """The mean of that of log Z, up to one time."""
        return dot(self._progress(time), self.squared_moves())

    def variance_rate(self, time: Array) -> Array:
        """Its slope, at one positive time."""
        return jax.jvp(self.quadratic_variation, (time,), (jnp.ones_like(time),))[1]

    def sample(self, times: Array, uniforms: Array) -> tuple[Array, Array]:
        """Z and the sum of its squared log-moves at these times, from `uniforms` of shape (paths, expiries, 2)."""

        def moved(state: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
            cumulative, share = interval
            new = jnp.sum(cumulative[state, :-1] < share[:, None], axis=1)
            return new, jnp.log(self.levels[new] / self.levels[state])

        first = jnp.full(len(uniforms), jnp.argmax(self.levels == 1))
        # Kept off zero and one, where rounding would pick a level that has no chance.
        shares = uniforms[..., 0].T.clip(1e3 * precision().eps, 1 - 1e3 * precision().eps)
        moves = lax.scan(moved, first, (jnp.cumsum(self.transitions(), axis=-1), shares))[1].T
        lengths = jnp.diff(self.expiries, prepend=0.0)
        counts = jax.vmap(lambda dates: jnp.searchsorted(dates, times))(
            self.expiries - lengths * uniforms[..., 1]
        )
        logarithm, squares = (
            jnp.take_along_axis(jnp.pad(jnp.cumsum(x, axis=1), ((0, 0), (1, 0))), counts, axis=1)
            for x in (moves, moves**2)
        )
        return jnp.exp(logarithm), squares
