"""The main target: errors in implied volatility."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import precision
from jaxstein.base.mapping import bounded_map
from jaxstein.base.module import static
from jaxstein.calibration.parameters import Mask
from jaxstein.calibration.settings import ROBUST
from jaxstein.calibration.targets.local import local_slopes
from jaxstein.calibration.targets.quote_rows import Facts, QuoteRows
from jaxstein.calibration.targets.tails import unseen_variance
from jaxstein.calibration.targets.target import Target
from jaxstein.engine.pricer import Pricer
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.products import normal_products

# Working memory, with the slopes.
QUOTE_BYTES = 2**13


class Tally(NamedTuple):
    """Over the fitted quotes, without weights."""

    squared_errors: Array
    squared_noise: Array
    unresolved: Array
    largest_error: Array

    def plus(self, other: "Tally") -> "Tally":
        sums = jax.tree.map(jnp.add, self, other)
        return sums._replace(largest_error=jnp.maximum(self.largest_error, other.largest_error))


class Errors(NamedTuple):
    """For each quote; zero for padding."""

    each: Array  # model less market volatility
    noise: Array  # that the quadrature leaves in it
    unresolved: Array

    def tally(self) -> Tally:
        parts = self.each**2, self.noise**2, self.unresolved.astype(float), jnp.abs(self.each)
        return lax.reduce(Tally(*parts), Tally(*np.zeros(4)), Tally.plus, range(self.each.ndim))


def quote_errors(
    model: SteinStein, pricer: Pricer, maturity: Array, log_strike: Array, implied_vol: Array, live: Array
) -> Errors:
    """A model price too small to resolve counts as the smallest one that can be.

    That keeps the error finite and continuous, and it is a lower bound on the true error.
    """
    deviation, noise, side = pricer.implied(model, maturity, log_strike, jnp.any(live))
    errors = deviation * (per_root_time := 1 / jnp.sqrt(maturity)) - implied_vol
    # If the market's price is that small too, the two cannot be told apart.
    errors = jnp.where(live & ~((side < 0) & (errors > 0)), errors, 0.0)
    return Errors(errors, lax.stop_gradient(jnp.where(live, noise * per_root_time, 0.0)), live & (side != 0))


def row_errors(model: SteinStein, row: QuoteRows, pricer: Pricer) -> Errors:
    return quote_errors(model, pricer, row.maturity, row.log_strike, row.implied_vol, row.root_weight > 0)


class Measure(NamedTuple):
    """What the targets say at a trial point."""

    products: Array  # [J r]ᵀ[J r], for their residuals r
    tally: Tally

    @property
    def loss(self) -> Array:
        return self.products[-1, -1] / 2

    @property
    def gradient(self) -> Array:
        return self.products[-1, :-1]

    @property
    def curvature(self) -> Array:
        return self.products[:-1, :-1]

    def plus(self, other: "Measure") -> "Measure":
        return Measure(self.products + other.products, self.tally.plus(other.tally))


class Volatilities(Target):
    """The sum of its squared residuals is the weighted mean squared error."""

    facts: Facts
    robust: Array | None
    has_tails: bool = static()  # some rows may then hold wings, and each has one more residual
    rows: Any = None  # `QuoteRows`
    # If other surfaces share the rows: this one's first, and their number. They are then worked a block at a time.
    span: Any = None
    block: int = static(default=1)

    def is_valid(self) -> Array:
        return (self.facts.quotes > 0) & (self.robust is None or ROBUST.contains(self.robust))

    def equations(self, model: SteinStein) -> Array:
        return self.facts.quotes

    def residuals(self, model: SteinStein, pricer: Pricer) -> Array:
        return self.residuals_and_errors(model, self.rows, pricer)[0]

    def residuals_and_errors(self, model: SteinStein, rows: QuoteRows, pricer: Pricer) -> tuple[Array, Array]:
        residuals, errors = each_row(lambda row: self._on_row(model, row, pricer), rows, pricer)
        return jnp.concatenate(residuals, axis=None), errors.each

    def _on_row(self, model: SteinStein, row: QuoteRows, pricer: Pricer) -> tuple[list[Array], Errors]:
        errors = row_errors(model, row, pricer)
        misses = errors.each
        if self.has_tails:
            misses = jnp.where(jnp.abs(misses) < row.slack, 0.0, misses - jnp.sign(misses) * row.slack)
        residuals = (misses if self.robust is None else _softened(misses, self.robust)) * row.root_weight
        if not self.has_tails:
            return [residuals], errors
        unseen = row.unseen_weight * unseen_variance(model, row.maturity, row.depth)
        return [residuals, unseen[None]], jax.tree.map(
            lambda x: jnp.where(row.slack > 0, jnp.zeros_like(x), x), errors
        )

    def measure(self, model: SteinStein, free: Mask, pricer: Pricer) -> Measure:
        """In the model's free parameters."""

        def on_row(row: QuoteRows) -> tuple[Any, Array | None]:
            return local_slopes(
                lambda local: self._on_row(local, row, pricer),
                model,
                free,
                lambda own: pricer.localise(own, row.maturity),
            )

        def on_block(rows: QuoteRows) -> Measure:
            (residuals, slopes, errors), chain = each_row(on_row, rows, pricer)
            first, *others = (normal_products(*each, chain) for each in zip(slopes, residuals, strict=True))
            return Measure(sum(others, first), errors.tally())

        return self.summed(on_block, Measure.plus)

    def summed(self, work: Callable[[QuoteRows], Any], plus: Callable[[Any, Any], Any]) -> Any:
        """`work` over this surface's rows."""
        if self.span is None:
            return work(self.rows)
        first, count = self.span

        @jax.jit
        def on_block(done: Array) -> Any:
            rows = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, first + done, self.block, allow_negative_indices=False),
                self.rows,
            )
            is_own = done + np.arange(self.block) < count
            return work(
                rows._replace(
                    root_weight=jnp.where(is_own[:, None], rows.root_weight, 0.0),
                    unseen_weight=jnp.where(is_own, rows.unseen_weight, 0.0),
                )
            )

        zeros = jax.tree.map(jnp.zeros_like, on_block.eval_shape(count))
        return lax.while_loop(
            lambda carry: carry[0] < count,
            lambda carry: (carry[0] + self.block, plus(carry[1], on_block(carry[0]))),
            (jnp.zeros_like(count), zeros),
        )[1]


def each_row(work: Callable[..., Any], rows: QuoteRows, pricer: Pricer, *others: Any) -> Any:
    bytes_each = pricer.row_bytes + QUOTE_BYTES * rows.log_strike.shape[1]
    return bounded_map(work, rows, *others, bytes_each=bytes_each, limit=2**30)


def _softened(errors: Array, scale: Array) -> Array:
    """Residuals whose squares are Cauchy's loss, scale²·log(1 + error²/scale²): a far quote barely pulls."""
    square = (errors / scale) ** 2
    small = square < precision().eps ** 0.5
    safe = jnp.where(small, 1.0, square)
    return errors * jnp.where(small, 1 - square / 4, jnp.sqrt(jnp.log1p(safe) / safe))
