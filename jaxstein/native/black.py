"""Black's formula and its inverse, accurate to rounding in the wings.

Prices here are normalised: out of the money, undiscounted and divided by √(forward·strike). They
depend on x = −|log(strike/forward)| and the total deviation s = vol·√T, and lie in (0, e^(x/2)).
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from jaxstein.base.arrays import precision
from jaxstein.base.special import horner
from jaxstein.native.routine import elementwise

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Of Halley's method. From our start no price needs more than six.
_MOST_STEPS = 8


def _mills(z: Array) -> Array:
    """Φ(−z)/φ(z) for z ≥ 0. JAX's `erfcx` returns 0 near 26.6, so large z takes the asymptotic series."""
    near = jnp.minimum(z, 12.0) / math.sqrt(2)
    far = jnp.maximum(z, 12.0)
    series = horner(-1 / far**2, [float(math.prod(range(1, 2 * k, 2))) for k in range(15)])
    return jnp.where(z < 12, math.sqrt(math.pi / 2) * jnp.exp(near * near) * erfc(near), series / far)


def _log_vega(x: Array, s: Array) -> Array:
    return -((x / s) ** 2 + (s / 2) ** 2) / 2 - _LOG_ROOT_TWO_PI


def _log_price(x: Array, s: Array) -> Array:
    h, t = x / s, s / 2
    centre, upper, lower = _mills(jnp.stack([-h, jnp.abs(h + t), t - h]))
    # The price is vega·(Y(h + t) − Y(h − t)) with Y = Φ/φ. For small t that cancels, so expand in t.
    y = [centre, 1 + h * centre]
    for k in range(1, 7):
        y.append(h * y[k] + k * y[k - 1])
    expanded = 2 * t * (y[1] + t * t / 6 * (y[3] + t * t / 20 * (y[5] + t * t / 42 * y[7])))
    small = (t < 0.03) & (x > -3)
    ratio = jnp.maximum(jnp.where(small, expanded, upper - lower), precision().tiny)
    log_vega = _log_vega(x, s)
    near_bound = (h + t > 0) & ~small
    share = 1 - jnp.exp(log_vega - x / 2) * (upper + lower)
    return jnp.where(near_bound, x / 2, log_vega) + jnp.log(jnp.where(near_bound, share, ratio))


def _slope_in_x(x: Array, s: Array, price: Array) -> Array:
    return price / 2 + jnp.exp(-x / 2) * erfc((s / 2 - x / s) / math.sqrt(2)) / 2


def _black(x: Array, s: Array) -> Array:
    x, s = jnp.broadcast_arrays(x, s)
    # The price underflows long before x/s reaches this limit.
    return jnp.where(x <= -50 * s - s * s, 0.0, jnp.exp(_log_price(x, s)))


def normalised_vega(x: Array, s: Array) -> Array:
    return jnp.exp(_log_vega(x, s))


def _deviation(x: Array, price: Array) -> Array:
    x, price = jnp.broadcast_arrays(x, price)
    target = jnp.log(price)
    log_share = jnp.minimum(target - x / 2, -precision().eps / 4)
    # Start from two lower bounds: share ≤ Φ(d₁), and share ≤ s/√(2π).
    high = log_share > -math.log(2)
    tail = jnp.where(high, math.pi / 2 * jnp.log(-4 * jnp.expm1(log_share)), 2 * math.log(2))
    d = jnp.sqrt(jnp.maximum(-tail - jnp.where(high, math.pi / 2, 2) * log_share, 0.0))
    root = jnp.sqrt(d * d - 2 * x)
    start = jnp.where(high, d + root, -2 * x / jnp.maximum(d + root, precision().tiny))
    start = jnp.maximum(start, jnp.exp(log_share + _LOG_ROOT_TWO_PI))

    def halley(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """One step on log price against log s."""
        s, last = state
        log_price = _log_price(x, s)
        slope = s * jnp.exp(_log_vega(x, s) - log_price)
        newton = (target - log_price) / slope
        bend = 1 + (x / s) ** 2 - (s / 2) ** 2 - slope
        step = jnp.clip(newton / jnp.clip(1 + newton * bend / 2, 0.3, 3.0), -1.0, 1.0)
        # An element that is done stays as it is, whatever its neighbours need.
        unfinished = jnp.abs(last) > precision().eps ** (1 / 3) / 8
        step = jnp.where(unfinished & jnp.isfinite(step), step, 0.0)
        return s * jnp.exp(step), step

    # With a test for the end, a GPU would ask the host after every step.
    return lax.fori_loop(0, _MOST_STEPS, halley, (start, jnp.ones_like(start)), unroll=4)[0]


def _per_vega(x: Array, s: Array) -> Array:
    return 1 / jnp.maximum(normalised_vega(x, s), precision().tiny)


_BLACK = elementwise("black", _black, 2, float)
_BLACK.slopes[0] = lambda dx, price, x, s: _slope_in_x(x, s, price) * dx
_BLACK.slopes[1] = lambda ds, price, x, s: normalised_vega(x, s) * ds
_DEVIATION = elementwise("deviation", _deviation, 2, float)
_DEVIATION.slopes[0] = lambda dx, s, x, price: -_slope_in_x(x, s, price) * _per_vega(x, s) * dx
_DEVIATION.slopes[1] = lambda d_price, s, x, price: _per_vega(x, s) * d_price


def normalised_black(x: Array, s: Array) -> Array:
    return _BLACK(*jnp.broadcast_arrays(x, s))


def total_deviation(x: Array, price: Array) -> Array:
    """The s that gives `price`, which must lie strictly inside its bounds."""
    return _DEVIATION(*jnp.broadcast_arrays(x, price))


def distance(log_strike: Array) -> Array:
    """x = −|log strike|. At the money it takes the call's side, so that its derivatives are the call's."""
    return jnp.where(log_strike < 0, log_strike, -log_strike)


def masked_deviation(x: Array, price: Array, usable: Array) -> Array:
    """`total_deviation` where `usable`, and a harmless value with no derivative elsewhere."""
    return total_deviation(jnp.where(usable, x, 0.0), jnp.where(usable, price, 0.1))
