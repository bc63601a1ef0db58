"""A rough transform from two Legendre modes, which tells the quadrature where to look."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot, precision
from jaxstein.base.elementary import Split
from jaxstein.base.module import with_fields
from jaxstein.base.platforms import materialised
from jaxstein.model.stein_stein import SteinStein
from jaxstein.operators.dropped_modes import sampled_symbol
from jaxstein.operators.legendre import RandomCurve, project
from jaxstein.pricing.inversion.interpolation import Line, first_passage

# Where the pilot looks, in inverse standard deviations: from inside Black's bell to the slowest decay.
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
    """Operators whose kernel and curve hold the mean reversion, as in `Operators` and `DroppedModes`."""

    model: SteinStein  # with what is left of κ
    s: tuple[Array, Array, Array]  # the entries 00, 01 and 11 of K + K*
    c: tuple[Array, Array, Array]  # and of KK*
    curve: tuple[Array, Array]
    lost_energy: Array
    lost_norm: Array  # the kernel's, squared
    real_symbol: Array
    squared_symbol: Array
    counts: Array
    covariance: tuple[Array, Array, Array] | None = None  # of a random curve


def pilot(model: SteinStein, maturity: Array, modes: int, decay: float) -> Outline:
    """For a model without jumps. It is cut from a projection on `modes`, which XLA shares with the pricer's own."""
    operators = _two_modes(model, maturity, modes)
    guess, growth = _variance_guess(operators)
    rungs = np.append(0.0, _LADDER)
    u = Split(np.append(np.full(len(rungs), 0.5), [0.0, 1.0]), np.pad(rungs, (0, 2)) / jnp.sqrt(guess))
    raw = _log_transform(operators, u)
    at_zero, at_one = raw.real[-2:]
    values = (raw - u * (at_one - at_zero) - at_zero)[:-2]
    rate = values * (-2 / (rungs * rungs / guess + 0.25))
    # Rounding in ξ(½) is not small against a tiny variance. The first rung does not suffer from it.
    variance = jnp.where(guess > precision().eps ** 0.5, rate.real[0], rate.real[1])
    variance = jnp.where(variance > precision().eps ** 2, variance, guess)

    bend = (rate[1:] - variance).squared_modulus() / (_BEND * variance) ** 2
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
    return Outline(variance, width, fallen, gaussian_cutoff)


def _two_modes(model: SteinStein, maturity: Array, modes: int) -> _TwoModes:
    """The corrections for dropped modes fail when κK is large on those modes.

    So mean reversion goes into the kernel and the curve, through (I − κK)⁻¹ as in the paper's remark on κ = 0.
    """
    projected, curve, variance = project(model, maturity, modes)
    symbols, counts = sampled_symbol(model.kernel, maturity, (2,))
    reversion, scale, symbol = jnp.minimum(model.kappa, 0.0), projected.scale, symbols[:, 0]
    counts = counts[:, 0]
    k, c = projected.k[:2, :2] * scale, projected.c[:2, :2] * scale**2
    m = np.eye(2) - reversion * k
    resolvent = ((m[0, 0] + m[1, 1]) * np.eye(2) - m) / (m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0])
    damping = (symbol * -reversion + 1).reciprocal()
    damped = symbol * damping
    kept, energy = damping.squared_modulus(), counts * symbol.squared_modulus()
    share_kept = jnp.sum(energy * kept) / (jnp.sum(energy) + precision().tiny)
    lost_norm = (projected.squared_norm * scale**2 - c[0, 0] - c[1, 1]) * share_kept
    k, c, curve, lost_energy = (
        dot(resolvent, k),
        dot(dot(resolvent, c), resolvent.T),
        dot(resolvent, curve[:2]),
        (variance - curve[1] ** 2) * kept[0],
    )
    covariance = None
    if isinstance(random := model.curve, RandomCurve):
        v = model.nu**2 * dot(dot(resolvent, random.covariance[:2, :2]), resolvent.T)
        covariance = v[0, 0], v[0, 1], v[1, 1]
        lost_energy += model.nu**2 * (random.trace - jnp.trace(random.covariance[:2, :2])) * kept[0]
    return _TwoModes(
        with_fields(model, kappa=model.kappa - reversion),
        (2 * k[0, 0], k[0, 1] + k[1, 0], 2 * k[1, 1]),
        (c[0, 0], c[0, 1], c[1, 1]),
        (curve[0], curve[1]),
        lost_energy,
        lost_norm,
        2 * damped.real,
        damped.squared_modulus(),
        counts,
        covariance,
    )


def _variance_guess(operators: _TwoModes) -> tuple[Array, Array]:
    """The order of magnitude of the total variance, and the factor that a positive κ contributes to it."""
    model, (g, h), (c00, _, c11) = operators.model, operators.curve, operators.c
    growth = jnp.exp(jnp.minimum(model.kappa * operators.s[0], _LARGEST_LOG_GROWTH))
    from_curve = g * g + h * h + operators.lost_energy
    if operators.covariance is not None:
        from_curve += operators.covariance[0] + operators.covariance[2]
    from_noise = model.nu**2 * (c00 + c11 + operators.lost_norm)
    plain = jnp.maximum(from_curve + from_noise, precision().eps ** 2)
    return jnp.minimum(growth * plain, jnp.maximum(plain, _SATURATED_VARIANCE)), growth


def _log_transform(operators: _TwoModes, u: Split) -> Split:
    """The determinant formula for 2 × 2 matrices, with the corrections of `DroppedModes`."""
    nodes = u.joined()
    a, b, c = map(Split.of, operators.model.coefficients(nodes, jnp.zeros_like(nodes)))
    p, q, r = (c * own_c - b * own_s for own_s, own_c in zip(operators.s, operators.c, strict=True))
    if operators.covariance is not None:
        p, q, r = (entry - a * (2 * v) for entry, v in zip((p, q, r), operators.covariance, strict=True))
    (g, h), (s00, s01, s11), (c00, _, c11) = operators.curve, operators.s, operators.c
    excess = p + r + p * r - q * q
    form = ((r + 1) * (g * g) - q * (2 * g * h) + (p + 1) * (h * h)) * (excess + 1).reciprocal()

    linear = b * operators.real_symbol[:, None]
    x = linear - c * operators.squared_symbol[:, None]
    higher = (_log1p(x * -1) + x + linear * linear * 0.5) * operators.counts[:, None]
    cross = 2 * (c00 + c11 + operators.lost_norm) - (s00 * s00 + 2 * s01 * s01 + s11 * s11)
    missed = b * (s00 + s11) + c * operators.lost_norm - b * b * (cross / 2)
    log_det = _log1p(excess) + missed + higher.map(lambda part: jnp.sum(part, axis=0))
    return materialised(lambda: a * (form + operators.lost_energy) - log_det * 0.5)


def _log1p(z: Split) -> Split:
    """For a few numbers, where library calls compile faster than `elementary.log1p` and run as fast."""
    return Split(jnp.log1p(z.real * (2 + z.real) + z.imag * z.imag) / 2, jnp.arctan2(z.imag, 1 + z.real))
