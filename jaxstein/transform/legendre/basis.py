"""The default basis."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import dot, lenient
from jaxstein.base.module import static
from jaxstein.base.ranges import check_size
from jaxstein.model.curves import Drift
from jaxstein.model.kernel import ConvolutionKernel
from jaxstein.model.kernels import Fractional
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.gaussian import leading_modes
from jaxstein.transform.legendre.collocation import damped_curve
from jaxstein.transform.legendre.curve import DampedCurve, ProjectedCurve, RandomCurve, project_curve
from jaxstein.transform.legendre.dropped_modes import DroppedModes
from jaxstein.transform.legendre.projection import Projection, project_kernel
from jaxstein.transform.legendre.resolvent import reversion_of, strength_of
from jaxstein.transform.operators import Basis, Operators

MAX_MODES = 128
# A smaller basis is chosen for speed, and leaves κ where it is.
FEWEST_TO_MOVE = 12
# The strongest mean reversion, as −κT^α, that 16 modes follow without that.
_FOLLOWED_BY_16 = 14.0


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
        moves = moves_reversion(model, self.n)
        kernel, curve, lost_energy = project(model, maturity, levels, self.n, moves)
        if not moves and self.n >= FEWEST_TO_MOVE:
            curve += jnp.where(modes_needed(model, maturity) > self.n, jnp.nan, 0.0)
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


def moves_reversion(model: SteinStein, n: int) -> bool:
    """Does strong mean reversion go into the kernel and the curve?"""
    is_known = isinstance(model.curve, DampedCurve) or not isinstance(model.curve, ProjectedCurve)
    return n >= FEWEST_TO_MOVE and isinstance(model.kernel, ConvolutionKernel) and is_known


def modes_needed(model: SteinStein, maturity: Array) -> Array:
    """For an error of 2 bp, where mean reversion does not move. The shortest time that n modes follow falls as 1/n²."""
    strength = strength_of(model.kernel, maturity, reversion_of(model))
    return 16 * jnp.sqrt(jnp.maximum(lax.stop_gradient(strength), 0.0) / _FOLLOWED_BY_16)


def local_curve(model: SteinStein, maturity: Array, n: int) -> ProjectedCurve:
    """What stands for the model's curve in `Legendre(n)`, at this maturity."""
    return (damped_curve if moves_reversion(model, n) else project_curve)(model, maturity, n)


def project(
    model: SteinStein, maturity: Array, levels: tuple[int, ...], modes: int, moves: bool = False
) -> tuple[Projection, Array, Array]:
    """The kernel as `project_kernel` gives it, gₙ, and what each level misses of the mean of ‖g‖²."""
    reversion, n, curve = reversion_of(model) if moves else None, levels[-1], model.curve
    kernel = project_kernel(model.kernel, maturity, levels, modes, reversion)
    if isinstance(curve, Drift) and isinstance(model.kernel, Fractional):
        rise = curve.theta + kernel.kappa * curve.x0
        return (
            kernel,
            curve.x0 * jnp.sqrt(maturity) * np.eye(n)[0] + rise * kernel.step,
            rise**2 * kernel.lost_step,
        )
    if isinstance(curve, ProjectedCurve):
        seen = curve
    else:
        seen = (damped_curve if moves else project_curve)(model, maturity, modes)
    # Leaving the mean out of both sides keeps the difference accurate in float32.
    lost_energy = seen.variance - dot(leading_modes(levels)[:, 1:], seen.coordinates[1:n] ** 2)
    if isinstance(curve, RandomCurve):
        lost_energy += model.nu**2 * (
            curve.trace - dot(leading_modes(levels), jnp.diagonal(curve.covariance)[:n])
        )
    return kernel, seen.coordinates[:n], lost_energy
