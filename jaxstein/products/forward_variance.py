"""The forward variance curve of a model, and a model with a given one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, broadcast_shape, is_traced, lenient, namespace, precision
from jaxstein.base.double import in_double
from jaxstein.base.linalg import solve
from jaxstein.base.mapping import bounded_map
from jaxstein.base.messages import Refusal, warn
from jaxstein.base.module import with_fields
from jaxstein.base.ranges import NON_NEGATIVE, POSITIVE
from jaxstein.engine.contracts import Contracts, contracts
from jaxstein.engine.evaluation import Pricing, error_of, evaluated
from jaxstein.engine.pricer import Pricer
from jaxstein.engine.product import ROUNDINGS, Product, Valued
from jaxstein.model.clock import Clock
from jaxstein.model.intervals import stepped_names, value_at
from jaxstein.model.stein_stein import SteinStein, check_model, refuse_overlay
from jaxstein.model.volterra import Mesh
from jaxstein.products.european import implied_vol
from jaxstein.products.forward_start import starting_later
from jaxstein.products.units import check_variance
from jaxstein.products.variance import mean_squared_jumps, mean_total_variance
from jaxstein.runtime.identity import never_stale
from jaxstein.transform.determinant import DEFAULT_METHOD
from jaxstein.transform.legendre.past import mean_square
from jaxstein.transform.method import Method, check_method

_NEWTON_STEPS = 24
# In the logarithm of a speed.
_LONGEST_STEP = 1.5
# In volatility.
_NOTICEABLE = 1e-4


@evaluated
def forward_variance(model: SteinStein, time: Numeric, method: Method = DEFAULT_METHOD) -> Pricing[Array]:
    """The rate at which variance is expected to accrue at a later time: E(X² + V), plus the rate of squared jumps.

    With a clock that is times its speed. The mean over the times up to T is `variance_swap(model, T)`.

    Args:
        model: one parameter set.
        time: in years, at least 0.
        method: `Determinant(Legendre(n))`, whose n sets the resolution.

    Returns:
        Annual variances, in the shape of `time`.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    terms = contracts(1.0, 1.0, 1.0)._replace(start=NON_NEGATIVE.checked("time", time))
    return starting_later(_FORWARD_VARIANCE, model, terms, Pricer(method))


forward_variance_error = error_of(forward_variance)


def rate_of_squared_jumps(model: SteinStein, time: Array) -> Array | float:
    """Per year of business time."""
    jumps: Any = model.jumps
    if names := stepped_names(jumps):
        rates = {name: value_at(jumps.times, getattr(jumps, name), time) for name in names}
        jumps = with_fields(jumps, times=None, **rates)
    return mean_squared_jumps(jumps)


def _at_start(model: SteinStein, row: Contracts, pricer: Pricer) -> Valued:
    assert row.start is not None
    # A padded part begins with empty intervals at time zero.
    inside = jnp.maximum(row.start, precision().tiny ** 0.5)
    of_overlay = 0.0 if model.overlay is None else model.overlay.variance_rate(inside)
    model = model.beneath_overlay()
    speed = 1.0 if model.clock is None else model.clock.speed(inside)
    square = mean_square(
        model, model.business_time(row.start), Mesh.for_modes(pricer.method.size, singular=True)
    )
    if (spikes := model.spikes) is not None:
        square += spikes.variance(1.0, spikes.mean_level(model.business_time(row.start)))
    variance = jnp.full_like(row.strike, speed * (square + rate_of_squared_jumps(model, inside)) + of_overlay)
    return Valued(variance, ROUNDINGS * precision().eps * variance)


_FORWARD_VARIANCE = Product(_at_start, "the forward variance", width=1)


@never_stale
@lenient
def match_variance(
    model: SteinStein, maturity: Numeric, variance: Numeric, method: Method = DEFAULT_METHOD
) -> SteinStein:
    """The model with the clock that gives these variance swaps. Its own clock, if it has one, is replaced.

    A clock stretches the dynamics too, so the vanillas move with the swaps, and a direct call says how far. To fit both, give
    `VarianceSwaps` to `calibrate`.

    Args:
        model: one parameter set.
        maturity: one number, or a list that increases from above 0.
        variance: the fair strike for each maturity, as an annual variance, or one for all.
        method: as for `variance_swap`.

    Returns:
        A model whose clock has a speed for each maturity. The last one holds beyond.

    Raises:
        ValueError: naming an invalid argument, a total variance that does not rise, or swaps that no clock gives.
            Under a trace the speeds are NaN instead.
    """
    refuse_overlay(model, "match_variance")
    check_model(model)
    check_method(method)
    maturity, variance = POSITIVE.checked("maturity", maturity), POSITIVE.checked("variance", variance)
    check_variance("variance", variance)
    shape, xp = broadcast_shape(maturity=maturity, variance=variance), namespace((maturity, variance))
    if len(shape) > 1 or 0 in shape:
        raise Refusal(
            f"maturity and variance must be lists that are not empty, got the shape {shape}: use jax.vmap"
        )
    maturity = namespace(maturity).broadcast_to(maturity, shape or (1,))
    total = xp.multiply(maturity, variance)
    if not is_traced(maturity) and (np.diff(maturity) <= 0).any():
        raise Refusal("maturity must be strictly increasing")
    if not is_traced(total) and (falls := np.flatnonzero(np.diff(total) <= 0)).size:
        first, second = falls[0], falls[0] + 1
        raise Refusal(
            f"the total variance, variance × maturity, must rise, but it goes from {total[first]:.6g} at "
            f"{maturity[first]:g} to {total[second]:.6g} at {maturity[second]:g}"
        )
    speeds = _speeds(with_fields(model, clock=None), maturity, total, method)
    if not is_traced(speeds) and np.isnan(speeds).any():
        raise Refusal("no clock gives these variances: the model's own variance vanishes, or explodes")
    matched = model.replace(clock=Clock(maturity, speeds))
    if not is_traced(speeds):
        before, after = (
            np.asarray(implied_vol(each, 1.0, maturity, method=method)) for each in (model, matched)
        )
        if (move := np.max(np.nan_to_num(np.abs(after - before)))) > _NOTICEABLE:
            warn(
                f"match_variance moves the vanillas too, by up to {1e4 * move:.0f} bp at the money: "
                "to fit both, give calibrate the targets VarianceSwaps"
            )
    return matched


@jax.jit
@lenient
@in_double
def _speeds(model: SteinStein, maturity: Array, total: Array, method: Method) -> Array:
    """Newton's method, on the logarithm of each interval's variance."""
    model, valid = model.sanitised()
    ends = jnp.pad(maturity, (1, 0))
    lengths, wanted = jnp.diff(ends), jnp.diff(total, prepend=0.0)
    of_jumps = jax.vmap(lambda start, end: mean_squared_jumps(model.steady(end, start)[0].jumps))(
        ends[:-1], ends[1:]
    )

    def diffusion(times: Array) -> Array:
        steady = model.without_jumps()
        found = bounded_map(
            lambda time: mean_total_variance(steady, time, method), times, bytes_each=method.working_bytes(4)
        )
        return found if model.spikes is None else found + model.spikes.variance(times)

    def newton_step(log_speeds: Array) -> Array:
        times = jnp.cumsum(jnp.exp(log_speeds) * lengths)
        totals, slopes = jax.jvp(diffusion, (times,), (jnp.ones_like(times),))

        def misses(log_speeds: Array) -> Array:
            spans = jnp.exp(log_speeds) * lengths
            linear = totals + slopes * (jnp.cumsum(spans) - times)
            return jnp.log((jnp.diff(linear, prepend=0.0) + of_jumps * spans) / wanted)

        return solve(lax.stop_gradient(jax.jacfwd(misses)(log_speeds)), misses(log_speeds))

    def improved(_: Array, log_speeds: Array) -> Array:
        return lax.stop_gradient(
            log_speeds - jnp.clip(newton_step(log_speeds), -_LONGEST_STEP, _LONGEST_STEP)
        )

    root = lax.stop_gradient(lax.fori_loop(0, _NEWTON_STEPS, improved, jnp.zeros_like(total)))
    # One more step carries the derivatives.
    last = newton_step(root)
    has_converged = valid & jnp.all(lengths > 0) & jnp.all(jnp.abs(last) < precision().eps ** 0.4)
    return jnp.where(has_converged, jnp.exp(root - last), jnp.nan)
