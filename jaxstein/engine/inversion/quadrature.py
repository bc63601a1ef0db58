"""The interface of a quadrature for Lewis's formula, and the paper's rule."""

import abc
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import constants, dot, lenient, precision, scaled
from jaxstein.base.module import Module, static
from jaxstein.base.ranges import check_size
from jaxstein.model.stein_stein import SteinStein, example_model
from jaxstein.native.black import distance
from jaxstein.runtime.identity import Hook, hooks
from jaxstein.transform.method import Method, bounded_exp, full_log_transform

_MAX_DEGREE = 300


class Smile(NamedTuple):
    """Normalised out-of-the-money prices, and the noise that the quadrature leaves in each."""

    price: Array
    noise: Array


class Quadrature(Module):
    """A rule for Lewis's formula. To add one, subclass this and define `smile`.

    At log-strike k the out-of-the-money price, undiscounted and divided by √(forward·strike), is

        e^(−|k|/2) − (1/π) ∫₀^∞ Re(e^(−iky) ξ(½ + iy)) / (y² + ¼) dy.

    Declare its settings as `static` fields. `refined` and `evaluations` are optional.
    """

    @abc.abstractmethod
    def smile(
        self, model: SteinStein, method: Method, maturity: Array, log_strike: Array
    ) -> tuple[Array, Array]:
        """Those prices for one maturity and a vector of log-strikes, and the noise in each.

        Get ξ from `transform(model, u, 0, maturity, method)`. A price below its noise counts as zero.
        """

    def refined(self, method: Method) -> "Quadrature | None":
        """A rule that is finer than this one is with `method`. With None, error estimates take `Midpoint(2)`."""
        return None

    def evaluations(self, method: Method) -> int:
        """How many values of the transform it needs at once, from which memory is budgeted."""
        return 128

    @property
    def takes_projected_curve(self) -> bool:
        """Does it know of the model's curve only through the method?"""
        return False


def on_lewis_line(model: SteinStein, method: Method, maturity: Array, y: Array) -> Array:
    """log ξ(½ + iy, 0)."""
    return full_log_transform(method, model, maturity, 0.5 + 1j * y, jnp.zeros(len(y), complex))


def rate_on_line(model: SteinStein, method: Method, maturity: Array, y: Array) -> Array:
    """log ξ / (y² + ¼), which is constant in Black's model and varies slowly in ours."""
    return scaled(on_lewis_line(model, method, maturity, y), 1 / (y * y + 0.25))


class GaussLaguerre(Quadrature):
    """The paper's rule. It ignores the scale of the problem, and fails at short maturities and in the wings.

    Args:
        degree: the number of nodes, 1 to 300.

    Raises:
        ValueError: for a setting out of range.
    """

    degree: int = static()

    def __post_init__(self) -> None:
        check_size("degree", self.degree, 1, _MAX_DEGREE)

    @lenient
    def smile(self, model: SteinStein, method: Method, maturity: Array, log_strike: Array) -> Smile:
        y, weights = _laguerre(self.degree)
        terms = bounded_exp(on_lewis_line(model, method, maturity, jnp.asarray(y))) * weights / (y * y + 0.25)
        integral = dot(jnp.exp(-1j * log_strike[:, None] * y), terms).real / np.pi
        return Smile(
            jnp.exp(distance(log_strike) / 2) - integral, jnp.full_like(integral, 8 * precision().eps)
        )

    @property
    def takes_projected_curve(self) -> bool:
        return True

    def refined(self, method: Method) -> Self:
        return self.replace(degree=2 * self.degree if 2 * self.degree <= _MAX_DEGREE else self.degree // 2)

    def evaluations(self, method: Method) -> int:
        return self.degree


@constants
def _laguerre(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the weights times e^y. NumPy's own weights overflow near degree 190."""
    index = np.arange(degree)
    y = np.linalg.eigvalsh(np.diag(2.0 * index + 1) + np.diag(index[1:], -1))
    functions = np.polynomial.laguerre.lagvander(y, degree - 1) * np.exp(-y / 2)[:, None]
    return y, 1 / np.sum(functions**2, axis=1)


class _Black(Method):
    """A method that takes no time to trace."""

    def log_transform(self, model: SteinStein, maturity: Array, u: Array, w: Array) -> Array:
        return (w + (u * u - u) / 2) * maturity


@hooks.register
def _hooks(_: Quadrature) -> dict[str, Hook]:
    return {
        "smile": lambda rule, t: rule.smile(example_model(t[0]), _Black(), t[0], t),
        "refined": lambda rule, _: rule.refined(_Black()),
    }
