"""A user's program, written against commit e20ee3c. Never edit it to make it pass."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxstein as js


class Cholesky(js.Sign):
    """Eliminates one row after another, and adds up the pivots' logarithms."""

    def log_transform(self, operators, maturity, u, w):
        def factorise(matrix, curve):
            log_det, form = 0.0, 0.0
            for _ in range(len(curve)):
                pivot, column = matrix[0, 0], matrix[1:, 0]
                log_det, form = log_det + jnp.log(pivot), form + curve[0] ** 2 / pivot
                matrix = matrix[1:, 1:] - jnp.outer(column, column) / pivot
                curve = curve[1:] - column * curve[0] / pivot
            return log_det, form

        return self.assemble(operators, u, w, factorise)


MATURITY = np.array([[0.1], [0.3], [1.0], [2.0]])
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-2.0, 1.2, 8))
PLAIN = js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3)
CLOCK = js.Clock([0.1, 0.3, 2.0], [0.7, 1.3, 1.0])
RATES = js.Kou([0.4, 0.1], 0.3, [0.3, 0.1], 0.08, times=[0.3, 2.0])
MODEL = PLAIN.replace(curve=js.PiecewiseLinear([0.0, 0.5, 2.0], [0.15, 0.2, 0.3]), jumps=RATES, clock=CLOCK)
OWN_SIGN = js.Determinant(js.Legendre(4), Cholesky())
PAPERS = {"method": js.Determinant(js.Uniform(6)), "quadrature": js.GaussLaguerre(60)}
DATES = ["2025-03-03", "2025-03-04", "2025-03-05"]


def objects():
    return {
        "clock": MODEL,
        "two laws": PLAIN.replace(jumps=js.Hyperexponential(0.05, 0.6, 0.1, 0.1, 1.0, 0.03)),
        "own sign": OWN_SIGN,
        "settings": (
            js.Determinant(js.Legendre(24), js.Lipschitz(max_steps=512)),
            js.Midpoint(2),
            js.Trace(8),
        ),
    }


def history(quotes, journal, days=3, **more):
    surfaces = [js.Surface(MATURITY, STRIKE, 1.0, quotes * (1 + day / 50)) for day in range(days)]
    return js.calibrate_batch(
        MODEL.replace(nu=0.25),
        surfaces,
        journal=journal,
        quote_dates=DATES[:days],
        fixed=("kernel", "kappa", "up_size"),
        roughness=1e-5,
        time_roughness=1e-5,
        **PAPERS | more,
    )


def numbers():
    def at_the_money(nu, forward):
        return js.price(PLAIN.replace(nu=nu), 1.0, 0.5, forward)

    vols = js.implied_vol(MODEL, STRIKE, MATURITY, **PAPERS)
    quotes = np.asarray(vols) + 0.001 * np.cos(np.arange(32.0)).reshape(4, 8)
    u, w = 0.5 + 1j * np.array([0.5, 4.0, 15.0]), np.array([0.0, -0.5, -1 + 2j])
    operators = js.Legendre(8).operators(PLAIN, 1.0)
    later = js.conditional(MODEL, 0.2, MODEL.curve)
    exact = {
        "leaves": np.concatenate(jax.tree.leaves(MODEL), axis=None),
        "vols": vols,
        "business time": MODEL.business_time(MATURITY),
        "conditional": js.price(later, STRIKE[1], 0.3, **PAPERS),
        "own sign": np.asarray(js.transform(MODEL, u, w, 0.5, OWN_SIGN)).view(float),
        "matrix": np.asarray(operators.matrix(jnp.asarray(u), jnp.asarray(w))[1]).view(float),
        "curve": operators.curve,
    }
    close = {
        "default": js.implied_vol(MODEL, STRIKE, MATURITY),
        "second derivative": jax.jit(jax.hessian(at_the_money, (0, 1)))(0.3, 1.0),
        "forward start": js.forward_implied_vol(MODEL, STRIKE[1], 0.5, 0.8),
        "variance swap": js.variance_swap(MODEL, MATURITY),
        "vix": js.vix_future(MODEL, 0.25),
    }
    found = {name: np.asarray(value, float).tolist() for name, value in (exact | close).items()}
    return found | {"quotes": quotes.tolist()}
