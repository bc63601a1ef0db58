"""What the Legendre modes above n add to the transform."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxstein.base.arrays import dot, reciprocal, squared_modulus
from jaxstein.base.module import Module
from jaxstein.base.rules import gauss
from jaxstein.model.kernel import ConvolutionKernel, Kernel
from jaxstein.native.gaussian import leading_modes
from jaxstein.transform.legendre.galerkin import Galerkin

# With mean reversion inside it, the symbol bends at a high frequency. A third of the step keeps the usual samples.
_THIRDS = np.array([0.0, -1 / 3, 1 / 3])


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
    moved_kappa: Array | None = None  # the mean reversion inside the kernel


def missed_traces(projected: Galerkin, levels: tuple[int, ...]) -> Array:
    """The three exact terms, for the kernel over its scale."""
    s, c = projected.matrices
    kept = leading_modes(levels)
    diagonals, blocks = kept[:, None] * np.eye(len(s)), kept[:, None] * kept[..., None]
    first, second, squares = (
        dot(mask.reshape(len(levels), -1), matrix.ravel())
        for mask, matrix in ((diagonals, s), (diagonals, c), (blocks, s * s))
    )
    return jnp.array([first, projected.squared_norm - second, 2 * projected.squared_norm - squares])


def sampled_symbols(
    kernel: Kernel, maturity: Array, levels: tuple[int, ...], moved: tuple[Array, Array] | None = None
) -> tuple[Array, Array, Array]:
    """s, |k̂|² and the counts. With a κ that has moved, and its share, k̂/(1 − κk̂) stands for k̂."""
    positions = 1 if isinstance(kernel, ConvolutionKernel) else 4
    position, frequency, counts, closer = sampling(levels, positions, moved is not None)
    symbol = kernel.fourier_symbol(maturity * position, frequency / maturity)
    if moved is not None:
        kappa, share = moved
        symbol, counts = symbol * reciprocal(1 - kappa * symbol), counts + share * (closer - counts)
    return 2 * symbol.real, squared_modulus(symbol), jnp.asarray(counts)


def sampling(levels: tuple[int, ...], positions: int, damped: bool) -> tuple[np.ndarray, ...]:
    """t/T and ωT of each sample; the modes that it stands for; and those by the rule with a third of the step."""
    shifts = _THIRDS if damped else _THIRDS[:1]
    stretch, position, share = _samples(max(6, 4 + levels[-1] // 8), positions, shifts)
    counts = 2 / np.pi * share[:, None] * levels
    is_usual = np.repeat(shifts == 0, len(counts) // len(shifts))[:, None]
    return position[:, None], 2.0 * stretch[:, None] * levels, counts * is_usual, counts / len(shifts)


def _samples(
    frequencies: int, positions: int, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ω/ω₀, t/T and the weight of each sample of the integral, at these `shifts` from the midpoints, in steps.

    With ω = ω₀·cosh v the integrand is even in v, so the midpoint rule converges exponentially, and
    stretching v by a sinh reaches the slow tail of a rough kernel. The modes above n with frequency ω
    live where |2t/T − 1| < tanh v, which matters only when K is not a convolution.
    """
    step = 3.5 / frequencies
    tau = np.add.outer(shifts, np.arange(frequencies) + 0.5).ravel() * step
    v = np.sinh(tau)[:, None]
    nodes, weights = gauss(positions)
    share = np.tanh(v) * np.sinh(v) * np.cosh(tau)[:, None] * step * weights
    position = 0.5 + (nodes - 0.5) * np.tanh(v)
    return np.broadcast_to(np.cosh(v), share.shape).ravel(), position.ravel(), share.ravel()
