"""What the Legendre modes above n add to the transform."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxstein.base.arrays import dot, einsum, lenient, precision
from jaxstein.base.elementary import Split, horner, log1p
from jaxstein.base.module import Module, static
from jaxstein.base.platforms import materialised, rarely
from jaxstein.base.rules import gauss
from jaxstein.model.kernel import ConvolutionKernel, Kernel
from jaxstein.operators.galerkin import Galerkin
from jaxstein.operators.polynomials import leading_modes

PerLevel = Complex[Array, "levels nodes"]


class Damping(Module):
    """Mean reversion inside the kernel. Its symbol bends at a high frequency, which needs closer samples."""

    kernel: Kernel
    maturity: Array
    kappa: Array
    share: Array  # rises smoothly from 0 to 1 with the part of κ that has moved
    levels: tuple[int, ...] = static()

    def refined(self, coarse: Split, b: Split, c: Split) -> Split:
        """The midpoint rule with a third of the step, which keeps the coarse rule's samples."""

        def between() -> Split:
            # Each side has as many samples as the coarse rule, so that all three share their kernels.
            sides = [
                sampled_symbol(self.kernel, self.maturity, self.levels, self.kappa, x)
                for x in (-1 / 3, 1 / 3)
            ]
            left, right = (_higher_orders(b, c, *_parts(symbol), counts) for symbol, counts in sides)
            return (left + right - coarse * 2) * (self.share / 3)

        return coarse + rarely(self.share > 0, between, coarse.map(jnp.zeros_like))


class DroppedModes(Module):
    """With x = bs − c|k̂|², s = 2 Re k̂ and ω₀ = 2n/T, a level of size n misses of log det Φ

        b·tr Sₙ + c(‖K‖² − tr Cₙ) − ½b²(2‖K‖² − ‖Sₙ‖²) + (T/π) ∫ √(1 − ω₀²/ω²) r(ω) dω,

    where r = log(1 − x) + x + ½b²s². The traces are exact to second order in K; the integral counts
    the higher orders by local frequency.
    """

    traces: Float[Array, "3 levels"]
    real_symbol: Float[Array, "samples levels"]  # s
    squared_symbol: Float[Array, "samples levels"]  # |k̂|²
    counts: Float[Array, "samples levels"]  # modes that each sample stands for
    lost_energy: Float[Array, " levels"]  # ‖g‖² − ‖gₙ‖²
    damping: Damping | None = None

    def __call__(self, a: Split, b: Split, c: Split) -> tuple[Split, Split]:
        first, second, cross = self.traces[..., None]
        log_det = b * first + c * second - b * b * (cross / 2)
        higher = _higher_orders(b, c, self.real_symbol, self.squared_symbol, self.counts)
        log_det += higher if self.damping is None else self.damping.refined(higher, b, c)
        return log_det, a * self.lost_energy[:, None]


def _over_samples(terms: Split) -> Split:
    return terms.map(lambda part: jnp.sum(part, axis=0))


@jax.custom_jvp
@jax.jit
def _higher_orders(b: Split, c: Split, s: Array, square: Array, counts: Array) -> Split:
    """Σ counts·r, for constant counts. r is cubic in k̂ but its terms are linear, so a small x takes its series."""
    radius, order = (0.02, 7) if precision().bits == 64 else (0.3, 13)

    def terms() -> Split:
        linear, quadratic = b * s[..., None], c * square[..., None]
        x = linear - quadratic
        series = x * x * x * horner(x, [-1 / k for k in range(3, order + 1)]) + quadratic * (
            linear - quadratic * 0.5
        )
        r = series.where(x.squared_modulus() < radius**2, log1p(x * -1) + x + linear * linear * 0.5)
        return r * counts[..., None]

    return _over_samples(materialised(terms))


@_higher_orders.defjvp
@lenient
def _higher_orders_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Split, Split]:
    (b, c, s, square, counts), (d_b, d_c, d_s, d_square, _) = primals, tangents

    def slopes() -> tuple[Split, Split]:
        """Of counts·r, in bs and in c|k̂|²."""
        quadratic = c * square[..., None]
        x = b * s[..., None] - quadratic
        ratio = x * (x * -1 + 1).reciprocal()
        return (quadratic - x * ratio) * counts[..., None], ratio * counts[..., None]

    def along(slope: Split, symbol: Array) -> Split:
        return slope.map(functools.partial(einsum, "sl,slx->lx", symbol))

    linear, quadratic = materialised(slopes)
    tangent = along(linear, s) * d_b + along(linear, d_s) * b
    return _higher_orders(*primals), tangent + along(quadratic, square) * d_c + along(quadratic, d_square) * c


def missed_traces(projected: Galerkin, levels: tuple[int, ...]) -> Array:
    """The three exact terms, for the kernel over its scale."""
    s, c = projected.matrices
    kept = leading_modes(levels)
    diagonals, blocks = kept[:, None] * np.eye(len(s)), kept[:, None] * kept[..., None]
    first, second, squares = (
        dot(mask.reshape(len(levels), -1), matrix.ravel())
        for mask, matrix in ((diagonals, s), (diagonals, c), (blocks, s * s))
    )
    return jnp.stack([first, projected.squared_norm - second, 2 * projected.squared_norm - squares])


def dropped_modes(
    traces: Array, scale: Array, symbol: Split, counts: Array, lost_energy: Array
) -> DroppedModes:
    traces = traces * jnp.stack([scale, scale**2, scale**2])[:, None]
    return DroppedModes(traces, *_parts(symbol), counts, lost_energy)


def _parts(symbol: Split) -> tuple[Array, Array]:
    return 2 * symbol.real, symbol.squared_modulus()


def sampled_symbol(
    kernel: Kernel,
    maturity: Array,
    levels: tuple[int, ...],
    kappa: Array | None = None,
    shift: float = 0.0,
) -> tuple[Split, Array]:
    """k̂/(1 − κk̂) at samples of the modes above each level, and how many modes each sample stands for."""
    frequencies = max(6, 4 + levels[-1] // 8)
    stretch, position, share = _samples(frequencies, 1 if isinstance(kernel, ConvolutionKernel) else 4, shift)
    symbol = Split.of(
        kernel.fourier_symbol(maturity * position[:, None], 2.0 * stretch[:, None] * levels / maturity)
    )
    if kappa is not None:
        symbol = symbol * (symbol * -kappa + 1).reciprocal()
    return symbol, jnp.asarray(2 / np.pi * share[:, None] * levels)


def _samples(frequencies: int, positions: int, shift: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ω/ω₀, t/T and the weight of each sample of the integral, at this `shift` from the midpoints, in steps.

    With ω = ω₀·cosh v the integrand is even in v, so the midpoint rule converges exponentially, and
    stretching v by a sinh reaches the slow tail of a rough kernel. The modes above n with frequency ω
    live where |2t/T − 1| < tanh v, which matters only when K is not a convolution.
    """
    step = 3.5 / frequencies
    tau = (np.arange(frequencies) + 0.5 + shift) * step
    v = np.sinh(tau)[:, None]
    nodes, weights = gauss(positions)
    share = np.tanh(v) * np.sinh(v) * np.cosh(tau)[:, None] * step * weights
    position = 0.5 + (nodes - 0.5) * np.tanh(v)
    return np.broadcast_to(np.cosh(v), share.shape).ravel(), position.ravel(), share.ravel()
