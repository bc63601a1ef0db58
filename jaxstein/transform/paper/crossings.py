"""Where the Fredholm determinant crosses the negative real axis (the paper's section 2)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxstein.base.arrays import Numeric, lenient
from jaxstein.base.linalg import relative_eigenvalues, whitening
from jaxstein.base.messages import Refusal
from jaxstein.base.ranges import FINITE, POSITIVE, check_size
from jaxstein.model.curves import PiecewiseLinear
from jaxstein.model.stein_stein import SteinStein, check_model, refuse_overlay
from jaxstein.runtime.identity import never_stale
from jaxstein.transform.determinant import Determinant
from jaxstein.transform.joint import REAL_PARTS, on_nodes
from jaxstein.transform.legendre.basis import Legendre
from jaxstein.transform.operators import Basis

__all__ = [
    "argument",
    "determinant",
    "first_crossing",
    "first_crossing_bound_log_price",
    "first_crossing_bound_variance",
    "lipschitz_bound",
    "log_determinant",
    "rotation_count",
    "spectrum",
]

_BASIS = Legendre(32)


def _times_minus_two(log_transform: Array) -> Array:
    return -2 * log_transform


def log_determinant(
    model: SteinStein, u: Numeric, w: Numeric, maturity: Numeric, basis: Basis = _BASIS
) -> Array:
    """log det Φ₀(u, w) on its continuous branch. With no input curve it is −2 log ξ.

    Args:
        model, u, w, maturity: as for `transform`.
        basis: how the operators become matrices.

    Returns:
        A complex array with the broadcast shape of `u`, `w` and `maturity`.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    refuse_overlay(model, "log_determinant")
    check_model(model)
    centred = model.replace(curve=PiecewiseLinear([0.0], [0.0]), jumps=None, spikes=None)
    return on_nodes(_times_minus_two, centred, u, w, maturity, Determinant(basis))


def determinant(model: SteinStein, u: Numeric, w: Numeric, maturity: Numeric, basis: Basis = _BASIS) -> Array:
    """det Φ₀(u, w).

    Args:
        model, u, w, maturity, basis: as for `log_determinant`.

    Returns:
        A complex array in the broadcast shape.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return jnp.exp(log_determinant(model, u, w, maturity, basis))


def argument(model: SteinStein, u: Numeric, w: Numeric, maturity: Numeric, basis: Basis = _BASIS) -> Array:
    """θ, the continuous argument of det Φ₀.

    Args:
        model, u, w, maturity, basis: as for `log_determinant`.

    Returns:
        Radians in the broadcast shape.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return log_determinant(model, u, w, maturity, basis).imag


def rotation_count(
    model: SteinStein, u: Numeric, w: Numeric, maturity: Numeric, basis: Basis = _BASIS
) -> Array:
    """k = (θ − arg det Φ₀)/2π, the net anticlockwise crossings. ξ has the prefactor (−1)ᵏ.

    Args:
        model, u, w, maturity, basis: as for `log_determinant`.

    Returns:
        Whole numbers, as floats, in the broadcast shape.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    return jnp.round(argument(model, u, w, maturity, basis) / (2 * np.pi))


@never_stale
def first_crossing(
    model: SteinStein,
    u: Numeric,
    w: Numeric,
    maturity: Numeric,
    *,
    along: str,
    limit: Numeric = 1e5,
    basis: Basis = _BASIS,
    samples: int = 256,
) -> Array:
    """The least imaginary part at which θ reaches ±π.

    Args:
        model, maturity, basis: as for `log_determinant`.
        u, w: the real parts.
        along: "u" or "w", the one that gains the imaginary part.
        limit: where the search ends.
        samples: the size of the geometric grid, over eight decades, that first brackets the crossing.

    Returns:
        An array in the broadcast shape; infinity where there is no crossing up to `limit`.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    refuse_overlay(model, "first_crossing")
    if along not in ("u", "w"):
        raise Refusal(f"along must be 'u' or 'w', got {along!r}")
    check_size("samples", samples, 8)
    check_model(model)
    u, w = REAL_PARTS["u"].checked("u", u), REAL_PARTS["w"].checked("w", w)
    maturity, limit = POSITIVE.checked("maturity", maturity), POSITIVE.checked("limit", limit)
    direction = np.array([along == "u", along == "w"], float)
    return _first_crossing(model, u, w, maturity, limit * np.geomspace(1e-8, 1, samples), direction, basis)


@jax.jit
@lenient
def _first_crossing(
    model: SteinStein, u: Array, w: Array, maturity: Array, grid: Array, direction: Array, basis: Basis
) -> Array:
    def search(u: Array, w: Array, maturity: Array) -> Array:
        def narrow(y: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            theta = jnp.abs(
                argument(model, u + 1j * y * direction[0], w + 1j * y * direction[1], maturity, basis)
            )
            after = jnp.argmax(theta >= np.pi).clip(1)
            low, high = y[after - 1], y[after]
            root = low + (high - low) * (np.pi - theta[after - 1]) / (theta[after] - theta[after - 1])
            return jnp.linspace(low, high, len(y)), (root, jnp.max(theta))

        roots, highest = lax.scan(narrow, grid.at[0].set(0.0), length=3)[1]
        return jnp.where(highest[0] < np.pi, jnp.inf, roots[-1])

    return jnp.vectorize(search)(u, w, maturity)


@never_stale
def spectrum(model: SteinStein, maturity: Numeric, u: Numeric = 0.0, basis: Basis = _BASIS) -> Array:
    """The eigenvalues of Σ̃₀(u).

    Args:
        model, maturity, basis: as for `log_determinant`.
        u: real, in [0, 1].

    Returns:
        The broadcast shape with a last axis of n, largest first. On `Legendre(n)` about half are accurate.

    Raises:
        ValueError: naming an invalid argument. Under a trace that element is NaN instead.
    """
    refuse_overlay(model, "spectrum")
    check_model(model)
    return _spectrum(model, POSITIVE.checked("maturity", maturity), REAL_PARTS["u"].checked("u", u), basis)


@jax.jit
@lenient
def _spectrum(model: SteinStein, maturity: Array, u: Array, basis: Basis) -> Array:
    def eigenvalues(maturity: Array, u: Array) -> Array:
        operators = basis.operators(*model.steady(maturity))
        s, c, *excess = operators.matrices * (
            1 if operators.scales is None else operators.scales[:, None, None]
        )
        b = operators.remaining.kappa + model.rho * model.nu * u
        # Σ̃ has the eigenvalues of Σ relative to (I − bK)(I − bK*).
        whiten = whitening(jnp.eye(len(s)) - b * s + b * b * c)
        return relative_eigenvalues(model.nu**2 * (c + sum(excess)), whiten)[::-1].clip(0.0)

    model, valid = model.sanitised()
    valid &= POSITIVE.contains(maturity) & REAL_PARTS["u"].contains(u)
    return jnp.where(
        valid[..., None], jnp.vectorize(eigenvalues, signature="(),()->(n)")(maturity, u), jnp.nan
    )


def _ranked(eigenvalues: Numeric) -> tuple[Array, Array, np.ndarray]:
    """1/r and tan(π/N_r) for each choice of r just below an eigenvalue, and which choices have N_r ≥ 3."""
    values = jnp.sort(FINITE.checked("eigenvalues", eigenvalues), descending=True)
    counts = np.arange(1, values.shape[-1] + 1)
    return 1 / jnp.maximum(values, 0.0), jnp.tan(np.pi / np.maximum(counts, 3)), counts >= 3


@lenient
def first_crossing_bound_variance(eigenvalues: Numeric, real_w: Numeric = 0.0) -> Array:
    """The paper's bound tan(π/N_r)·(1/2r − Re w) on the first crossing in Im w, at the best r.

    Args:
        eigenvalues: on a last axis, as `spectrum` gives them.
        real_w: Re w, at most 0.

    Returns:
        The bound, in the broadcast shape without that axis.

    Raises:
        ValueError: naming a concrete argument that is invalid.
    """
    inverse, tangent, usable = _ranked(eigenvalues)
    bounds = tangent * (inverse / 2 - REAL_PARTS["w"].checked("real_w", real_w)[..., None])
    return jnp.min(jnp.where(usable, bounds, jnp.inf), axis=-1)


@lenient
def first_crossing_bound_log_price(eigenvalues: Numeric, real_u: Numeric) -> Array:
    """The paper's bound on the first crossing in Im u for ρ = 0, at the best r; infinity if it has none.

    It is the lower root of y² − By + C, with B = abs(1 − 2 Re u) / tan(π/N_r) and C = 1/r + Re u(1 − Re u).
    The paper prints 4C under the root.

    Args:
        eigenvalues: on a last axis, as `spectrum` gives them.
        real_u: Re u, in [0, 1].

    Returns:
        The bound, in the broadcast shape without that axis.

    Raises:
        ValueError: naming a concrete argument that is invalid.
    """
    inverse, tangent, usable = _ranked(eigenvalues)
    x = REAL_PARTS["u"].checked("real_u", real_u)[..., None]
    half = jnp.abs(1 - 2 * x) / tangent / 2
    discriminant = half**2 - inverse - x * (1 - x)
    roots = half - jnp.sqrt(jnp.maximum(discriminant, 0.0))
    return jnp.min(jnp.where(usable & (discriminant > 0), roots, jnp.inf), axis=-1)


@lenient
def lipschitz_bound(eigenvalues: Numeric, real_w: Numeric = 0.0) -> Array:
    """2 Σ λ/(1 − 2λ Re w), the largest slope of θ in Im w. The paper's arctangents make it too small.

    Args:
        eigenvalues: on a last axis, as `spectrum` gives them.
        real_w: Re w, at most 0.

    Returns:
        The bound, in the broadcast shape without that axis.

    Raises:
        ValueError: naming a concrete argument that is invalid.
    """
    values = FINITE.checked("eigenvalues", eigenvalues)
    return 2 * jnp.sum(
        values / (1 - 2 * values * REAL_PARTS["w"].checked("real_w", real_w)[..., None]), axis=-1
    )
