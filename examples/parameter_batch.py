"""Many parameter sets at once: the at-the-money skew across Hurst indices."""

import jax
import numpy as np

import jaxstein as js


def main() -> jax.Array:
    hurst, maturity = np.linspace(0.1, 0.5, 5), np.array([1 / 365, 7 / 365])

    def skew(model: js.SteinStein) -> jax.Array:
        low, high = js.implied_vol(model, np.exp([[-1e-3], [1e-3]]), maturity)
        return (high - low) / 2e-3

    models = [js.rough_stein_stein(x0=0.2, theta=0.0, kappa=0.0, nu=0.02, rho=-0.7, hurst=h) for h in hurst]
    skews = jax.jit(jax.vmap(skew))(jax.tree.map(lambda *leaves: np.stack(leaves), *models))
    powers = np.log(skews[:, 1] / skews[:, 0]) / np.log(7)
    for h, power in zip(hurst, powers, strict=True):
        print(f"H = {h:.1f}: the short skew scales as T^{power:+.2f}")
    return powers


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
