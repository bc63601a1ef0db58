import dataclasses
import math
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import integrate

import jaxstein as js
from tests.helpers import INDEX, varied


def test_the_shorthand_is_the_model_built_from_parts():
    parts = js.SteinStein(
        kernel=js.Fractional(hurst=0.3), curve=js.Drift(0.15, 0.2), kappa=-1.2, nu=0.3, rho=-0.7
    )
    assert parts == INDEX != varied(nu=0.31)
    assert len(jax.tree.leaves(parts)) == 6
    with pytest.raises(dataclasses.FrozenInstanceError):
        parts.nu = 1.0


def test_settings_have_no_leaves_and_hash():
    method = js.Determinant(js.Uniform(10), js.Lipschitz(constant=2))
    assert jax.tree.leaves(method) == []
    assert {method: 1}[js.Determinant(js.Uniform(10), js.Lipschitz(constant=2.0))] == 1


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: varied(hurst=0.0), "hurst"),
        (lambda: varied(hurst=1.0), "hurst"),
        (lambda: varied(rho=1.1), "rho"),
        (lambda: varied(nu=math.nan), "nu"),
        (lambda: varied(x0="high"), "x0"),
        (lambda: js.Gamma(0.1, -1.0), "rate"),
        (lambda: js.ShiftedFractional(-0.1, 0.0), "shift"),
        (lambda: js.Exponentials([1.0], [1.0, 2.0]), "rates"),
        (lambda: js.PiecewiseLinear([0.0, 0.0], [0.1, 0.2]), "times"),
        (lambda: js.Legendre(2), "n"),
        (lambda: js.Uniform(10.5), "n"),
        (lambda: js.Determinant(sign=js.Pivots), "sign"),
        (lambda: js.price(varied(nu=[0.1, 0.2]), 1.0, 1.0), "nu has shape"),
    ],
)
def test_invalid_values_are_named(build, name):
    with pytest.raises(ValueError, match=name):
        build()


@pytest.mark.parametrize(
    "kernel",
    [js.Gamma(0.05, 2.0), js.ShiftedFractional(-0.1, 0.02), js.Exponentials([1.0, 3.0], [0.5, 20.0])],
)
def test_drift_integrates_the_kernel(kernel):
    k = jax.jit(kernel.k)
    expected = integrate.quad(lambda t: float(k(t)), 0, 1.5, epsabs=1e-11, limit=200)[0]
    assert jax.jit(js.Drift(0.1, 2.0))(1.5, kernel) == pytest.approx(0.1 + 2 * expected, abs=1e-8)


def test_piecewise_linear_is_flat_outside_its_knots():
    times, values, t = [0.2, 0.5, 2.0], [0.1, 0.3, 0.2], np.linspace(0, 3, 31)
    np.testing.assert_allclose(
        jax.jit(js.PiecewiseLinear(times, values).__call__)(t), np.interp(t, times, values)
    )


def test_importing_is_light_and_leaves_jax_alone():
    code = (
        "import sys, jax, jaxstein; "
        "print('pandas' in sys.modules, 'matplotlib' in sys.modules, jax.config.jax_enable_x64)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert result.stdout.split() == ["False"] * 3


def test_the_command_starts_without_what_few_runs_need():
    code = "import sys, jaxstein.cli.main; print({'matplotlib', 'scipy.optimize'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_replace_takes_the_names_of_parameters():
    model = js.rough_stein_stein(0.1, 0.2, -1.0, 0.3, -0.7, 0.1).replace(
        jumps=js.Merton(0.1, -0.2, 0.3), jump_std=0.4
    )
    assert model.replace(**js.parameters(model)) == model and model.jumps.jump_std == 0.4
    changed = model.replace(hurst=0.2, nu=0.5, **{"curve.x0": 0.3})
    assert js.parameters(changed) == js.parameters(model) | {"hurst": 0.2, "nu": 0.5, "x0": 0.3}
    with pytest.raises(ValueError, match="hurst must be"):
        model.replace(hurst=1.5)
    with pytest.raises(TypeError, match="no field or parameter 'sigma'"):
        model.replace(sigma=0.2)

    class Decaying(js.Curve):
        rate: float

        def __call__(self, t, kernel):
            return 0.2 * 0.5 ** (self.rate * t)

    shared = model.replace(kernel=js.Gamma(0.1, 1.0), curve=Decaying(2.0))
    with pytest.raises(TypeError, match=r"curve\.rate or kernel\.rate"):
        shared.replace(rate=3.0)
