"""The premium of a put with one exercise boundary, by the method of Andersen, Lake and Offengelden (2016).

The strike is 1. The boundary's distance from its limit at expiry, squared, is a polynomial in the root of the time left.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, safe_sqrt
from jaxstein.base.rules import gauss

_NODES, _POINTS, _ROUNDS, _FINAL_POINTS = 7, 6, 10, 32

_ROOTS = np.sin(np.pi / 2 * np.arange(1, _NODES + 1) / _NODES) ** 2


def _interpolation(roots: np.ndarray) -> np.ndarray:
    """From values at `_ROOTS`, of a polynomial that is zero at 0."""
    at_nodes, wanted = (
        np.polynomial.chebyshev.chebvander(2 * x - 1, _NODES) for x in (np.append(0, _ROOTS), roots)
    )
    return (wanted @ np.linalg.inv(at_nodes))[..., 1:]


def _rule(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The roots of the shares of a period that have passed and are left, and weights. Both ends are then smooth."""
    nodes, weights = gauss(points)
    return np.sin(np.pi / 2 * nodes), np.cos(np.pi / 2 * nodes), np.pi / 2 * weights * np.sin(np.pi * nodes)


def _normal(x: Array) -> Array:
    return lax.erfc(-x / np.sqrt(2)) / 2


def put_premium(log_spot: Array, deviation: Array, interest: Array, payout: Array) -> Array:
    """For vectors. `interest`, at least 0, and `payout` are the rate and the yield times the maturity."""
    drift = interest - payout - deviation**2 / 2
    is_lower = payout > interest
    limit = jnp.where(
        is_lower, jnp.log(jnp.where(is_lower, interest, 1.0) / jnp.where(is_lower, payout, 1.0)), 0.0
    )

    def depth_at(roots: np.ndarray, depth: Array) -> Array:
        squares = dot(_interpolation(roots.ravel()), depth**2)
        return safe_sqrt(squares).reshape(*roots.shape, -1)

    def exercised(distance: Array, root: np.ndarray) -> tuple[Array, Array]:
        """The discounted chances, in cash and in shares, of being under a level that is now `distance` below."""
        root = root[..., None]
        d = (distance + drift * root**2) / (deviation * root)
        return jnp.exp(-interest * root**2) * _normal(-d), jnp.exp(-payout * root**2) * _normal(
            -d - deviation * root
        )

    def improved(depth: Array, _: None) -> tuple[Array, None]:
        passed, left, weights = _rule(_POINTS)
        spans = (_ROOTS[:, None] ** 2 * weights)[..., None]
        cash, shares = exercised(
            depth_at(_ROOTS[:, None] * left, depth) - depth[:, None], _ROOTS[:, None] * passed
        )
        at_expiry = exercised(limit - depth, _ROOTS)
        above = 1 - at_expiry[0] - interest * jnp.sum(spans * cash, axis=1)
        below = 1 - at_expiry[1] - payout * jnp.sum(spans * shares, axis=1)
        return jnp.maximum(limit - jnp.log(above.clip(1e-14) / below.clip(1e-14)), 0.0), None

    depth = lax.scan(improved, _first_guess(deviation, interest, drift, limit), length=_ROUNDS)[0]
    passed, left, weights = _rule(_FINAL_POINTS)
    cash, shares = exercised(log_spot - limit + depth_at(left, depth), passed)
    return dot(weights, interest * cash - payout * jnp.exp(log_spot) * shares)


def _first_guess(deviation: Array, interest: Array, drift: Array, limit: Array) -> Array:
    """Bjerksund and Stensland's, which leads from the limit at expiry to the perpetual put's boundary."""
    power = (drift + jnp.sqrt(drift**2 + 2 * interest * deviation**2)) / deviation**2
    perpetual = (power / (1 + power) / jnp.exp(limit)).clip(1e-6, 1 - 1e-6)
    return -jnp.log(perpetual + (1 - perpetual) * jnp.exp(-2 * deviation * _ROOTS[:, None] / (1 - perpetual)))
