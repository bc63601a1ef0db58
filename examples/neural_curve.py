"""A neural network as the input curve, trained through the pricer with optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxstein as js


class NeuralCurve(js.Curve):
    layers: dict[str, jax.Array]

    def __call__(self, t: jax.Array, kernel: js.Kernel) -> jax.Array:
        hidden = jnp.tanh(t[..., None] * self.layers["slopes"] + self.layers["offsets"])
        return 0.15 + 0.1 * hidden @ self.layers["outputs"]


def main(steps: int = 150) -> tuple[float, float]:
    maturity = np.array([[0.25], [0.5], [1.0], [2.0]])
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-1.5, 1.0, 6))
    hump = js.PiecewiseLinear([0.0, 0.5, 2.0], [0.12, 0.22, 0.16])
    model = js.SteinStein(js.Fractional(0.2), hump, kappa=0.0, nu=0.12, rho=-0.7)
    quotes = js.implied_vol(model, strike, maturity)

    def loss(curve: NeuralCurve) -> jax.Array:
        return jnp.mean((js.implied_vol(model.replace(curve=curve), strike, maturity) - quotes) ** 2)

    optimizer = optax.adam(0.03)

    @jax.jit
    def train(curve: NeuralCurve, state: optax.OptState) -> tuple[NeuralCurve, optax.OptState, jax.Array]:
        value, gradient = jax.value_and_grad(loss)(curve)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(curve, updates), state, 1e4 * jnp.sqrt(value)

    slopes, offsets = np.random.default_rng(0).normal(size=(2, 8))
    curve = NeuralCurve({"slopes": 2 * slopes, "offsets": offsets, "outputs": np.zeros(8)})
    state, errors = optimizer.init(curve), []
    for _ in range(steps):
        curve, state, error = train(curve, state)
        errors.append(float(error))
    print(f"RMSE {errors[0]:.0f} bp before training, {errors[-1]:.1f} bp after")
    return errors[0], errors[-1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
