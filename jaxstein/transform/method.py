"""The interface between a formula for the transform and everything that is built on it."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, is_traced, lenient
from jaxstein.base.messages import Refusal
from jaxstein.base.module import Module
from jaxstein.model.stein_stein import SteinStein, example_model
from jaxstein.runtime.identity import Hook, hooks
from jaxstein.transform.operators import Nodes


class Method(Module):
    """A formula for log ξ. To add one, subclass this and define `log_transform`.

    Declare its settings as `static` fields. The other hooks are optional: `refined`, `size`,
    `continuous` and `failure`.
    """

    @abc.abstractmethod
    def log_transform(self, model: SteinStein, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
        """log ξ for one valid model and one positive maturity, at two complex vectors of one length.

        The library passes a model without jumps, spikes or a clock, and accounts for them itself.
        """

    def refined(self) -> "tuple[Method, float] | None":
        """A finer method, and a factor that turns the gap between the two into this one's error.

        With None, error estimates compare with `Determinant(Legendre(32))`.
        """
        return None

    @property
    def size(self) -> int:
        """The order of its matrices, from which memory is budgeted."""
        return 16

    @property
    def continuous(self) -> bool:
        """Is the logarithm continuous in the node? If not it is never interpolated."""
        return True

    @property
    def failure(self) -> str | None:
        """The message to raise for a NaN from valid input, if that has a known cause."""
        return None

    @property
    def takes_projected_curve(self) -> bool:
        """Does it need no more of a curve than its coordinates on `size` Legendre polynomials?"""
        return False

    def working_bytes(self, nodes: int) -> int:
        """Roughly the working memory of one call."""
        return 64 * self.size**2 * (nodes + 16)

    def raise_on_nan(self, values: Any) -> None:
        """Raise `failure` if concrete `values` hold a NaN."""
        if self.failure and not is_traced(values) and any(np.isnan(x).any() for x in jax.tree.leaves(values)):
            raise Refusal(self.failure)


def check_method(method: Method) -> None:
    if not isinstance(method, Method):
        raise Refusal(f"method must be a Method, such as Determinant() or Trace(n), got {method!r}")


def full_log_transform(method: Method, model: SteinStein, maturity: Array, u: Nodes, w: Nodes) -> Nodes:
    """log ξ with the model's jumps, spikes, clock and overlay, which a method need not know of."""
    if model.overlay is not None:
        levels, probabilities = model.overlay.law(maturity)
        factor = dot(jnp.exp(u[:, None] * jnp.log(levels)), probabilities)
        return full_log_transform(method, model.beneath_overlay(), maturity, u, w) + jnp.log(factor)
    model, maturity = model.steady(maturity)
    return model.with_jump_term(
        method.log_transform(model.without_jumps(), maturity, u, w), maturity, u, w, method.size
    )


@lenient
def bounded_exp(log_transform: Array) -> Array:
    """ξ, held to |ξ| ≤ 1.

    A slight excess is error around a true value near 1, and is trimmed without touching derivatives.
    A larger one is a polynomial correction running away in the far tail, where ξ is negligible.
    """
    excess = lax.stop_gradient(jnp.maximum(log_transform.real, 0.0))
    return jnp.where(excess > 0.01, 0.0, jnp.exp(log_transform - excess))


@hooks.register
def _hooks(_: Method) -> dict[str, Hook]:
    return {
        "log_transform": lambda method, t: method.log_transform(example_model(t[0]), t[0], t * 1j, t * 1j),
        "refined": lambda method, _: method.refined(),
        "continuous": lambda method, _: method.continuous,
    }
