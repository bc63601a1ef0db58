"""The default basis."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, dot, lenient
from jaxstein.base.module import behaves_as, static
from jaxstein.base.parametrised import parameter
from jaxstein.base.ranges import check_size
from jaxstein.base.rules import gauss, tanh_sinh
from jaxstein.model.curves import Curve, Drift
from jaxstein.model.kernel import Kernel
from jaxstein.model.kernels import Fractional
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.gaussian import leading_modes
from jaxstein.transform.legendre import polynomials
from jaxstein.transform.legendre.dropped_modes import DroppedModes
from jaxstein.transform.legendre.projection import Projection, project_kernel
from jaxstein.transform.operators import Basis, Operators

MAX_MODES = 128
# A smaller basis is chosen for speed, and leaves κ where it is.
_FEWEST_TO_MOVE = 12


class Legendre(Basis):
    """Exact projection on Legendre polynomials, corrected for the modes above and extrapolated.

    Args:
        n: the number of polynomials, 4 to 128.

    Raises:
        ValueError: for a setting out of range.
    """

    n: int = static(default=16)

    def __post_init__(self) -> None:
        check_size("n", self.n, 4, MAX_MODES)

    @lenient
    def operators(self, model: SteinStein, maturity: Array) -> Operators:
        model, maturity = model.steady(maturity)
        levels = (3 * self.n // 4, self.n)
        # The mean reversion on Lewis's line.
        moves = self.n >= _FEWEST_TO_MOVE and _follows_step(model)
        reversion = model.kappa + model.rho * model.nu / 2 if moves else None
        kernel, curve, lost_energy = project(model, maturity, levels, self.n, reversion)
        matrices = kernel.matrices
        if isinstance(random := model.curve, RandomCurve):
            matrices = jnp.concatenate([matrices, random.covariance[None]])
        dropped = DroppedModes(kernel.traces, *kernel.symbols, lost_energy, kernel.kappa if moves else None)
        return Operators(model, matrices, curve, kernel.weights, dropped, levels, kernel.scales)

    def refined(self) -> tuple[Self, float]:
        return self.replace(n=2 * self.n if 2 * self.n <= MAX_MODES else self.n // 2), 1.5

    @property
    def size(self) -> int:
        return self.n


class ProjectedCurve(Curve):
    """All that `Legendre` needs of a curve at one maturity, however many parameters the curve has."""

    coordinates: Numeric = parameter(ndim=1)
    variance: Numeric = parameter(ndim=0)  # ∫(g − its mean)²

    def __call__(self, t: Numeric, kernel: Kernel) -> Array:
        raise NotImplementedError("a projected curve has no values in time")


class RandomCurve(ProjectedCurve):
    """A Gaussian curve, which is independent of what follows. The inherited fields are of its mean."""

    covariance: Numeric = parameter(ndim=2)  # of its coordinates, over ν²
    trace: Numeric = parameter(ndim=0)  # of the whole covariance over ν², with the modes above the basis


def _follows_step(model: SteinStein) -> bool:
    """Is the curve a constant plus a multiple of the fractional kernel's integral?"""
    return model.has_drift_curve and behaves_as(model.kernel, Fractional)


def project(
    model: SteinStein, maturity: Array, levels: tuple[int, ...], modes: int, reversion: Array | None = None
) -> tuple[Projection, Array, Array]:
    """The kernel as `project_kernel` gives it, gₙ, and what each level misses of the mean of ‖g‖²."""
    kernel, n, curve = (
        project_kernel(model.kernel, maturity, levels, modes, reversion),
        levels[-1],
        model.curve,
    )
    if isinstance(curve, Drift) and _follows_step(model):
        rise = curve.theta + kernel.kappa * curve.x0
        return (
            kernel,
            curve.x0 * jnp.sqrt(maturity) * np.eye(n)[0] + rise * kernel.step,
            rise**2 * kernel.lost_step,
        )
    seen = curve if isinstance(curve, ProjectedCurve) else project_curve(model, maturity, modes)
    # Leaving the mean out of both sides keeps the difference accurate in float32.
    lost_energy = seen.variance - dot(leading_modes(levels)[:, 1:], seen.coordinates[1:n] ** 2)
    if isinstance(curve, RandomCurve):
        lost_energy += model.nu**2 * (
            curve.trace - dot(leading_modes(levels), jnp.diagonal(curve.covariance)[:n])
        )
    return kernel, seen.coordinates[:n], lost_energy


def project_curve(model: SteinStein, maturity: Array, n: int) -> ProjectedCurve:
    knots = model.curve.knots
    if knots is None:
        nodes, weights = tanh_sinh(n)
        values = model.input_curve(maturity * nodes)
        curve = dot(values, polynomials.table(nodes, n) * weights[:, None])
        mean = curve[0]
        variance = dot((values - mean) ** 2, weights)
    else:
        edges = jnp.concatenate([jnp.zeros(1), jnp.clip(knots / maturity, 0.0, 1.0), jnp.ones(1)])
        nodes, weights = gauss(n // 2 + 2)
        widths = jnp.diff(edges)[:, None]
        x, shares = edges[:-1, None] + widths * nodes, widths * weights
        if model.curve.is_linear_between_knots and not model.changes_curve:
            # Two values fix a straight piece, which makes a derivative in every knot's value cheap. They are
            # inside it, because a derivative at a kink would be the mean of both sides'.
            early, late = model.input_curve(maturity * (edges[:-1, None] + widths * np.array([0.25, 0.75]))).T
            means, rises, table = (
                (early + late) / 2,
                2 * (late - early),
                polynomials.traced_table(x, n) * shares,
            )
            curve = dot(dot(table, np.ones_like(nodes)), means) + dot(dot(table, nodes - 0.5), rises)
            variance = dot((means - curve[0]) ** 2 + rises**2 / 12, widths[:, 0])
        else:
            x, shares = x.ravel(), shares.ravel()
            values = model.input_curve(maturity * x)
            curve = polynomials.project(values * shares, x, n)
            variance = dot((values - curve[0]) ** 2, shares)
    return ProjectedCurve(jnp.sqrt(maturity) * curve, maturity * variance)
