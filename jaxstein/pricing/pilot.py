"""A rough transform from two Legendre modes, which tells the quadrature where to look."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.model.arrays import precision
from jaxstein.model.elementary import Split
from jaxstein.model.stein_stein import SteinStein
from jaxstein.operators.legendre import legendre_operators
from jaxstein.operators.operators import Nodes, Operators
from jaxstein.pricing.interpolation import Line, first_passage

_LADDER = np.geomspace(0.2, 1000.0, 13)  # in inverse standard deviations
P=dict(w=.8,a=.4,b=30.)

def pilot(model: SteinStein, maturity: Array, modes: int, decay: float, points: int) -> Line:
    """The line out to where Re log ξ(½ + iy) has fallen by `decay`, if `points` cells can span it."""
    operators = legendre_operators(model, maturity, modes, (2,))
    guess = _variance_guess(operators)
    y = np.append(0.0, _LADDER) / jnp.sqrt(guess)
    u = jnp.append(0.5 + 1j * y, np.array([0.0, 1.0]))
    values = _log_transform(operators, u)
    values = (values - (1 - u) * values[-2].real - u * values[-1].real)[:-2]
    rate = values * (-2 / (y * y + 0.25))
    # Rounding in ξ(½) is not small against a tiny variance. The first rung does not suffer from it.
    variance = jnp.where(guess > precision().eps ** 0.5, rate[0].real, rate[1].real)
    variance = jnp.where(variance > precision().eps ** 2, variance, guess)

    bend = ((rate[1:].real - variance) ** 2 + rate[1:].imag ** 2) / (0.3 * variance) ** 2
    fall = (values[0].real - values[1:].real) / decay
    bent, fallen = jax.vmap(first_passage, (None, 0, None))(_LADDER, jnp.stack([bend, fall]), 1.0) / jnp.sqrt(guess)
    gaussian_cutoff = jnp.sqrt(2 * decay / variance)
    width = jnp.clip(P['w'] * bent, gaussian_cutoff / 100, gaussian_cutoff / 2)
    # A longer line would space the points too widely for the tails of the distribution.
    longest = points * jnp.minimum(P['a'] * width, 2 * np.pi / P['b'] / jnp.sqrt(variance))
    return Line(width, jnp.maximum(jnp.minimum(fallen, longest), gaussian_cutoff))


def _variance_guess(operators: Operators) -> Array:
    """The order of magnitude of the total variance."""
    assert operators.dropped is not None
    model, (s, c) = operators.model, operators.matrices
    pull = model.kappa * s[0, 0] / 2
    growth = jnp.where(pull > 0, jnp.exp(jnp.minimum(2 * pull, 8.0)), 1 / (1 + jnp.abs(pull)))
    from_curve = sum(operators.curve**2) + operators.dropped.lost_energy[0]
    from_noise = model.nu**2 * (c[0, 0] + c[1, 1] + operators.dropped.traces[1, 0])
    return jnp.maximum(growth * (growth * from_curve + from_noise), precision().eps ** 2)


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
