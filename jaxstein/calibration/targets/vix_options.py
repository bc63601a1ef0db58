"""Quotes of options on the VIX, with their futures, as a target."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import (
    Numeric,
    as_array,
    broadcast_shape,
    detached,
    dot,
    is_traced,
    lenient,
    namespace,
    safe_sqrt,
)
from jaxstein.base.grouping import Rows
from jaxstein.base.messages import Refusal
from jaxstein.base.module import unchecked, with_fields
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.calibration.parameters import Mask
from jaxstein.calibration.targets.local import local_slopes
from jaxstein.calibration.targets.target import MarketTarget, Penalty, Target
from jaxstein.engine.contracts import Contracts
from jaxstein.engine.pricer import Pricer
from jaxstein.model.clock import Clock
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.black import distance, normalised_black, normalised_vega
from jaxstein.native.products import normal_products
from jaxstein.products.black import black_implied_vol
from jaxstein.products.units import check_vix
from jaxstein.products.vix import WINDOW, vix_option, vix_smile

# An error of a half-spread costs as much as this error on every quote of the surface.
_WORTH = 0.003
# No half-spread counts as less than the first. The second stands in for one that is not known.
_TIGHTEST, _USUAL = 0.015, 0.03
# The weight of the futures' error, against the surface's.
_FUTURES = 2.0
# The same for how far the clock takes the futures between the expiries from their interpolation.
_BETWEEN = 0.5
# A put below the model's lowest VIX has no slope. So that floor is pushed, this hard, below this share of the strike.
_PUSH, _FLOOR_SHARE = 0.04, 0.95
# The quotes of a row. A ready program has a multiple of so many rows.
_WIDTH, _HEIGHT = 64, 24


class VixOptions(MarketTarget):
    """Options on the VIX, for the `targets` of `calibrate`. The futures are fitted too. The model should have `Spikes`.

    An error is in Black's volatility at the market's future, for the option that is out of the money there. It counts in
    half-spreads. The method must be `Determinant(Legendre(n))`.

    Args:
        maturity: in years. It must be concrete. All arguments broadcast.
        strike, future: in decimals, so 0.2 for 20 points.
        implied_vol: decimal.
        weight: multiplies a quote's squared error, and its share of the future's.
        bid_vol, ask_vol: NaN where there is none.

    Raises:
        ValueError: naming a concrete argument that is invalid, or plainly in another unit.
    """

    name: ClassVar[str] = "vix_options"
    title: ClassVar[str] = "VIX options"
    is_on_vix: ClassVar[bool] = True

    maturity: Numeric
    strike: Numeric
    future: Numeric
    implied_vol: Numeric
    weight: Numeric = 1.0
    bid_vol: Numeric = np.nan
    ask_vol: Numeric = np.nan

    def __post_init__(self) -> None:
        values = {
            name: POSITIVE.checked(name, getattr(self, name))
            for name in ("maturity", "strike", "future", "implied_vol")
        }
        values["weight"] = NON_NEGATIVE.checked("weight", self.weight)
        values |= {name: as_array(name, getattr(self, name)) for name in ("bid_vol", "ask_vol")}
        if 0 in (shape := broadcast_shape(**values)):
            raise Refusal("VixOptions has no quotes")
        for name, value in values.items():
            object.__setattr__(self, name, detached(namespace(value).broadcast_to(value, shape).ravel()))
        check_vix("strike", self.strike)
        check_vix("future", self.future)
        for name, most, unit in (("maturity", 5.0, "years"), ("implied_vol", 10.0, "decimals, such as 0.8")):
            if not is_traced(value := values[name]) and np.median(value) > most:
                raise Refusal(f"{name} is about {np.median(value):g}, but it must be in {unit}")

    @lenient
    def posed(self, is_padded: bool) -> list[Target]:
        if is_traced(self.maturity):
            raise Refusal("the maturities of VixOptions must be concrete: close over them")
        xp, maturity = namespace(self), np.asarray(self.maturity)
        expiry, counts = np.unique(maturity, return_inverse=True, return_counts=True)[1:]
        rows = Rows.of(maturity, _WIDTH if is_padded else counts.max())
        rows = rows.padded(-(-len(rows.source) // _HEIGHT) * _HEIGHT) if is_padded else rows
        is_known = self.ask_vol >= self.bid_vol
        half = xp.hypot(xp.where(is_known, self.ask_vol - self.bid_vol, 2 * _USUAL) / 2, _TIGHTEST)
        quotes = self.weight * (_WORTH / half) ** 2 / xp.maximum(xp.sum(self.weight > 0, dtype=float), 1)
        futures = self.weight * _FUTURES / counts[expiry] / len(counts)
        quoted = _VixRows(
            maturity[rows.source[:, 0]],
            *(x[rows.source] for x in (self.strike, self.future, self.implied_vol)),
            *(x[rows.source] * rows.is_filled for x in (quotes, futures)),
        )
        between = _Between(
            _BETWEEN * xp.mean(self.weight) / len(counts), quoted.maturity, quoted.future[:, 0]
        )
        return [quoted, between]

    @lenient
    def errors(self, model: SteinStein, pricer: Pricer) -> Array:
        is_call = self.strike > self.future
        prices = vix_option(
            with_fields(model, overlay=None), self.strike, self.maturity, 1.0, is_call, pricer.method
        )
        vols = black_implied_vol(prices, self.strike, self.maturity, self.future, 1.0, is_call)
        xp = namespace(vols)
        return xp.where(xp.asarray(prices) == 0, 0.0, vols) - self.implied_vol

    def columns(self, model: SteinStein, pricer: Pricer) -> dict[str, Any]:
        futures = vix_option(with_fields(model, overlay=None), 0.0, self.maturity, method=pricer.method)
        own = {name: getattr(self, name) for name in ("strike", "future", "bid_vol", "ask_vol")}
        return {"maturity": self.maturity, "quoted_vol": self.implied_vol, **own, "model_future": futures}


class _Between(Penalty):
    """Keeps the clock from moving variance out of the gaps between the expiries' windows, where the VIX would then dip."""

    maturity: Array  # in order
    future: Array

    def terms(self, model: SteinStein) -> tuple[Array, int]:
        def level(start: Array) -> Array:
            """The logarithm of the VIX, as far as it follows the clock."""
            return jnp.log(model.business_time(start + WINDOW) - model.business_time(start)) / 2

        if model.clock is None:
            return jnp.zeros(0), 0
        shares, ends = np.array([[1 / 3], [2 / 3]]), level(self.maturity)
        inside = level(self.maturity[:-1] + shares * jnp.diff(self.maturity)) - (
            ends[:-1] + shares * jnp.diff(ends)
        )
        beyond = level(self.maturity[-1] + WINDOW) - ends[-1]
        return jnp.append(inside * self.future[:-1], beyond * self.future[-1]), 0


class _VixRows(Target):
    """A row has one maturity, and is skipped if it has no weight."""

    maturity: Array
    strike: Array
    future: Array
    implied_vol: Array
    weight: Array
    future_weight: Array

    def equations(self, model: SteinStein) -> Array:
        return jnp.sum(self.weight > 0, dtype=float)

    def is_valid(self) -> Array:
        quoted = jnp.array([self.strike, self.future, self.implied_vol])
        return jnp.all(POSITIVE.contains(quoted) & NON_NEGATIVE.contains(self.weight))

    def reach(self) -> Array:
        return jnp.max(jnp.where(self.weight > 0, self.maturity[:, None] + WINDOW, 0.0))

    def residuals(self, model: SteinStein, pricer: Pricer) -> Array:
        return self._each(lambda row: row._of_row(model, pricer)).ravel()

    def products(self, model: SteinStein, free: Mask, pricer: Pricer) -> Array:
        def of_row(row: _VixRows) -> Array:
            (residuals, slopes, _), chain = local_slopes(
                lambda local: (row._of_row(local, pricer), None), model, free, row._localise
            )
            return normal_products(slopes[None], residuals[None], None if chain is None else chain[None])

        return dot(np.ones(len(self.maturity)), (each := self._each(of_row)).reshape(len(each), -1)).reshape(
            each.shape[1:]
        )

    def _each(self, work: Any) -> Array:
        work = jax.jit(work)
        blank = functools.partial(jnp.zeros_like, work.eval_shape(jax.tree.map(lambda x: x[0], self)))
        return lax.map(lambda row: lax.cond(jnp.any(row.weight > 0), lambda: work(row), blank), self)

    def _localise(self, model: SteinStein) -> SteinStein:
        """The past counts only by its business time."""
        ends = jnp.array([self.maturity, self.maturity + WINDOW])
        if model.clock is None and getattr(model.jumps, "times", None) is None:
            return model
        local = model.steady(ends[1], ends[0])[0]
        if model.clock is None:
            return local
        speeds = jnp.diff(model.clock(ends), prepend=0.0) / jnp.diff(ends, prepend=0.0)
        return with_fields(local, clock=unchecked(Clock, times=ends, speeds=speeds))

    def _of_row(self, model: SteinStein, pricer: Pricer) -> Array:
        one: Any = jnp.ones(())
        terms = Contracts(self.strike, one * WINDOW, one, one, one, self.maturity)
        future, puts, floor = vix_smile(model, terms, pricer.method)
        price = puts + jnp.where(self.strike > self.future, future - self.strike, 0.0)
        x, root_time = distance(jnp.log(self.strike / self.future)), jnp.sqrt(self.maturity)
        quoted = jnp.maximum(normalised_black(x, deviation := self.implied_vol * root_time), 1e-12)
        ratio = jnp.maximum(price / jnp.sqrt(self.strike * self.future) / quoted, 0.0)
        # Nearly the error in volatility, but with a finite slope where the model's price is nothing.
        errors = (
            4
            * ((ratio + 0.01) ** 0.25 - 1.01**0.25)
            * quoted
            / jnp.maximum(normalised_vega(x, deviation) * root_time, 1e-12)
        )
        below = _PUSH * jnp.maximum(floor / self.strike - _FLOOR_SHARE, 0.0)
        shares = safe_sqrt(self.future_weight)
        return jnp.concatenate(
            [safe_sqrt(self.weight) * errors, shares * (future - self.future), shares * below]
        )
