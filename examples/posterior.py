"""The posterior of four parameters given noisy quotes, drawn with blackjax's NUTS."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxstein as js

TRUTH = js.rough_stein_stein(x0=0.15, theta=0.2, kappa=-1.2, nu=0.3, rho=-0.7, hurst=0.3)
# κ and θ are held: they trade off along a curved valley, which takes a far longer chain.
NAMES = ("x0", "nu", "rho", "hurst")
NOISE = 0.002  # of each quote, in volatility


def main(draws: int = 400) -> tuple[js.Fit, dict[str, jax.Array]]:
    maturity = np.array([[0.05], [0.25], [1.0], [2.0]])
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-2.0, 1.2, 8))
    quotes = js.implied_vol(TRUTH, strike, maturity) + np.random.default_rng(0).normal(0, NOISE, strike.shape)
    surface = js.Surface(maturity, strike, 1.0, quotes)
    fit = js.calibrate(TRUTH, surface, fixed=("kappa", "theta"))

    def log_density(point: jax.Array) -> jax.Array:
        """With a flat prior. Outside the valid range the errors are NaN, and the density zero."""
        errors = js.vol_errors(fit.model.replace(**dict(zip(NAMES, point, strict=True))), surface)
        return jnp.nan_to_num(-jnp.sum((errors / NOISE) ** 2) / 2, nan=-jnp.inf)

    start, scale = (
        jnp.array([js.parameters(tree)[name] for name in NAMES]) for tree in (fit.model, fit.standard_error)
    )
    nuts = blackjax.nuts(log_density, step_size=0.1, inverse_mass_matrix=scale**2, max_num_doublings=6)

    def draw(
        state: blackjax.mcmc.hmc.HMCState, key: jax.Array
    ) -> tuple[blackjax.mcmc.hmc.HMCState, jax.Array]:
        state, _ = nuts.step(key, state)
        return state, state.position

    _, points = jax.lax.scan(draw, nuts.init(start), jax.random.split(jax.random.key(0), draws))
    samples = dict(zip(NAMES, points.T, strict=True))
    for name, values in samples.items():
        print(f"{name:>5} {values.mean():7.3f} ± {values.std():.3f}, truly {js.parameters(TRUTH)[name]}")
    return fit, samples


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
