"""A kernel of two times: a vol-of-vol that fades with the date of the shock. Price with it, then fit it."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstein as js


class FadingVolOfVol(js.Kernel):
    """K(t, s) = exp(−decay·s)·(t − s)^(H−½). With κ = 0 the vol-of-vol at time s is ν·exp(−decay·s)."""

    hurst: float = js.parameter(0.0, 1.0, open=True, search=(0.01, 0.99))
    decay: float = js.parameter(low=0.0)

    def __call__(self, t: jax.Array, s: jax.Array) -> jax.Array:
        return jnp.exp(-self.decay * s) * (t - s) ** (self.hurst - 0.5)


def main() -> js.Fit:
    truth = js.SteinStein(
        FadingVolOfVol(hurst=0.2, decay=0.8), js.Drift(0.18, 0.0), kappa=0.0, nu=0.15, rho=-0.7
    )
    maturity = np.array([[0.1], [0.5], [1.0], [2.0]])
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-2.0, 1.0, 7))
    surface = js.Surface(maturity, strike, 1.0, js.implied_vol(truth, strike, maturity))

    start = truth.replace(kernel=FadingVolOfVol(hurst=0.4, decay=0.1), nu=0.3)
    fit = js.calibrate(start, surface, fixed=("kappa", "theta"))
    print(f"hurst {fit.model.kernel.hurst:.4f}, decay {fit.model.kernel.decay:.4f}: {fit.reason}")
    return fit


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
