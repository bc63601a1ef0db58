"""The main target: errors in implied volatility."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.arrays import dot, einsum, precision, safe_sqrt
from jaxstein.base.mapping import bounded_map, in_blocks
from jaxstein.base.parametrised import leaves
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.calibration.parameters import Mask, pack, unpack
from jaxstein.calibration.settings import ROBUST
from jaxstein.calibration.targets.tails import RowTails, unseen_variance
from jaxstein.calibration.targets.target import Target
from jaxstein.engine.pricer import Pricer
from jaxstein.model.stein_stein import SteinStein

# Working memory, with the slopes.
QUOTE_BYTES = 2**13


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


class Tally(NamedTuple):
    """Sums over quotes, without weights."""

    squared_errors: Array
    squared_noise: Array
    unresolved: Array


class Errors(NamedTuple):
    """For each quote; zero for padding."""

    each: Array  # model less market volatility
    noise: Array  # that the quadrature leaves in it
    unresolved: Array

    def tally(self) -> Tally:
        return Tally(jnp.sum(self.each**2), jnp.sum(self.noise**2), jnp.sum(self.unresolved, dtype=float))


def quote_errors(model: SteinStein, row: Quoted, pricer: Pricer) -> Errors:
    """A model price too small to resolve counts as the smallest one that can be.

    That keeps the error finite and continuous, and it is a lower bound on the true error.
    """
    live = row.weight > 0
    log_strike = jnp.where(live, jnp.log(row.strike / row.forward), 0.0)
    deviation, noise, side = pricer.implied(model, row.maturity, log_strike, jnp.any(live))
    errors = deviation / jnp.sqrt(row.maturity) - row.implied_vol
    # If the market's price is that small too, the two cannot be told apart.
    errors = jnp.where(live & ~((side < 0) & (errors > 0)), errors, 0.0)
    return Errors(
        errors, lax.stop_gradient(jnp.where(live, noise / jnp.sqrt(row.maturity), 0.0)), live & (side != 0)
    )


class Measure(NamedTuple):
    """What the targets say at a trial point. Each part is a sum over their residuals r."""

    loss: Array  # ½rᵀr
    gradient: Array
    curvature: Array  # JᵀJ
    previous_gradient: Array  # Jᵀr with the best point's J
    tally: Tally


class RowSlopes(NamedTuple):
    """The Jacobian of each row's residuals, as the two factors of the chain rule."""

    in_local: Array  # (rows, local numbers, width)
    of_local: Array  # (rows, local numbers, parameters)

    def transposed_times(self, residuals: Array) -> Array:
        return einsum("rl,rlp->p", einsum("rlq,rq->rl", self.in_local, residuals), self.of_local)


_Row = tuple[Quoted, RowTails | None]


class Volatilities(Target):
    """The sum of its squared residuals is the weighted mean squared error.

    A `block` is how many rows are worked at once; the empty blocks after the last quote are skipped.
    """

    rows: Quoted  # with one maturity for each row
    robust: Array | None
    tails: RowTails | None  # with it, some rows hold wings, and each has one more residual

    @property
    def fitted_weight(self) -> Array:
        return (
            self.rows.weight if self.tails is None else jnp.where(self.tails.slack > 0, 0.0, self.rows.weight)
        )

    def is_valid(self) -> Array:
        valid = jnp.all(jax.vmap(Quoted.sanitised)(self.rows)[1]) & jnp.any(self.fitted_weight > 0)
        if self.tails is not None:
            valid &= jnp.all(NON_NEGATIVE.contains(self.tails.slack)) & jnp.all(
                NON_NEGATIVE.contains(self.tails.weight)
            )
        return valid if self.robust is None else valid & ROBUST.contains(self.robust)

    def sanitised(self) -> "Volatilities":
        """The fitted quotes' weights also sum to one."""
        rows = jax.vmap(Quoted.sanitised)(self.rows)[0]
        total = jnp.sum(self.replace(rows=rows).fitted_weight)
        maturity, strike, forward, vol, weight = rows = rows._replace(
            weight=rows.weight / jnp.maximum(total, 1e-30)
        )
        return self.replace(
            rows=rows,
            tails=self.tails and self.tails.prepared(maturity, jnp.log(strike / forward), vol, weight),
        )

    def equations(self, model: SteinStein) -> Array:
        return jnp.sum(self.fitted_weight > 0, dtype=float)

    def residuals(self, model: SteinStein, pricer: Pricer) -> Array:
        return self.residuals_and_errors(model, pricer)[0].ravel()

    def residuals_and_errors(
        self, model: SteinStein, pricer: Pricer, block: int | None = None
    ) -> tuple[Array, Array]:
        def on_block(rows: _Row) -> tuple[None, tuple[Array, Array]]:
            residuals, errors = _each_row(lambda row: self._on_row(model, row, pricer), rows, pricer)
            return None, (residuals, errors.each)

        return self._in_blocks(on_block, block)[1]

    def _on_row(self, model: SteinStein, row: _Row, pricer: Pricer) -> tuple[Array, Errors]:
        (quoted, tails), errors = row, quote_errors(model, row[0], pricer)
        misses = (
            errors.each
            if tails is None
            else errors.each
            - jnp.where(jnp.abs(errors.each) < tails.slack, errors.each, jnp.sign(errors.each) * tails.slack)
        )
        residuals = (misses if self.robust is None else _softened(misses, self.robust)) * safe_sqrt(
            quoted.weight
        )
        if tails is None:
            return residuals, errors
        unseen = tails.weight * unseen_variance(model, quoted.maturity, tails.depth)
        return jnp.append(residuals, unseen), jax.tree.map(
            lambda x: jnp.where(tails.slack > 0, jnp.zeros_like(x), x), errors
        )

    def measure(
        self, model: SteinStein, free: Mask, pricer: Pricer, block: int | None, best: RowSlopes
    ) -> tuple[Measure, tuple[Array, RowSlopes]]:
        """In the model's free parameters; also the errors and the Jacobian."""

        def on_row(row: _Row) -> tuple[Array, Errors, RowSlopes]:
            local, moving, of_local = _localised(model, free, row[0].maturity, pricer)

            def residuals(numbers: Array) -> tuple[Array, Errors]:
                return self._on_row(unpack(local, moving, numbers), row, pricer)

            def along(direction: Array) -> tuple[Array, Array, Errors]:
                return jax.jvp(residuals, (pack(local, moving),), (direction,), has_aux=True)

            values, in_local, errors = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(of_local)))
            return values, errors, RowSlopes(in_local, of_local)

        def on_block(rows: _Row, best: RowSlopes) -> tuple[Measure, tuple[Array, RowSlopes]]:
            residuals, errors, slopes = _each_row(on_row, rows, pricer)
            local_curvature = einsum("rkq,rlq->rkl", slopes.in_local, slopes.in_local)
            return Measure(
                loss=jnp.sum(residuals**2) / 2,
                gradient=slopes.transposed_times(residuals),
                curvature=einsum("rlp,rlo->po", slopes.of_local, dot(local_curvature, slopes.of_local)),
                previous_gradient=best.transposed_times(residuals),
                tally=errors.tally(),
            ), (errors.each, slopes)

        return self._in_blocks(on_block, block, best)

    def no_slopes(self, model: SteinStein, free: Mask, pricer: Pricer) -> RowSlopes:
        local, parameters = jax.eval_shape(lambda: _localised(model, free, jnp.ones(()), pricer)[2]).shape
        rows, width = self.rows.weight.shape
        return RowSlopes(
            jnp.zeros((rows, local, width + (self.tails is not None))), jnp.zeros((rows, local, parameters))
        )

    def _in_blocks(self, work: Callable[..., Any], block: int | None, *arrays: Any) -> Any:
        is_used = jnp.any(self.rows.weight > 0, axis=1)
        count = jnp.max(is_used * jnp.arange(1, len(is_used) + 1))
        return in_blocks(work, count, block or len(is_used), (self.rows, self.tails), *arrays)


def _each_row(work: Callable[[_Row], Any], rows: _Row, pricer: Pricer) -> Any:
    return bounded_map(
        work, rows, bytes_each=pricer.row_bytes + QUOTE_BYTES * rows[0].weight.shape[1], limit=2**30
    )


def _localised(
    model: SteinStein, free: Mask, maturity: Array, pricer: Pricer
) -> tuple[SteinStein, Mask, Array]:
    """The local model, which of its leaves move, and their Jacobian in the free parameters."""
    # A mean rate moves with the clock, even if the rates are fixed.
    moves = {
        leaf.path: is_free or bool(leaf.spec.along) for leaf, is_free in zip(leaves(model), free, strict=True)
    }

    def moving(local: SteinStein) -> Mask:
        is_projected = type(local.curve) is not type(model.curve)
        return tuple(
            (is_projected and leaf.path.startswith("curve.")) or moves[leaf.path] for leaf in leaves(local)
        )

    def numbers(point: Array) -> tuple[Array, SteinStein]:
        local = pricer.localise(unpack(model, free, point), maturity)
        return pack(local, moving(local)), local

    of_local, local = jax.jacfwd(numbers, has_aux=True)(pack(model, free))
    return local, moving(local), of_local


def _softened(errors: Array, scale: Array) -> Array:
    """Residuals whose squares are Cauchy's loss, scale²·log(1 + error²/scale²): a far quote barely pulls."""
    square = (errors / scale) ** 2
    small = square < precision().eps ** 0.5
    safe = jnp.where(small, 1.0, square)
    return errors * jnp.where(small, 1 - square / 4, jnp.sqrt(jnp.log1p(safe) / safe))
