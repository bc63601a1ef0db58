"""Delta and gamma of options with a barrier, by differentiating their simulation."""

import jax

import jaxstein as js

SPOT = 100.0
CONTRACTS = {
    "down-and-out call": js.Barrier(strike=100.0, level=90.0),
    "up-and-out call": js.Barrier(strike=100.0, level=120.0, is_up=True),
}


def delta_and_gamma(model: js.SteinStein, contract: js.Barrier) -> tuple[jax.Array, jax.Array]:
    def value(spot: jax.Array) -> jax.Array:
        return js.monte_carlo(model, contract, maturity=1.0, key=0, steps=64, spot=spot).mean

    return jax.jit(jax.value_and_grad(jax.grad(value)))(SPOT)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, contract in CONTRACTS.items():
        delta, gamma = delta_and_gamma(js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3), contract)
        print(f"{name}: delta {delta:.4f}, gamma {gamma:.4f}")
