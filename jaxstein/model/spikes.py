"""A second variance that spikes as the price falls, and feeds its own spikes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot, is_traced, lenient, namespace
from jaxstein.base.messages import Refusal
from jaxstein.base.module import unchecked
from jaxstein.base.parametrised import Parametrised, parameter, with_spec
from jaxstein.base.rules import tanh_sinh
from jaxstein.base.special import decayed
from jaxstein.native.riccati import Equation, Plan, exponent

BY_LAW = "rate", "excitation", "size", "fall"
# The Riccati equations take a step for so many Legendre modes, within these limits.
_MODES_A_STEP, _STEPS = 4, (2, 16)
# Of a spike in a rule, over its mean. Larger ones have no chance, and would be hard to price.
_LARGEST = 16.0


def _positive(search: tuple[float, float], negligible: float, ndim: int = 0) -> Any:
    return with_spec(parameter(0.0, search=search, ndim=ndim), log_offset=negligible)


class Spikes(Parametrised):
    """A second variance V, independent of X, in business time. The spot's variance is X² + V.

    dV = (inflow − decay·V) dt + noise·√V dZ + spikes. A spike Y is exponential, and log S falls with it by fall·Y/size.

    Args:
        level: V today.
        inflow, decay, noise: as above.
        leverage: the correlation of Z with V's own Brownian motion in the spot.
        rate, excitation: spikes of each law come at rate + excitation·V a year. These and the next are lists, by law.
        size, fall: the means of a spike, and of the fall in log S. All but `leverage` are at least 0.

    Raises:
        ValueError: naming a concrete parameter that is out of range, or if V would explode: `decay` must be above
            Σ excitation·size.
    """

    level: Numeric = _positive((0.0, 4.0), 1e-3)
    inflow: Numeric = _positive((0.0, 10.0), 1e-2)
    decay: Numeric = _positive((0.05, 60.0), 1e-2)
    noise: Numeric = _positive((0.0, 8.0), 0.1)
    leverage: Numeric = parameter(-1.0, 1.0, ndim=0)
    rate: Numeric = _positive((0.0, 100.0), 1e-2, 1)
    excitation: Numeric = _positive((0.0, 2000.0), 0.1, 1)
    size: Numeric = _positive((0.0, 5.0), 5e-3, 1)
    fall: Numeric = _positive((0.0, 1.5), 5e-3, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in BY_LAW:
            object.__setattr__(self, name, namespace(value := getattr(self, name)).atleast_1d(value))
        if len(counts := {getattr(self, name).shape[-1] for name in BY_LAW}) > 1 or 0 in counts:
            raise Refusal(
                "rate, excitation, size and fall must be lists of one length, with a number for each law"
            )
        if not is_traced(feedback := self.feedback) and np.any(feedback >= 1):
            raise Refusal(
                f"these spikes would make V explode: decay is {self.decay}, and must be above the sum of excitation × size, "
                f"{np.sum(self.excitation * self.size, axis=-1)}"
            )

    @property
    def feedback(self) -> Array:
        """The share of V's decay that its spikes give back. From one on it explodes."""
        return (self.excitation * self.size).sum(-1) / namespace(self).maximum(self.decay, 1e-30)

    @property
    def net_decay(self) -> Array:
        return self.decay - dot(self.excitation, self.size)

    @lenient
    def mean_level(self, time: Numeric) -> Array:
        """E V at a business time."""
        slope = self.inflow + dot(self.rate, self.size) - self.net_decay * self.level
        return self.level + slope * time * decayed(self.net_decay * time)[0]

    def mean_integral(self, time: Numeric) -> Array:
        """E∫V."""
        first, second = decayed(self.net_decay * time)
        return time * (self.level * first + (self.inflow + dot(self.rate, self.size)) * time * second)

    def counting(self, each: Array, time: Numeric, integral: Array) -> Array:
        """The mean sum of a number for each law's spikes, over a time with this ∫V."""
        return dot(each, self.rate) * time + dot(each, self.excitation) * integral

    def variance(self, time: Numeric, integral: Array | None = None) -> Array:
        """E(∫V + Σ J²) over a time, for which ∫V may be given."""
        integral = self.mean_integral(time) if integral is None else integral
        return integral + self.counting(2 * self.fall**2, time, integral)

    def first_moves(self) -> tuple[Array, Array, Array]:
        """A rule for a spike today: rates, the moves of log S, and V after them."""
        nodes, weights = tanh_sinh(0)
        scale, rates = (
            jnp.asarray(np.minimum(-np.log(nodes), _LARGEST)),
            self.rate + self.excitation * self.level,
        )
        rule = (
            rates[:, None] * weights,
            -jnp.outer(self.fall, scale),
            self.level + jnp.outer(self.size, scale),
        )
        return rule[0].ravel(), rule[1].ravel(), rule[2].ravel()

    def log_transform(
        self, time: Array, u: Array, modes: int, w: Any = 0.0, v: Any = 0.0, has_squares: bool = False
    ) -> Array:
        """log E exp(u·log S + w·∫V + v·V) of this part, for a vector u. It is as accurate as so many Legendre modes."""
        wait = getattr(self, "wait", None)
        own = {name: getattr(self, name) for name in Equation._fields[5:]}
        plan = Plan(int(np.clip(modes // _MODES_A_STEP, *_STEPS)), wait is not None, has_squares)
        return exponent(Equation(time, 0.0 if wait is None else wait, u, w, v, **own), plan)

    def after(self, wait: Array) -> "Spikes":
        """Whose transform is of a period that begins so much later."""
        return unchecked(_Later, **vars(self), wait=wait)


class _Later(Spikes):
    wait: Numeric = parameter(0.0, fitted=False, ndim=0)
