"""A rough transform from two Legendre modes, which tells the quadrature where to look."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot, precision, squared_modulus
from jaxstein.base.module import unchecked
from jaxstein.engine.inversion.interpolation import Line, first_passage
from jaxstein.model.stein_stein import SteinStein
from jaxstein.native.gaussian import Levels, log_gaussian, with_factors
from jaxstein.native.routine import Routine
from jaxstein.transform.legendre.basis import project
from jaxstein.transform.legendre.curve import DampedCurve, RandomCurve
from jaxstein.transform.legendre.resolvent import moved, reversion_of

# Where it looks, in inverse standard deviations: from inside Black's bell to the slowest decay.
_LADDER = np.geomspace(0.2, 1000.0, 13)
# Where the true transform is measured, in units of the cutoff.
_FURTHER = 2.0 ** np.arange(6)
# log ξ has bent once it is this share away from Black's, which happens about as far out as its singularities.
_BEND = 0.3
# The width is set a little inside the bend, because too narrow costs less accuracy than too wide.
_WIDTH_PER_BEND = 0.8
# Black's cutoff over the width: more would starve the bell of nodes, and less would space them evenly.
_MOST_WIDTHS, _FEWEST_WIDTHS = 100, 2
# The longest step, in widths. Aliasing falls as exp(−2π·width/step), to about 1e-7 here.
_STEP_PER_WIDTH = 0.4
# The shortest period in log-strike, in standard deviations, which holds a Gaussian's tails to rounding.
_PERIOD = 30
# A positive κ is explosive once it multiplies the variance by more than this.
_EXPLOSIVE_GROWTH = 10
# Caps that growth, so that it stays finite in float32.
_LARGEST_LOG_GROWTH = 30.0
# −8 log ξ(½) grows only as the logarithm of a large variance, so the guess stops here.
_SATURATED_VARIANCE = 10.0
# An explosive model gets at least the line of this variance, whose width is the poles' distance, ½.
_EXPLOSIVE_VARIANCE = 4.0


class Outline(NamedTuple):
    """Of log ξ(½ + iy), on the scale of y."""

    variance: Array  # the total variance
    width: Array  # a little inside where it bends away from Black's
    fallen: Array  # where its real part has fallen by the decay
    gaussian_cutoff: Array  # where Black's has

    def line(self, points: int, decay: float, measure: Callable[[Array], Array] | None = None) -> Line:
        """Out to where it has fallen, if `points` equal cells can span that.

        Near |ρ| = 1 two modes foretell too fast a fall. `measure(y)`, the true Re log ξ, lengthens the line then.
        """
        # A longer line would space the points too widely for the tails of the distribution.
        longest = points * jnp.minimum(
            _STEP_PER_WIDTH * self.width, 2 * np.pi / _PERIOD / jnp.sqrt(self.variance)
        )
        cutoff = jnp.maximum(jnp.minimum(self.fallen, longest), self.gaussian_cutoff)
        if measure is None:
            return Line(self.width, cutoff)
        falls = -measure(cutoff * _FURTHER)
        # Past its lowest value, the discretised transform has ceased to follow the true one.
        further = jnp.minimum(first_passage(_FURTHER, falls, decay), jnp.asarray(_FURTHER)[jnp.argmax(falls)])
        return Line(self.width, jnp.maximum(jnp.minimum(cutoff * further, longest), cutoff))


class _TwoModes(NamedTuple):
    k: Array
    c: Array  # KK*
    covariance: Array  # of a random curve
    curve: Array
    lost_norm: Array  # the kernel's, squared
    lost_energy: Array
    kappa: Array
    nu: Array
    rho: Array


def find_outline(model: SteinStein, maturity: Array, modes: int, decay: float) -> Outline:
    """For a model without jumps. It is cut from a projection on `modes`, which XLA shares with the pricer's own."""
    kernel, curve, lost_energy = project(model, maturity, (2,), modes)
    if isinstance(model.curve, DampedCurve):
        # The outline moves mean reversion in its own way, so that is undone first.
        kappa = moved(model.kernel, maturity, reversion_of(model))[0]
        curve -= kappa * kernel.scales[0] * dot(kernel.corner, curve)
        lost_energy *= 1 - kappa * (kernel.real_symbol[0] - kappa * kernel.squared_symbol[0])
    covariance = model.curve.covariance[:2, :2] if isinstance(model.curve, RandomCurve) else np.zeros((2, 2))
    numbers = jnp.array([model.kappa, model.nu, model.rho, decay, float(precision().eps)])
    of_kernel = kernel.scales, kernel.corner, kernel.matrices, kernel.traces, *kernel.symbols
    return Outline(*_OUTLINE(numbers, *of_kernel, curve, lost_energy, covariance))


def _outline(
    numbers: Array, scales: Array, corner: Array, matrices: Array, traces: Array, *rest: Array
) -> Array:
    (kappa, nu, rho, decay, _), (*symbols, curve, lost_energy, covariance) = numbers, rest
    k, c = corner * scales[0], matrices[1] * scales[1]
    given = _TwoModes(k, c, nu**2 * covariance, curve, traces[1, 0], lost_energy[0], kappa, nu, rho)
    operators, levels = _fold_reversion(given, [part[:, 0] for part in symbols])
    guess, growth = _variance_guess(operators)
    rungs = np.append(0.0, _LADDER)
    u = np.append(np.full(len(rungs), 0.5), [0.0, 1.0]) + 1j * (np.pad(rungs, (0, 2)) / jnp.sqrt(guess))
    raw = _log_transform(operators, levels, u)
    at_zero, at_one = raw.real[-2:]
    values = (raw - u * (at_one - at_zero) - at_zero)[:-2]
    rate = values * (-2 / (rungs * rungs / guess + 0.25))
    # Rounding in ξ(½) is not small against a tiny variance. The first rung does not suffer from it.
    variance = jnp.where(guess > precision().eps ** 0.5, rate.real[0], rate.real[1])
    variance = jnp.where(variance > precision().eps ** 2, variance, guess)

    bend = squared_modulus(rate[1:] - variance) / (_BEND * variance) ** 2
    fall = (values.real[0] - values.real[1:]) / decay
    bent, fallen = (first_passage(_LADDER, values, 1.0) / jnp.sqrt(guess) for values in (bend, fall))
    # Two modes cannot follow exponential growth. Its tails are as heavy as tails can be.
    explosive = growth > _EXPLOSIVE_GROWTH
    variance = jnp.where(explosive, jnp.maximum(variance, jnp.minimum(guess, _EXPLOSIVE_VARIANCE)), variance)
    bent = jnp.where(
        explosive, jnp.minimum(bent, 1 / jnp.sqrt(jnp.minimum(variance, _EXPLOSIVE_VARIANCE))), bent
    )
    gaussian_cutoff = jnp.sqrt(2 * decay / variance)
    width = jnp.clip(_WIDTH_PER_BEND * bent, gaussian_cutoff / _MOST_WIDTHS, gaussian_cutoff / _FEWEST_WIDTHS)
    return jnp.array(Outline(variance, width, fallen, gaussian_cutoff))


_OUTLINE = Routine(
    "outline", _outline, (1, 1, 2, 3, 2, 2, 2, 2, 1, 1, 2), lambda *_: [((len(Outline._fields),), float)]
)


def _fold_reversion(given: _TwoModes, symbols: list[Array]) -> tuple[_TwoModes, Levels]:
    """The corrections for dropped modes fail when κK is large on those modes.

    So mean reversion goes into the kernel and the curve, through (I − κK)⁻¹ as in the paper's remark on κ = 0.
    """
    reversion, (real, squared, counts) = jnp.minimum(given.kappa, 0.0), symbols
    m = np.eye(2) - reversion * given.k
    resolvent = ((m[0, 0] + m[1, 1]) * np.eye(2) - m) / (m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0])
    kept, energy = 1 / (1 - reversion * (real - reversion * squared)), counts * squared
    folded = given._replace(
        k=dot(resolvent, given.k),
        c=dot(dot(resolvent, given.c), resolvent.T),
        covariance=dot(dot(resolvent, given.covariance), resolvent.T),
        curve=dot(resolvent, given.curve),
        lost_norm=given.lost_norm * jnp.sum(energy * kept) / (jnp.sum(energy) + precision().tiny),
        lost_energy=given.lost_energy * kept[0],
        kappa=given.kappa - reversion,
    )
    s, norm = folded.k + folded.k.T, _trace(folded.c) + folded.lost_norm
    traces = jnp.array([_trace(s), folded.lost_norm, 2 * norm - jnp.sum(s * s)])
    columns = traces, folded.lost_energy, (real - 2 * reversion * squared) * kept, squared * kept, counts
    return folded, Levels(jnp.ones(1), *(column[..., None] for column in columns))


def _trace(matrix: Array) -> Array:
    return matrix[0, 0] + matrix[1, 1]


def _variance_guess(modes: _TwoModes) -> tuple[Array, Array]:
    """The order of magnitude of the total variance, and the factor that a positive κ contributes to it."""
    growth = jnp.exp(jnp.minimum(2 * modes.kappa * modes.k[0, 0], _LARGEST_LOG_GROWTH))
    from_curve = modes.curve[0] ** 2 + modes.curve[1] ** 2 + modes.lost_energy + _trace(modes.covariance)
    from_noise = modes.nu**2 * (_trace(modes.c) + modes.lost_norm)
    plain = jnp.maximum(from_curve + from_noise, precision().eps ** 2)
    return jnp.minimum(growth * plain, jnp.maximum(plain, _SATURATED_VARIANCE)), growth


def _log_transform(modes: _TwoModes, levels: Levels, u: Array) -> Array:
    model = unchecked(SteinStein, kappa=modes.kappa, nu=modes.nu, rho=modes.rho)
    abc, powers = model.coefficient_table(u, jnp.zeros_like(u))
    matrices = jnp.array([modes.k + modes.k.T, modes.c, modes.covariance])
    return log_gaussian((2,), levels, matrices, modes.curve, with_factors(abc, np.ones(3)), powers)[0]
