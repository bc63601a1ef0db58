"""The row as one native call, against the steps that define it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstein as js
from jaxstein.engine.inversion.graded import Graded
from jaxstein.engine.row import in_steps, row
from tests.helpers import INDEX, assert_close, ravelled

pytestmark = pytest.mark.usefixtures("usual_promotion")

FREE = js.PiecewiseLinear([0.0, 0.4, 1.0], [0.15, 0.22, 0.25])
THREE_LAWS = js.Hyperexponential(0.1, 0.5, 0.2, 0.1, 1.0, 0.05)
CASES = {
    "prices": (INDEX, 16, js.Midpoint(), False),
    "volatilities with jumps and a free curve": (
        INDEX.replace(curve=FREE, jumps=THREE_LAWS),
        16,
        js.Midpoint(),
        True,
    ),
    "coarse volatilities": (INDEX.replace(jumps=js.Kou(0.3, 0.2, 0.1, 0.05)), 8, Graded(), True),
}
# Mean reversion that stays out of the kernel, moves in part and wholly, and one that explodes.
KAPPA, MATURITY = np.array([-1.2, -11.0, -30.0, 1.6]), np.array([0.05, 1.0, 2.0, 2.0])
# More than a warp's tile, with padding at the end.
DISTANCE = np.pad(np.linspace(-2.5, 1.2, 67), (0, 4), "edge")


def with_slopes(form, name, kappa, maturity):
    model, n, quadrature, inverts = CASES[name]

    def values(model, maturity):
        log_strike = jax.lax.stop_gradient(0.15 * jnp.sqrt(maturity) / (1 - kappa / 9) * DISTANCE)
        found = form(model, js.Determinant(js.Legendre(n)), quadrature, maturity, log_strike, inverts)
        return found[0], found

    slopes, found = jax.jacfwd(values, (0, 1), has_aux=True)(model.replace(kappa=kappa), maturity)
    return found, slopes, values(model.replace(kappa=kappa), maturity)[0]


@functools.cache
def expected(name):
    return jax.jit(jax.vmap(functools.partial(with_slopes, in_steps, name)))(KAPPA, MATURITY)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("form", [2, 4, 8, pytest.param("cuda", marks=pytest.mark.slow)], indirect=True)
def test_values_noise_and_slopes_are_those_of_the_steps(form, name):
    program = form(jax.vmap(functools.partial(with_slopes, row, name))).lower(KAPPA, MATURITY)
    (value, noise, side), slopes, alone = program.compile()(KAPPA, MATURITY)
    (its_value, its_noise, its_side), its_slopes, _ = expected(name)
    assert "row_slopes" in program.as_text()
    assert_close([value, alone], [its_value] * 2, rtol=0, atol=1e-9)
    assert_close(noise, its_noise, rtol=0.05, atol=1e-14)
    assert_close(ravelled(slopes), ravelled(its_slopes), rtol=1e-7, atol=1e-8)
    np.testing.assert_array_equal(side, its_side)


@pytest.mark.parametrize("jumps", [None, THREE_LAWS])
def test_prices_that_are_lost_in_the_noise_or_invalid_are_told_as_in_the_steps(library, jumps):
    def at(form, nu):
        log_strike = np.array([-30.0, -3.0, 0.0, 0.8, 3.0])
        return form(
            INDEX.replace(nu=nu, jumps=jumps),
            js.Determinant(),
            js.Midpoint(),
            jnp.asarray(0.02),
            log_strike,
            True,
        )

    found, steps = (
        jax.jit(jax.vmap(functools.partial(at, form)))(np.array([0.3, np.nan])) for form in (row, in_steps)
    )
    assert found[2].tolist() == steps[2].tolist() and -1 in found[2][0] and 0 in found[2][0]
    assert_close(found[0][0], steps[0][0], rtol=1e-3)
    assert np.isnan(found[0][1]).all() and np.isnan(found[1][1]).all()


@pytest.mark.slow
def test_second_derivatives_and_those_in_the_strike_are_the_steps(library):
    def total(form, point):
        model, log_strike = INDEX.replace(nu=point[0], hurst=point[1]), point[2] + np.array([-0.1, 0.05])
        return form(model, js.Determinant(js.Legendre(4)), Graded(), jnp.asarray(0.5), log_strike, True)[
            0
        ].sum()

    def derivatives(form, point):
        in_model = jax.hessian(lambda own: total(form, (*own, 0.0)))(point[:2])
        return in_model, jax.grad(functools.partial(total, form))(point)

    found, steps = (
        jax.jit(functools.partial(derivatives, form))(np.array([0.3, 0.2, 0.01])) for form in (row, in_steps)
    )
    assert_close(ravelled(found), ravelled(steps), rtol=1e-8)
