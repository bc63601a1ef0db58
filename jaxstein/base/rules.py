"""Fixed quadrature rules on [0, 1], as NumPy constants."""

from typing import NamedTuple

import numpy as np

from jaxstein.base.arrays import constants


class Rule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray


@constants
def gauss(count: int) -> Rule:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return Rule((nodes + 1) / 2, weights / 2)


@constants
def tanh_sinh(degree: int) -> Rule:
    """For a polynomial of `degree` times x^e with e ≥ −½, or times a boundary layer at either end."""
    step = 3.2 / (degree + 16)
    t = step * np.arange(-int(3.65 / step), int(3.0 / step) + 1)
    nodes, mirrored = (1 / (1 + np.exp(sign * np.pi * np.sinh(t))) for sign in (-1, 1))
    return Rule(nodes, step * np.pi * np.cosh(t) * nodes * mirrored)
