"""The interface between a formula for the transform and everything that is built on it."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxstein.base.arrays import is_traced
from jaxstein.base.module import Module
from jaxstein.model.stein_stein import SteinStein
from jaxstein.operators.operators import Nodes


class Method(Module):
    """A formula for log ξ at one maturity."""

    def log_transform(self, model: SteinStein, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        raise NotImplementedError

    def _refined(self) -> tuple[Self, float]:
        """A finer method, and a factor that turns the gap between the two into this one's error."""
        raise NotImplementedError

    @property
    def _size(self) -> int:
        """The order of the matrices."""
        raise NotImplementedError

    @property
    def _continuous(self) -> bool:
        """Is the logarithm continuous in the node, so that it can be interpolated?"""
        return True

    @property
    def _failure(self) -> str | None:
        """What a NaN from valid input means, if it has a known cause."""
        return None

    def _bytes(self, nodes: int) -> int:
        """Roughly the working memory of one call."""
        return 64 * self._size**2 * (nodes + 16)

    def _raise_if(self, failed: Array) -> None:
        if self._failure and not is_traced(failed) and failed.any():
            raise ValueError(self._failure)


def check_method(method: Method) -> None:
    if not isinstance(method, Method):
        raise ValueError(f"method must be Determinant(basis, sign) or Trace(n), got {method!r}")


def bounded_exp(log_transform: Array) -> Array:
    """ξ, held to |ξ| ≤ 1.

    A slight excess is error around a true value near 1, and is trimmed without touching derivatives.
    A larger one is a polynomial correction running away in the far tail, where ξ is negligible.
    """
    excess = lax.stop_gradient(jnp.maximum(log_transform.real, 0.0))
    return jnp.where(excess > 0.01, 0.0, jnp.exp(log_transform - excess))
