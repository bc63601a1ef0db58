"""The Riccati equations of a square-root variance whose own level sets the rate of its exponential spikes.

    ψ′ = (u² − u)/2 + w + (leverage·noise·u − decay)·ψ + noise²·ψ²/2 + Σ excitation·g(ψ)
    φ′ = inflow·ψ + Σ rate·g(ψ)

A spike's gain is g = 1/(1 + u·fall − size·ψ) − 1 + u·fall/(1 + fall). Each step replaces it by its secant from ψ = 0.
The rest then has a closed form, however stiff it is.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import lenient, reciprocal
from jaxstein.base.special import horner, of_squared_exponential
from jaxstein.native.routine import Routine

# Steps lengthen as this power of their number, since ψ moves fastest at first.
_GRADING = 2


class Equation(NamedTuple):
    """Complex, with a last axis of nodes. The last four have an axis of laws before it."""

    time: Array
    wait: Any  # before that time begins
    u: Array
    w: Array
    psi: Array  # at first
    level: Array
    inflow: Array
    decay: Array
    noise: Array
    leverage: Array
    rate: Array
    excitation: Array
    size: Array
    fall: Array


class Plan(NamedTuple):
    steps: int  # Richardson's extrapolation takes so many, and twice as many.
    waits: bool
    has_squares: bool  # Does w act on the spikes' squared falls too?


def exponent(equation: Equation, plan: Plan) -> Array:
    """φ + level·ψ at the end, for each node."""
    nodes = len(equation.u)
    rows = [jnp.broadcast_to(x, (1, nodes)) for x in equation[:-4]]
    rows += [jnp.broadcast_to(x[:, None], (len(x), nodes)) for x in equation[-4:]]
    return (_of_rows if plan.has_squares else _exponent)(
        plan, jnp.concatenate([row.astype(complex) for row in rows])
    )


def _of_rows(plan: Plan, rows: Array) -> Array:
    first = len(Equation._fields) - 4
    equation = Equation(*rows[:first], *jnp.split(rows[first:], 4))
    psi, phi = _solved(equation, plan)
    if plan.waits:
        zero = jnp.zeros_like(psi)
        psi, more = _solved(equation._replace(time=equation.wait, u=zero, w=zero, psi=psi), plan)
        phi += more
    return phi + equation.level * psi


def _values(rows: Array, plan: Plan, **_: Any) -> Array:
    return _of_rows(plan, rows)


def _slopes(rows: Array, plan: Plan, **_: Any) -> tuple[Array, Array]:
    """Each node's result is analytic in its own column, so one pass backwards gives all slopes."""
    value, back = jax.vjp(functools.partial(_of_rows, plan), rows)
    return value, back(jnp.ones_like(value))[0]


def _tables(plan: Plan, **_: Any) -> list[np.ndarray]:
    return [np.array(_schedule(plan.steps), float)]


_VALUES = Routine("riccati", _values, (2,), lambda rows, **_: [(rows[1:], complex)], _tables)
_SLOPES = Routine(
    "riccati_slopes", _slopes, (2,), lambda rows, **_: [(rows[1:], complex), (rows, complex)], _tables
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _exponent(plan: Plan, rows: Array) -> Array:
    return _VALUES(rows, plan=plan, periods=(1 + plan.waits,))


@_exponent.defjvp
@lenient
def _exponent_jvp(plan: Plan, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slopes = _SLOPES(*primals, plan=plan, periods=(1 + plan.waits,))
    return value, jnp.sum(slopes * tangents[0], axis=0)


def _solved(equation: Equation, plan: Plan) -> tuple[Array, Array]:
    """ψ and φ. The coarse run and the fine one share a loop, which then compiles once."""
    u, fall, size = equation.u, equation.fall, equation.size
    plain, drift = reciprocal(1 + u * fall), u * fall * reciprocal(1 + fall) - 1
    a, b = (u * u - u) / 2 + equation.w, equation.leverage * equation.noise * u - equation.decay

    def secant(psi: Array) -> tuple[Array, Array]:
        inverse = reciprocal(1 + u * fall - size * psi)
        start = plain
        if plan.has_squares:
            start = plain * (1 + of_squared_exponential(fall * inverse, equation.w))
        return start + drift, start * size * inverse

    def onward(psi: Array, gain: tuple[Array, Array], time: Array) -> tuple[Array, Array]:
        constant, slope = (jnp.sum(equation.excitation * x, axis=0) for x in gain)
        return _closed_form(a + constant, b + slope, equation.noise**2 / 2, psi, time)

    def step(carry: Any, scheduled: Any) -> tuple[Any, None]:
        (psi, total_psi, phi), (share, weight, is_last) = carry, scheduled
        time = equation.time * share
        gain = secant(onward(psi, secant(psi), time / 2)[0])
        psi, area = onward(psi, gain, time)
        phi += weight * (
            equation.inflow * area + jnp.sum(equation.rate * (gain[0] * time + gain[1] * area), axis=0)
        )
        return (jnp.where(is_last, equation.psi, psi), total_psi + weight * is_last * psi, phi), None

    zero = 0 * (equation.psi + equation.time)
    return lax.scan(step, (equation.psi + zero, zero, zero), _schedule(plan.steps))[0][1:]


def _schedule(steps: int) -> tuple[np.ndarray, ...]:
    """Each step's share of the time, its run's weight, and whether it ends that run."""
    counts = steps, 2 * steps
    shares = np.concatenate([np.diff(np.linspace(0, 1, count + 1) ** _GRADING) for count in counts])
    return shares, np.repeat([-1 / 3, 4 / 3], counts), np.isin(np.arange(1, 3 * steps + 1), np.cumsum(counts))


def _closed_form(a: Array, b: Array, c: Array, psi: Array, time: Array) -> tuple[Array, Array]:
    """For ψ′ = a + bψ + cψ²: ψ after the time, and its integral."""
    root = jnp.where(c == 0, -b, jnp.sqrt(b * b - 4 * a * c))
    # The stable root, in the form that does not cancel.
    is_usual = (root * jnp.conj(b)).real <= 0
    stable = jnp.where(is_usual, 2 * a, -b - root) * reciprocal(jnp.where(is_usual, root - b, 2 * c))
    lost = jnp.expm1(-root * time)
    reach = (stable - psi) * lost * reciprocal(root)
    growth = c * reach
    is_small = growth.real**2 + growth.imag**2 < 1e-6
    safe = jnp.where(is_small, 0.5, growth)
    stretch = jnp.where(
        is_small, horner(growth, [1, 1 / 2, 1 / 3, 1 / 4, 1 / 5]), -jnp.log(1 - safe) * reciprocal(safe)
    )
    return stable + (psi - stable) * (1 + lost) * reciprocal(1 - growth), stable * time + reach * stretch
