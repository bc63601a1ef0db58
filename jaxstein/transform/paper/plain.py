"""The determinant formula as the paper writes it, in NumPy. Start reading here.

Abi Jaber and Guellil, arXiv:2503.02965, Theorem 1.3 on the grid of section 3.1. Nothing calls this but a
test, which holds the fast path in `determinant.py` and `ldl/` to it.
"""

import numpy as np


def log_transform(
    kernel: np.ndarray,
    covariance: np.ndarray,
    curve: np.ndarray,
    step: float,
    kappa: float,
    nu: float,
    rho: float,
    u: complex,
    w: complex,
    path_points: int = 400,
) -> complex:
    """log ξ = ⟨g, Ψg⟩ − ½ log det Φ.

    On n cells of length `step`, `kernel` is Kₙ, the integral of K(tⱼ, ·) over each cell. `covariance` is Σₙ/ν², the
    integral of K(tⱼ, ·)K(tₖ, ·). `curve` is g₀ at the times tⱼ.
    """
    identity = np.eye(len(curve))

    def operators(u: complex, w: complex) -> tuple[np.ndarray, np.ndarray]:
        a, b = w + (u * u - u) / 2, kappa + rho * nu * u
        resolvent = np.linalg.inv(identity - b * kernel)
        adjusted_covariance = nu**2 * step * resolvent @ covariance @ resolvent.T  # Σ̃
        phi = identity - 2 * a * adjusted_covariance
        return phi, a * resolvent.T @ np.linalg.inv(phi) @ resolvent

    # det Φ circles the origin, so the principal logarithm would jump. The right one is continuous, and at
    # u = w = 0 it is zero. Follow its argument from there.
    path = [np.linalg.slogdet(operators(share * u, share * w)[0]) for share in np.linspace(0, 1, path_points)]
    argument = np.unwrap([np.angle(sign) for sign, _ in path])[-1]
    log_determinant = path[-1].logabsdet + 1j * argument
    return step * curve @ operators(u, w)[1] @ curve - log_determinant / 2
