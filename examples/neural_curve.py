"""An equinox network as the input curve, trained through the pricer with optax."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxstein as js


class NeuralCurve(js.Curve):
    network: eqx.nn.MLP

    def __call__(self, t: jax.Array, kernel: js.Kernel) -> jax.Array:
        return 0.15 + 0.1 * jnp.vectorize(self.network)(4 * t - 2)


def main(steps: int = 200) -> tuple[float, float]:
    maturity = np.array([[0.25], [0.5], [1.0], [2.0]])
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-1.5, 1.0, 6))
    hump = js.PiecewiseLinear([0.0, 0.5, 2.0], [0.12, 0.22, 0.16])
    truth = js.SteinStein(js.Fractional(0.2), hump, kappa=0.0, nu=0.12, rho=-0.7)
    surface = js.Surface(maturity, strike, 1.0, js.implied_vol(truth, strike, maturity))

    network = eqx.nn.MLP(
        "scalar", "scalar", width_size=8, depth=1, activation=jnp.tanh, key=jax.random.key(0)
    )
    model = truth.replace(curve=NeuralCurve(network), nu=0.15)
    frozen = jax.tree.map(lambda fitted: not fitted, js.trainable(model, fixed=("kappa", "hurst")))
    optimizer = optax.selective_transform(
        optax.adam(optax.cosine_decay_schedule(0.03, steps)), freeze_mask=frozen
    )

    @jax.jit
    def train(model: js.SteinStein, state: optax.OptState) -> tuple[js.SteinStein, optax.OptState, jax.Array]:
        loss, gradient = jax.value_and_grad(lambda m: jnp.mean(js.vol_errors(m, surface) ** 2))(model)
        updates, state = optimizer.update(gradient, state)
        return js.clip(optax.apply_updates(model, updates)), state, 1e4 * jnp.sqrt(loss)

    state, errors = optimizer.init(model), []
    for _ in range(steps):
        model, state, error = train(model, state)
        errors.append(float(error))
    print(f"RMSE {errors[0]:.0f} bp before training, {errors[-1]:.1f} bp after")
    return errors[0], errors[-1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
