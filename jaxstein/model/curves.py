"""Input curves g₀."""

import abc

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot, einsum, is_traced, lenient
from jaxstein.base.linalg import solve
from jaxstein.base.messages import Refusal
from jaxstein.base.parametrised import Parametrised, parameter
from jaxstein.model.kernel import Kernel
from jaxstein.model.kernels import Fractional
from jaxstein.model.volterra import Mesh, adjoint_matrix, tables_of
from jaxstein.runtime.identity import Hook, hooks


class Curve(Parametrised):
    """An input curve g₀. Subclass it, declare the parameters as fields and define `__call__`.

    `knots`, `roughness`, `negated` and `meets_constraints` are optional.
    """

    @abc.abstractmethod
    def __call__(self, t: Numeric, kernel: Kernel) -> Array:
        """g₀(t), elementwise. Most curves ignore the kernel."""

    @property
    def knots(self) -> Array | None:
        """The increasing times at which the curve has a kink or a jump; integrals are split there."""
        return None

    @property
    def is_linear_between_knots(self) -> bool:
        """If so, integrals read it twice in each piece."""
        return False

    def roughness(self) -> Array:
        """The residuals whose sum of squares calibration penalises."""
        return jnp.zeros(0)

    def negated(self) -> "Curve | None":
        """−g₀, if the class can express it."""
        return None

    def meets_constraints(self) -> Array:
        """The conditions beyond each parameter's own range."""
        return jnp.array(True)


class Drift(Curve):
    """g₀(t) = x0 + theta · ∫₀ᵗ K(t, s) ds.

    Args:
        x0: the volatility at time 0.
        theta: its drift, per year.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """

    x0: Numeric = parameter(ndim=0)
    theta: Numeric = parameter(ndim=0)

    @lenient
    def __call__(self, t: Numeric, kernel: Kernel) -> Array:
        return self.x0 + self.theta * kernel.integral_before(t, t)

    def negated(self) -> Curve:
        return Drift(-self.x0, -self.theta)


class PiecewiseLinear(Curve):
    """The straight lines through (times, values), flat outside the knots.

    Args:
        times: shape (knots,), in years, increasing from at least 0. Calibration never moves them.
        values: g₀ at those times.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """

    times: Numeric = parameter(0.0, fitted=False, ndim=1)
    values: Numeric = parameter(ndim=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.times) == 0 or np.shape(self.times)[-1:] != np.shape(self.values)[-1:]:
            raise Refusal("times and values must be lists of the same length")
        if np.shape(self.times)[-1] == 0:
            raise Refusal("times and values must not be empty")
        if not is_traced(self.times) and (np.diff(self.times) <= 0).any():
            raise Refusal("times must be strictly increasing")

    @lenient
    def __call__(self, t: Numeric, kernel: Kernel | None = None) -> Array:
        return through_knots(self.times, self.values, t, np.ones(len(self.times), bool))

    @property
    def knots(self) -> Array:
        return self.times

    @property
    def is_linear_between_knots(self) -> bool:
        return True

    def roughness(self) -> Array:
        """The sum of squares is ∫ (d²g₀/dτ²)² dτ, where τ = √t spreads out the short maturities."""
        return bends(self.times, self.values, np.ones(len(self.times), bool))

    def negated(self) -> Curve:
        return PiecewiseLinear(self.times, -self.values)

    def meets_constraints(self) -> Array:
        return jnp.all(jnp.diff(self.times) > 0)


class RolledCurve(Curve):
    """Another curve, read from a later business time, with what mean reversion has added to it until then.

    Attributes:
        past_kappa: the κ of that time, in which X followed its mean. With None nothing is added.
    """

    base: Curve
    elapsed: Numeric = parameter(0.0, fitted=False, ndim=0)
    past_kappa: Numeric | None = parameter(fitted=False, ndim=0, default=None)

    @lenient
    def __call__(self, t: Numeric, kernel: Kernel) -> Array:
        if self.past_kappa is None:
            return self.base(self.elapsed + t, kernel)
        mesh, span = Mesh.for_modes(16), jnp.where(self.elapsed > 0, self.elapsed, 1.0)
        ages = tables_of(*mesh).ages
        system = jnp.eye(len(ages)) - self.past_kappa * adjoint_matrix(kernel, span, mesh)
        pull = solve(system.T, past_drive(self.base, kernel, self.past_kappa, span, mesh))
        added = dot(kernel.at_lag(span * (1 - ages), span * ages + jnp.asarray(t)[..., None]), pull)
        if isinstance(self.base, Drift):
            own = self.base.x0 + self.base.theta * kernel.integral_before(self.elapsed + t, t)
        else:
            own = self.base(self.elapsed + t, kernel)
        return own + jnp.where(self.elapsed > 0, added, 0.0)

    @property
    def knots(self) -> Array | None:
        return None if self.base.knots is None else self.base.knots - self.elapsed

    def roughness(self) -> Array:
        return self.base.roughness()

    def meets_constraints(self) -> Array:
        return self.base.meets_constraints()


def past_drive(curve: Curve, kernel: Kernel, kappa: Array, span: Array, mesh: Mesh) -> Array:
    """The weights of ∫κ·g₀ dr over a past of this span, at the mesh's ages.

    For a `Drift` they hold its θ instead, and its time counts anew: under strong reversion g₀ and the pull nearly cancel.
    """
    tables = tables_of(*mesh)
    if isinstance(curve, Drift):
        return span * (curve.theta + kappa * curve.x0) * tables.weights
    values = curve(span * (1 - tables.curve_ages), kernel)
    return span * kappa * einsum("pq,pqk->pk", values, tables.curve_weights).ravel()


def unrolled(curve: Curve) -> Curve:
    return unrolled(curve.base) if isinstance(curve, RolledCurve) else curve


def through_knots(times: Array, values: Array, t: Numeric, is_real: Numeric) -> Array:
    """A sum of ramps is a matrix product in `values`, which differentiates faster than a look-up."""
    ramps = (jnp.asarray(t)[..., None] - times[:-1]) / jnp.where(is_real[1:], jnp.diff(times), 1.0)
    return values[0] + dot(jnp.clip(ramps, 0.0, 1.0), jnp.where(is_real[1:], jnp.diff(values), 0.0))


def bends(times: Array, values: Array, is_real: Numeric) -> Array:
    gaps = jnp.where(is_real[1:], jnp.diff(jnp.sqrt(times)), 1.0)
    return jnp.where(
        is_real[2:], jnp.diff(jnp.diff(values) / gaps) / jnp.sqrt((gaps[1:] + gaps[:-1]) / 2), 0.0
    )


@hooks.register
def _hooks(_: Curve) -> dict[str, Hook]:
    return {
        "__call__": lambda curve, t: curve(t, Fractional(t[0])),
        "knots": lambda curve, _: curve.knots,
        "is_linear_between_knots": lambda curve, _: curve.is_linear_between_knots,
        "roughness": lambda curve, _: curve.roughness(),
        "negated": lambda curve, _: curve.negated(),
        "meets_constraints": lambda curve, _: curve.meets_constraints(),
    }
