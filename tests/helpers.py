import contextlib
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp
from scipy.special import ndtr

import jaxstein as js

ROOT = Path(__file__).parents[1]
BP = 1e-4
SMILES = json.loads((ROOT / "tests/reference/smiles.json").read_text())
JUMP_SMILES = json.loads((ROOT / "tests/reference/jump_smiles.json").read_text())
TRANSFORMS = json.loads((ROOT / "tests/reference/transforms.json").read_text())
PAPER = js.rough_stein_stein(x0=0.1, theta=0.1, kappa=0.0, nu=0.25, rho=-0.7, hurst=0.1)
INDEX = js.rough_stein_stein(x0=0.15, theta=0.2, kappa=-1.2, nu=0.3, rho=-0.7, hurst=0.3)
EXTREME = js.rough_stein_stein(x0=-0.05, theta=-0.3, kappa=0.0, nu=0.7, rho=-1.0, hurst=0.1)
FINE = js.Determinant(js.Legendre(64))
# For tests of the machinery around the pricer: inaccurate, but quick to compile.
CRUDE = {"method": js.Determinant(js.Uniform(6)), "quadrature": js.GaussLaguerre(60)}
# For fits that must recover their jumps exactly.
NO_TAILS = [js.Tails(weight=0)]
WIDTH = 128

_KERNELS = {
    "fractional": js.Fractional,
    "gamma": js.Gamma,
    "shifted": js.ShiftedFractional,
    "exponentials": js.Exponentials,
}


def shared(name):
    """A file of outside data, which is not part of the project."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}")
    return path


def reference_model(values):
    kind, *arguments = values["kernel"]
    if "x0" in values:
        curve = js.Drift(values["x0"], values["theta"])
    else:
        curve = js.PiecewiseLinear(values["times"], values["values"])
    law, *sizes = values.get("jumps", [None])
    jumps = law and {"kou": js.Kou, "merton": js.Merton}[law](*sizes)
    return js.SteinStein(
        _KERNELS[kind](*arguments), curve, values["kappa"], values["nu"], values["rho"], jumps
    )


def reference_nodes(case):
    return (np.array(case[name]) @ [1, 1j] for name in ("u", "w", "log_transform"))


def varied(model=INDEX, **changes):
    return js.rough_stein_stein(**js.parameters(model) | changes)


def padded(function, model, strike, maturity, **keywords):
    """`function` on a fixed number of strikes, so that tests share one compilation."""
    strike = np.atleast_1d(strike)
    if "is_call" in keywords or function is not js.implied_vol and function is not js.implied_vol_error:
        keywords["is_call"] = np.resize(keywords.get("is_call", True), WIDTH)
    return np.asarray(function(model, np.resize(strike, WIDTH), maturity, **keywords))[: len(strike)]


def black(vol, strike, maturity):
    deviation = vol * np.sqrt(maturity)
    d1 = -np.log(strike) / deviation + deviation / 2
    return ndtr(d1) - strike * ndtr(d1 - deviation)


def riccati(x0, theta, kappa, nu, rho, u, w, maturity):
    """log ξ of the classical model dX = (θ + κX)dt + ν dW, from its ordinary differential equations."""
    a, b = w + (u * u - u) / 2, kappa + rho * nu * u

    def slopes(_, state):
        quadratic, linear, _ = state
        return [
            a + 2 * b * quadratic + 2 * nu**2 * quadratic**2,
            2 * theta * quadratic + (b + 2 * nu**2 * quadratic) * linear,
            theta * linear + nu**2 * (quadratic + linear**2 / 2),
        ]

    solution = solve_ivp(slopes, (0, maturity), np.zeros(3, complex), method="DOP853", rtol=1e-11, atol=1e-13)
    return solution.y[:, -1] @ [x0**2, x0, 1]


def differences(function, tree, step=1e-5):
    """Central differences in every number of `tree`, on a last axis."""
    point, rebuild = ravel_pytree(tree)
    moves = step * np.eye(len(point))
    columns = [
        np.asarray(function(rebuild(point + move)) - function(rebuild(point - move))) for move in moves
    ]
    return np.stack(columns, axis=-1) / (2 * step)


def flat(tree):
    """A Jacobian with respect to scalar leaves, as one array with those on a last axis."""
    return np.stack(jax.tree.leaves(tree), axis=-1)


@contextlib.contextmanager
def no_compiling():
    """Fails if XLA compiles anything inside the block."""
    compiled = []

    def note(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not compiled


def in_jax_alone(function):
    """Like `jit`, but an exported program never calls the native kernel."""

    def call(*arguments):
        leaves, structure = jax.tree.flatten(arguments)
        results = []

        def on_leaves(*leaves):
            found, own = jax.tree.flatten(function(*structure.unflatten(leaves)))
            results.append(own)
            return found

        found = jax.export.export(jax.jit(on_leaves))(*leaves).call(*leaves)
        return results[0].unflatten(found)

    return call


def assert_close(found, expected, **tolerances):
    """Unlike NumPy's, it fails where both sides are NaN."""
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, **tolerances)


def ravelled(tree):
    return np.concatenate(jax.tree.leaves(tree), axis=None)
