"""A user's program, written against commit 342d0a2. Edit it only as the changelog tells users to."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxstein as js


class OneSize(js.Jumps):
    rate: float = js.parameter(0.0, search=(0.0, 5.0), ndim=0)
    size: float = js.parameter(search=(-1.0, 1.0), ndim=0)

    def exponent(self, u):
        return (jnp.exp(u * self.size.astype(u.dtype)) - 1) * self.rate.astype(u.dtype)


class TwoLevels(js.Curve):
    switch: float = js.parameter(0.0, fitted=False, ndim=0)
    levels: float = js.parameter(ndim=1)

    def __call__(self, t, kernel):
        return jnp.where(t < self.switch, self.levels[0], self.levels[1])

    @property
    def knots(self):
        return self.switch[None]

    def roughness(self):
        return jnp.diff(self.levels)


class Shifted(js.SteinStein):
    """The frozen pickle holds one. `Raised` has taken its place."""

    shift: float

    def input_curve(self, t):
        return super().input_curve(t) + self.shift


class Raised(js.Curve):
    base: js.Curve
    shift: float

    def __call__(self, t, kernel):
        return self.base(t, kernel) + self.shift


NO_TAILS = {"targets": [js.Tails(weight=0)]}
MATURITY = np.array([[0.3], [0.6], [1.0], [2.0]])
STRIKE = np.exp(0.2 * np.sqrt(MATURITY) * np.linspace(-2.0, 1.2, 8))
PLAIN = js.rough_stein_stein(0.15, 0.2, -1.2, 0.3, -0.7, 0.3)
CURVE = js.PiecewiseLinear([0.0, 0.5, 2.0], [0.15, 0.2, 0.3])
MODEL = js.SteinStein(js.Fractional(0.3), CURVE, -1.2, 0.3, -0.7, js.Kou(0.05, 0.6, 0.1, 0.1))
PAPERS = {"method": js.Determinant(js.Uniform(6)), "quadrature": js.GaussLaguerre(60)}
DATES = ["2025-03-03", "2025-03-04", "2025-03-05"]


def objects():
    return {
        "kou": MODEL,
        "merton": PLAIN.replace(jumps=js.Merton(0.3, -0.2, 0.2)),
        "custom": js.SteinStein(
            js.Gamma(0.3, 0.5), TwoLevels(0.5, [0.15, 0.2]), -0.5, 0.2, -0.6, OneSize(0.2, -0.2)
        ),
    }


def surfaces(quotes):
    """Three days, with other numbers of expiries and strikes."""
    return [
        js.Surface(
            MATURITY[day % 2 :], STRIKE[day % 2 :, day:], 1.0, quotes[day % 2 :, day:] * (1 + day / 50)
        )
        for day in range(3)
    ]


def history(quotes, journal, days=3, **more):
    return js.calibrate_batch(
        functools.partial(js.initial_model, curve="free", jumps="merton"),
        surfaces(quotes)[:days],
        journal=journal,
        quote_dates=DATES[:days],
        fixed=("kernel", "kappa", "jump_std"),
        roughness=1e-5,
        **PAPERS | more,
    )


def numbers():
    models = objects()
    vols = js.implied_vol(MODEL, STRIKE, MATURITY, **PAPERS)
    quotes = np.asarray(vols) + 0.001 * np.cos(np.arange(32.0)).reshape(4, 8)
    surface = js.Surface(MATURITY, STRIKE, 1.0, quotes)
    fit = js.calibrate(
        MODEL,
        surface,
        ("kappa", "up_size"),
        robust=0.005,
        prior=MODEL,
        prior_weight=1e-6,
        **PAPERS | NO_TAILS,
    )
    own = js.calibrate(models["custom"], surface, ("kernel", "kappa"), roughness=1e-4, **PAPERS | NO_TAILS)
    greeks = js.greeks(MODEL, [90.0, 110.0], 0.5, 100.0, 0.98, [False, True], **PAPERS)
    stacked = jax.tree.map(lambda leaf: np.stack([leaf, 0.9 * leaf]), MODEL)
    exact = {
        "leaves": np.concatenate(jax.tree.leaves(MODEL), axis=None),
        "vols": vols,
        "custom": js.price(models["custom"], STRIKE[2], 1.0, **PAPERS),
        "subclass": js.price(
            PLAIN.replace(curve=Raised(js.Drift(0.1, 0.2), 0.05), jumps=MODEL.jumps), STRIKE[2], 1.0, **PAPERS
        ),
        "greeks": np.concatenate(jax.tree.leaves(greeks), axis=None),
        "digital": js.digital(MODEL, STRIKE[2], 1.0, **PAPERS),
        "batch": js.price_batch(stacked, STRIKE[2], 1.0, memory=2**24, **PAPERS),
        "errors": js.vol_errors(js.clip(MODEL, {"nu": (0.0, 0.25)}), surface, **PAPERS),
        "trainable": jax.tree.leaves(js.trainable(MODEL, ("jumps",))),
        "start": np.concatenate(
            jax.tree.leaves(js.initial_model(surface, "gamma", "free", "kou")), axis=None
        ),
    }
    close = {
        "default": js.implied_vol(MODEL, STRIKE, MATURITY),
        "fit": np.concatenate([*jax.tree.leaves(fit.model), fit.rmse, fit.status], axis=None),
        "own fit": np.concatenate([*jax.tree.leaves(own.model), own.rmse, own.status], axis=None),
    }
    found = {name: np.asarray(value, float).tolist() for name, value in (exact | close).items()}
    return found | {"quotes": quotes.tolist()}, {"fit": fit, "own fit": own, "greeks": greeks}
