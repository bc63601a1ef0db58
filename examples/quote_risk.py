"""The risk of a variance swap to each market quote, by differentiating through the calibration."""

import jax
import numpy as np

import jaxstein as js

MATURITY = np.array([[0.1], [0.5], [1.0], [2.0]])
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-2.0, 1.0, 5))
START = js.rough_stein_stein(x0=0.15, theta=0.2, kappa=-1.0, nu=0.3, rho=-0.7, hurst=0.2)
# A skew that fades with maturity. The model cannot match it exactly.
QUOTES = 0.18 + 0.02 * np.sqrt(MATURITY) - 0.2 * np.log(STRIKE) / MATURITY**0.45


@jax.jit
def swap_and_risk(quotes: jax.Array) -> tuple[jax.Array, jax.Array]:
    def swap(quotes: jax.Array) -> jax.Array:
        surface = js.Surface(MATURITY, STRIKE, 1.0, quotes)
        fit = js.calibrate(START, surface, fixed=("kappa",), bounds={"hurst": (0.05, 0.2)})
        return js.variance_swap(fit.model, 1.0)

    return jax.value_and_grad(swap)(quotes)


def main() -> None:
    strike, risk = swap_and_risk(QUOTES)
    print(f"one-year variance swap: {100 * np.sqrt(strike):.2f}% as a volatility")
    print("its move per point of each quote, a row per maturity:")
    print(np.round(risk / (2 * np.sqrt(strike)), 3))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
