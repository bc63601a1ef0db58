"""A rough transform from two Legendre modes, which tells the quadrature where to look."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import dot, precision
from jaxstein.base.elementary import Split
from jaxstein.model.stein_stein import SteinStein
from jaxstein.operators.dropped_modes import dropped_modes, missed_traces, sampled_symbol
from jaxstein.operators.galerkin import Galerkin
from jaxstein.operators.legendre import project
from jaxstein.operators.operators import Nodes, Operators
from jaxstein.pricing.interpolation import Line, first_passage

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


def pilot(
    model: SteinStein,
    maturity: Array,
    modes: int,
    decay: float,
    points: int,
    measure: Callable[[Array], Array] | None = None,
) -> Line:
    """The line out to where Re log ξ(½ + iy) has fallen by `decay`, if `points` cells can span it.

    Near |ρ| = 1 two modes foretell too fast a fall. `measure(y)`, the true Re log ξ, lengthens the line then.
    """
    operators = _two_modes(model, maturity, modes)
    guess, explosive = _variance_guess(operators)
    y = np.append(0.0, _LADDER) / jnp.sqrt(guess)
    u = jnp.append(0.5 + 1j * y, np.array([0.0, 1.0]))
    values = _log_transform(operators, u)
    values = (values - (1 - u) * values[-2].real - u * values[-1].real)[:-2]
    rate = values * (-2 / (y * y + 0.25))
    # Rounding in ξ(½) is not small against a tiny variance. The first rung does not suffer from it.
    variance = jnp.where(guess > precision().eps ** 0.5, rate[0].real, rate[1].real)
    variance = jnp.where(variance > precision().eps ** 2, variance, guess)

    bend = ((rate[1:].real - variance) ** 2 + rate[1:].imag ** 2) / (_BEND * variance) ** 2
    fall = (values[0].real - values[1:].real) / decay
    passages = jax.vmap(lambda values: first_passage(_LADDER, values, 1.0))(jnp.stack([bend, fall]))
    bent, fallen = passages / jnp.sqrt(guess)
    # Two modes cannot follow exponential growth. Its tails are as heavy as tails can be.
    variance = jnp.where(explosive, jnp.maximum(variance, jnp.minimum(guess, _EXPLOSIVE_VARIANCE)), variance)
    bent = jnp.where(
        explosive, jnp.minimum(bent, 1 / jnp.sqrt(jnp.minimum(variance, _EXPLOSIVE_VARIANCE))), bent
    )
    gaussian_cutoff = jnp.sqrt(2 * decay / variance)
    width = jnp.clip(_WIDTH_PER_BEND * bent, gaussian_cutoff / _MOST_WIDTHS, gaussian_cutoff / _FEWEST_WIDTHS)
    # A longer line would space the points too widely for the tails of the distribution.
    longest = points * jnp.minimum(_STEP_PER_WIDTH * width, 2 * np.pi / _PERIOD / jnp.sqrt(variance))
    cutoff = jnp.maximum(jnp.minimum(fallen, longest), gaussian_cutoff)
    if measure is None:
        return Line(width, cutoff)
    falls = -measure(cutoff * _FURTHER)
    # Past its lowest value, the discretised transform has ceased to follow the true one.
    further = jnp.minimum(first_passage(_FURTHER, falls, decay), jnp.asarray(_FURTHER)[jnp.argmax(falls)])
    return Line(width, jnp.maximum(jnp.minimum(cutoff * further, longest), cutoff))


def _two_modes(model: SteinStein, maturity: Array, modes: int) -> Operators:
    """Cut from a projection on `modes`, which XLA shares with the pricer's own.

    The corrections for dropped modes fail when κK is large on those modes. So mean reversion goes into
    the kernel and the curve, through (I − κK)⁻¹ as in the paper's remark on κ = 0.
    """
    projected, curve, variance = project(model, maturity, modes)
    symbol, counts = sampled_symbol(model.kernel, maturity, (2,))
    reversion, scale = jnp.minimum(model.kappa, 0.0), projected.scale
    k, c = projected.k[:2, :2] * scale, projected.c[:2, :2] * scale**2
    m = np.eye(2) - reversion * k
    resolvent = (jnp.trace(m) * np.eye(2) - m) / (m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0])
    damping = 1 / (1 - reversion * symbol)
    energy, kept = counts * jnp.abs(symbol) ** 2, jnp.abs(damping) ** 2
    rest = (
        (projected.squared_norm * scale**2 - jnp.trace(c))
        * jnp.sum(energy * kept)
        / (jnp.sum(energy) + precision().tiny)
    )
    c = dot(dot(resolvent, c), resolvent.T)
    damped = Galerkin(dot(resolvent, k), c, jnp.trace(c) + rest, jnp.ones(()))
    dropped = dropped_modes(
        missed_traces(damped, (2,)),
        damped.scale,
        symbol * damping,
        counts,
        (variance - curve[1] ** 2) * kept[0],
    )
    model = model.replace(kappa=model.kappa - reversion)
    return Operators(model, damped.matrices, dot(resolvent, curve[:2]), jnp.ones(1), dropped, (2,))


def _variance_guess(operators: Operators) -> tuple[Array, Array]:
    """The order of magnitude of the total variance, and whether a positive κ dominates it."""
    assert operators.dropped is not None
    model, (s, c) = operators.model, operators.matrices
    growth = jnp.exp(jnp.minimum(model.kappa * s[0, 0], _LARGEST_LOG_GROWTH))
    from_curve = sum(operators.curve**2) + operators.dropped.lost_energy[0]
    from_noise = model.nu**2 * (c[0, 0] + c[1, 1] + operators.dropped.traces[1, 0])
    plain = jnp.maximum(from_curve + from_noise, precision().eps ** 2)
    return jnp.minimum(growth * plain, jnp.maximum(plain, _SATURATED_VARIANCE)), growth > _EXPLOSIVE_GROWTH


def _log_transform(operators: Operators, u: Nodes) -> Nodes:
    """The determinant formula for 2 × 2 matrices."""
    w = jnp.zeros_like(u)
    a, (minus_b, c) = operators.coefficients(u, w)
    matrix = Split.of(minus_b * operators.matrices[0, ..., None] + c * operators.matrices[1, ..., None])
    p, q, r = matrix[0, 0], matrix[0, 1], matrix[1, 1]
    g, h = operators.curve
    excess = p + r + p * r - q * q
    form = ((r + 1) * (g * g) - q * (2 * g * h) + (p + 1) * (h * h)) * (excess + 1).reciprocal()
    log_det, missed_form = operators.corrections(u, w)
    return a * form.joined() + missed_form[0] - (jnp.log1p(excess.joined()) + log_det[0]) / 2
